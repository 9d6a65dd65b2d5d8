"""A provider's own tools, such as a web search. They may hold a token, and only that provider can read them."""

from collections.abc import Mapping, Sequence
from typing import Any

from pacer_graph.errors import InputError


def is_hosted(tool: object) -> bool:
    if not isinstance(tool, Mapping):
        return False
    if "type" in tool:
        return tool["type"] not in (None, "function", "object")
    # Gemini's have no type, and look like {"google_search": {}}.
    return tool.keys().isdisjoint(("function", "toolSpec")) and [type(value) for value in tool.values()] == [dict]


def hosted_in(request: Mapping[str, Any]) -> list[Any]:
    return list(filter(is_hosted, _tools_in(request)))


def refuse_those_that_act(tools: Sequence[Mapping[str, Any]]) -> None:
    """The provider calls an MCP server's tools in every attempt, before any vote, unless it has to ask first."""
    for tool in tools:
        asks_first = tool.get("type") == "mcp" and tool.get("require_approval") in (None, "always")
        if str(tool.get("type")).startswith("mcp") and not asks_first:
            raise InputError(
                "The provider would call the tools of a hosted MCP server in every attempt, and so repeat what they "
                "do. Give those tools as the agent's own, as langchain-mcp-adapters does, or require approval for them."
            )


def without_hosted(request: Mapping[str, Any]) -> dict[str, Any]:
    if not hosted_in(request):
        return dict(request)
    if own := [tool for tool in _tools_in(request) if not is_hosted(tool)]:
        return {**request, "tools": own}
    return {name: value for name, value in request.items() if name != "tools"}


def _tools_in(request: Mapping[str, Any]) -> list[Any]:
    return tools if isinstance(tools := request.get("tools"), list) else []
