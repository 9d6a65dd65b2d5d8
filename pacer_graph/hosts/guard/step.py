"""One step of an agent, as the guard is told of it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from langchain_core.messages import AIMessage, BaseMessage, ToolCall
from langchain_core.utils.function_calling import convert_to_openai_function

from pacer_graph.hosts.guard.clearance import Objection
from pacer_graph.models.fields import is_hosted
from pacer_graph.models.langchain.arguments import Bound


class Drafter(NamedTuple):
    """The model that wrote the draft."""

    name: str
    choices: Sequence[Bound] = ()
    """The chat models that it may be. With none, any voter of its name is taken for it."""


@dataclass(frozen=True)
class Step:
    name: str
    draft: AIMessage
    calls: Sequence[ToolCall]
    """The draft's guarded ones."""
    drafter: Drafter
    conversation: Sequence[BaseMessage]
    request: Mapping[str, Any]
    """These two are what the drafter was given. `request_with` makes the second."""
    guarded: Collection[str]
    objections: Sequence[Objection]
    """Of earlier steps."""


def before_the_turn(messages: Sequence[BaseMessage]) -> list[BaseMessage]:
    """A turn may take several replies, as when a provider pauses it. They are all part of the draft."""
    end = len(messages)
    while end and isinstance(messages[end - 1], AIMessage):
        end -= 1
    return list(messages[:end])


def request_with(tools: Iterable[Any], options: Mapping[str, Any] = {}) -> dict[str, Any]:
    """The tools as any model takes them: without a provider's own, and without markers for its cache."""
    functions = (
        convert_to_openai_function(tool.get("function", tool) if isinstance(tool, dict) else tool)
        for tool in tools
        if not is_hosted(tool)
    )
    described = {
        one["name"]: {key: one[key] for key in ("name", "description", "parameters") if key in one} for one in functions
    }
    request: dict[str, Any] = {"tools": [{"type": "function", "function": one} for one in described.values()]}
    choice = options.get("tool_choice")
    if choice == "required" or (isinstance(choice, dict) and choice.get("function", {}).get("name") in described):
        request["tool_choice"] = choice
    if options.get("parallel_tool_calls") is False:
        request["parallel_tool_calls"] = False
    return request


def tool_names(request: Mapping[str, Any]) -> set[str]:
    return {tool["function"]["name"] for tool in request["tools"]}
