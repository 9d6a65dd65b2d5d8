"""The embedded llama.cpp server (extra `local`)."""
