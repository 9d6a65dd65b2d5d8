"""Answering a file of questions, in a way that survives a kill."""
