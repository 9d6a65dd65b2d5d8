"""The tools of a request, and which of them `tool_choice` allows."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from pacer_graph.answers.structured.schema import Schema, schema_of
from pacer_graph.errors import InputError

# What a server's parser leaves around a name: a namespace, a channel marker, a call's number or empty brackets.
_DECORATION = re.compile(
    r"^(?:(?:assistant\S* )?to=)?(?:functions?|tools?|default_api)[.:/]|<\|.*|:\d+$|\(\)$", re.DOTALL
)


def function_tools(tools: Any) -> dict[str, Mapping[str, Any]]:
    """The parameters of each function. A provider's built-in tools are left out, because the provider runs them."""
    try:
        functions = [tool.get("function", tool) for tool in tools if _is_function(tool)]
        return {function["name"]: function.get("parameters") or {} for function in functions}
    except (LookupError, TypeError, AttributeError):
        raise InputError("""Each of tools must look like {"type": "function", "function": {"name": ...}}.""") from None


class Tools:
    def __init__(self, tools: Any, choice: Any) -> None:
        self.are_hidden = tools is None
        """Whether the request does not show them, so that a call may have any name and any arguments."""
        tools = tools or ()
        self.parameters = function_tools(tools)
        self.broken: dict[str, str] = {}
        """Why a tool's schema cannot be used, for those that were needed so far."""
        self.schema = cache(self._schema)
        chosen, is_forced = _chosen(choice, tools)
        self.allowed = set(function_tools(chosen))
        if not self.allowed <= self.parameters.keys():
            raise InputError("tool_choice names a tool that is not among the tools.")
        self.must_call = is_forced and all(map(_is_function, chosen))

    def named(self, name: str) -> str | None:
        """The one tool that a call's name can mean."""
        if name in self.parameters or (name and self.are_hidden):
            return name
        bare = _DECORATION.sub("", name.strip()).strip()
        alike = [known for known in self.parameters if known.lower() == bare.lower()]
        return bare if bare in alike else alike[0] if len(alike) == 1 else None

    def declares(self, field: str) -> bool:
        """Whether a name of `free_text` is a parameter of some tool."""
        paths = ((tool, path) for tool in self.parameters for path in {field, field.removeprefix(f"{tool}.")})
        return any(self.schema(tool).declares(path.split(".")) for tool, path in paths)

    def _schema(self, name: str) -> Schema:
        try:
            return schema_of(self.parameters.get(name, {}))
        except InputError as error:  # the server took this schema, so it is not ours to refuse
            self.broken[name] = str(error)
            return schema_of({})


def _is_function(tool: Any) -> bool:
    if "type" in tool:
        return bool(tool["type"] == "function")
    # Gemini's built-in tools have no type, and look like {"google_search": {}}.
    return "function" in tool or [type(value) for value in tool.values()] != [dict]


def _chosen(choice: Any, tools: Any) -> tuple[Any, bool]:
    """The tools that may be called, and whether one must be."""
    if not isinstance(choice, dict):
        if isinstance(choice, str) and choice not in ("auto", "required", "any") and choice in function_tools(tools):
            return [{"name": choice}], True
        return tools, choice in ("required", "any", True)
    if choice.get("type") == "allowed_tools":
        limit = choice.get("allowed_tools", choice)
        return limit.get("tools", tools), limit.get("mode") == "required"
    return ([choice], True) if _is_function(choice) else (tools, False)
