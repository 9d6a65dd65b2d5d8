"""The steps of docs/method.md, as the nodes of `graph.py`. Each takes the state and the `Run`, and gives an update."""
