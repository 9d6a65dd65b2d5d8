"""The fields of a request as OpenAI's API spells them, which is how the engine knows them for every model."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from langchain_core.utils.function_calling import convert_to_openai_function
from pydantic import BaseModel

from pacer_graph.errors import InputError

_AS_GOOD_AS_ZERO = 0.001
SAMPLING_FIELDS = ("temperature", "top_p", "top_k", "reasoning_effort")
THINKING_FIELDS = ("reasoning_effort", "reasoning", "thinking", "enable_thinking", "chat_template_kwargs")
SEED_FIELDS = ("seed", "random_seed", "sampling_seed")
SHAPING_FIELDS = ("tools", "tool_choice", "parallel_tool_calls", "response_format")
"""The fields of a request that decide what a reply looks like."""
CONSTRAINING_FIELDS = (
    *("stop", "stop_token_ids", "logit_bias", "allowed_token_ids", "bad_words", "min_tokens", "ignore_eos"),
    *("structured_outputs", "guided_choice", "guided_json", "guided_regex", "guided_grammar"),
    *("grammar", "json_schema", "regex", "ebnf"),
)
"""The other fields with which servers force or forbid a wording."""


def is_greedy(sampling: Mapping[str, Any]) -> bool:
    """Whether these values make a model give the same reply every time."""
    narrowest = min(1 if sampling.get(name) is None else sampling[name] for name in ("temperature", "top_p"))
    return bool(narrowest < _AS_GOOD_AS_ZERO or sampling.get("top_k") == 1 or sampling.get("min_p") == 1)


def response_format_of(given: Any) -> Any:
    """A response format as the API takes it, from that form, a JSON Schema, a pydantic model or a TypedDict."""
    if given is None or (isinstance(given, dict) and given.get("type") in ("json_schema", "json_object", "text")):
        return given
    if isinstance(given, dict) and "schema" in given and "name" in given:
        return {"type": "json_schema", "json_schema": given}
    if isinstance(given, type) and issubclass(given, BaseModel):
        described: dict[str, Any] = {"name": given.__name__, "schema": given.model_json_schema()}
    elif isinstance(given, dict) and not {"parameters", "function"} & given.keys():
        described = {"name": str(given.get("title", "answer")), "schema": given}
    else:
        described = convert_to_openai_function(given)
        described["schema"] = described.pop("parameters")
    return {"type": "json_schema", "json_schema": {**described, "name": re.sub(r"[^\w-]", "_", str(described["name"]))}}


def is_hosted(tool: object) -> bool:
    """Whether it is a provider's own tool, such as a web search. Only that provider may see it: it may hold a token."""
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
