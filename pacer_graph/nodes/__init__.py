"""One module a node: read the state, call down, return an update."""
