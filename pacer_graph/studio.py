"""The graph that langgraph.json names, set up from the environment."""

from pacer_graph.graph import create_graph

graph = create_graph()
