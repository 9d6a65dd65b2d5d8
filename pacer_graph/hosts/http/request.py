"""Checking a chat completions request, and turning it into one call of the graph."""

import json
from collections.abc import Collection
from typing import Annotated, Any, Literal, NamedTuple

from langchain_core.messages import BaseMessage, convert_to_messages
from langchain_core.runnables import RunnableConfig
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pacer_graph.hosts.http.error_replies import Fault, bad
from pacer_graph.hosts.http.overrides import allowed_overrides
from pacer_graph.hosts.model_call import model_call_config
from pacer_graph.settings import Settings

Object = dict[str, Any]
_Limit = Annotated[int, Field(ge=1)]

# They concern only OpenAI's own bookkeeping.
_IGNORED = (
    "user",
    "metadata",
    "store",
    "service_tier",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_retention",
)
_NO_EFFECT: Object = {"n": 1, "logprobs": False, "top_logprobs": 0, "modalities": ["text"]}
_SEEDS = 2**50


class _Message(BaseModel):
    model_config = ConfigDict(extra="ignore", strict=True)

    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[Object] | None = None
    name: str | None = None
    tool_calls: list[Object] | None = None
    tool_call_id: str | None = None


class _Body(BaseModel):
    """Any other field is refused, because some servers take fields that multiply the cost or choose the backend."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    messages: list[_Message] = Field(min_length=1)
    model: str | None = None
    stream: bool = False
    stream_options: Object = {}
    pacer: Object = {}
    max_tokens: _Limit | None = None
    max_completion_tokens: _Limit | None = None
    seed: int | None = None
    stop: str | list[str] | None = None
    tools: list[Object] | None = None
    tool_choice: Literal["auto", "none", "required"] | Object | None = None
    parallel_tool_calls: bool | None = None
    response_format: Object | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    repetition_penalty: float | None = None
    logit_bias: dict[str, float] | None = None
    reasoning_effort: str | None = None
    verbosity: str | None = None
    chat_template_kwargs: dict[str, bool | int | str] | None = None


class ChatRequest(NamedTuple):
    messages: list[BaseMessage]
    config: RunnableConfig
    stream: bool
    wants_usage: bool


def parse_request(data: bytes, own: Settings, models: Collection[str]) -> ChatRequest:
    """`own` are the endpoint's settings, with `max_tokens` set. A request may not spend more than they allow."""
    body = _checked(data)
    arguments = body.model_dump(exclude={"messages", "model", "stream", "stream_options", "pacer"}, exclude_none=True)
    overrides = allowed_overrides(body.pacer, own, models)
    asked = arguments.pop("max_completion_tokens", None), arguments.pop("max_tokens", None)
    # Clients send a large limit by default, so one above ours is lowered and not refused.
    limit = min(filter(None, (*asked, overrides.pop("max_tokens", None), own.max_tokens)))
    if limit != own.max_tokens:  # otherwise each model keeps its own
        overrides["max_tokens"] = limit
    if body.seed is not None:
        arguments["seed"] = body.seed % _SEEDS
    if body.response_format and body.response_format.get("type") not in ("text", "json_object", "json_schema"):
        raise bad("response_format", "must have the type text, json_object or json_schema")
    if "chat_template" in (body.chat_template_kwargs or {}):
        raise bad("chat_template_kwargs.chat_template", "cannot be honoured")
    messages = [_message(number, message) for number, message in enumerate(body.messages)]
    config = model_call_config(arguments, {"pacer": overrides})
    return ChatRequest(messages, config, body.stream, body.stream_options.get("include_usage") is True)


def _checked(data: bytes) -> _Body:
    try:
        given = json.loads(data)
        json.dumps(given, ensure_ascii=False, allow_nan=False).encode()
    except (ValueError, RecursionError) as error:
        raise Fault(400, f"The body is not valid JSON ({type(error).__name__}: {str(error)[:100]}).") from None
    if not isinstance(given, dict):
        raise Fault(400, "The body must be a JSON object.")
    fields = {
        name: value
        for name, value in given.items()
        if name not in _IGNORED and value not in (None, _NO_EFFECT.get(name))
    }
    try:
        return _Body.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        param = ".".join(map(str, first["loc"][: 3 if first["loc"][0] == "messages" else 1]))
        if first["type"] != "extra_forbidden":
            raise bad(param, f"is not valid: {first['msg']}") from None
        why = ", because a vote gives back one reply and no logprobs" if param in _NO_EFFECT else ""
        raise bad(param, f"cannot be honoured{why}") from None


def _message(number: int, given: _Message) -> BaseMessage:
    place = f"messages.{number}"
    if given.content is None and given.role != "assistant":
        raise bad(f"{place}.content", "is missing")
    if given.role == "tool" and given.tool_call_id is None:
        raise bad(f"{place}.tool_call_id", "is missing")
    for block in given.content if isinstance(given.content, list) else ():
        if not isinstance(block.get("type"), str) or not isinstance(block.get("text", ""), str):
            raise bad(f"{place}.content", "has a part with no type, or with a text that is not a string")
    try:
        return convert_to_messages([{**given.model_dump(exclude_none=True), "content": given.content or ""}])[0]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise bad(
            f"{place}.tool_calls", "must each have an id, and a function with a name and arguments in JSON"
        ) from None
