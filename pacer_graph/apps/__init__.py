"""The programs that are built on the library: the endpoint, batches, evaluations and what they print."""
