"""Showing runs and evaluations, on a terminal and as web pages."""
