"""The graph that langgraph.json names, set up from the environment."""

from typing import Any

from pydantic import ConfigDict

from pacer_graph.engine.run_settings import given_or_default
from pacer_graph.graph import build_graph
from pacer_graph.invocation import GraphSpec, Overrides
from pacer_graph.models.team import team_of
from pacer_graph.state import InspectedOutput

_settings = given_or_default(None, "paper")


def _show_defaults(schema: dict[str, Any]) -> None:
    for name, value in _settings.model_dump(mode="json", exclude={"preset"}).items():
        schema["properties"][name]["default"] = value


class _Form(Overrides):
    """The settings of a run. Each field shows the value that applies if you leave it alone."""

    model_config = ConfigDict(json_schema_extra=_show_defaults)


graph = build_graph(GraphSpec(team_of(_settings), _settings), output=InspectedOutput, context=_Form)
