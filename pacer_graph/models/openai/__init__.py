"""The client of an OpenAI-compatible server. All HTTP that we send goes through this package."""
