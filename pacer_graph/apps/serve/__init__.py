"""PACER as an OpenAI-compatible endpoint, which keeps no state between requests."""
