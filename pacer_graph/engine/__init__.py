"""Attempts and reviews against a live server. Knows nothing of the graph, so evaluations share it."""
