"""The background event loop and its worker threads."""
