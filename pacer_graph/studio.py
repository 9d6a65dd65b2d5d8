"""The graph that langgraph.json names, set up from the environment."""

from typing import Any

from pydantic import ConfigDict, model_validator

from pacer_graph.graph import wire
from pacer_graph.models.team import team_of
from pacer_graph.nodes.overrides import given_or_default
from pacer_graph.nodes.step import Setup
from pacer_graph.settings import Settings
from pacer_graph.state import InspectedOutput

_settings = given_or_default(None, "paper")


def _show_defaults(schema: dict[str, Any]) -> None:
    for name, value in _settings.model_dump(mode="json").items():
        schema["properties"][name]["default"] = value


class _Form(Settings):
    """The settings of a run. Each field shows the value that applies if you leave it alone."""

    model_config = ConfigDict(title="Settings", json_schema_extra=_show_defaults)

    @model_validator(mode="before")
    @classmethod
    def _shown_attempts_are_not_named(cls, given: Any) -> Any:
        """A form that is sent back whole must not turn the voters' one round into hundreds of attempts."""
        is_shown = isinstance(given, dict) and given.get("attempts") == _settings.attempts
        if is_shown and "attempts" not in _settings.model_fields_set:
            return {name: value for name, value in given.items() if name != "attempts"}
        return given


_setup = Setup(team_of(_settings), _settings)
graph = wire(_setup, output=InspectedOutput, context=_Form)
