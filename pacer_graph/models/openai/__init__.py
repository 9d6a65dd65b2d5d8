"""The fast path: our own client of an OpenAI-compatible server."""
