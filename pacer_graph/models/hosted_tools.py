"""A provider's own tools, such as a web search. They may hold a token, and only that provider can read them."""

from collections.abc import Mapping
from typing import Any


def is_hosted(tool: object) -> bool:
    if not isinstance(tool, Mapping):
        return False
    if "type" in tool:
        return tool["type"] not in (None, "function", "object")
    # Gemini's have no type, and look like {"google_search": {}}.
    return tool.keys().isdisjoint(("function", "toolSpec")) and [type(value) for value in tool.values()] == [dict]


def hosted_in(request: Mapping[str, Any]) -> list[Any]:
    return list(filter(is_hosted, _tools_in(request)))


def without_hosted(request: Mapping[str, Any]) -> dict[str, Any]:
    if not hosted_in(request):
        return dict(request)
    if own := [tool for tool in _tools_in(request) if not is_hosted(tool)]:
        return {**request, "tools": own}
    return {name: value for name, value in request.items() if name != "tools"}


def _tools_in(request: Mapping[str, Any]) -> list[Any]:
    return tools if isinstance(tools := request.get("tools"), list) else []
