"""The graph that langgraph.json names, set up from the environment."""

import json
import os

from pacer_graph.graph import create_graph
from pacer_graph.settings import Settings, merged

graph = create_graph(settings=merged(Settings(), json.loads(os.environ.get("PACER_SETTINGS") or "{}")))
