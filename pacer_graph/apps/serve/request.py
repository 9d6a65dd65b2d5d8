"""Checking a chat completions request, and turning it into one call of the graph."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from langchain_core.messages import BaseMessage
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pacer_graph.apps.serve import turns
from pacer_graph.apps.serve.http import Fault, bad
from pacer_graph.apps.serve.overrides import allowed_overrides
from pacer_graph.errors import InputError
from pacer_graph.hosts.model_call import ModelCall, model_call
from pacer_graph.models.fields import is_greedy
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
# The vote sets these itself, or could not read the replies to them.
_NEVER_FORWARDED = (*_NO_EFFECT, "model", "functions", "function_call", "include_reasoning", "extra_body")
_ATTACH = "Send it as a part of the content, as OpenAI's image_url is"
_CONTINUE = "A vote cannot continue a reply that was begun. Leave it out"
# Other fields of a message are a client's own notes, but without these the model would be asked something else.
_CHANGE_A_MESSAGE = {
    **dict.fromkeys(["images", "audio", "videos", "attachments", "experimental_attachments"], _ATTACH),
    **dict.fromkeys(["prefix", "partial"], _CONTINUE),
    "function_call": "Send it in tool_calls",
    "tools": "Send them beside messages",
}
_SEEDS = 2**50


class _Message(BaseModel):
    model_config = ConfigDict(extra="allow", strict=True)

    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[Object] | None = None
    name: str | None = None
    tool_calls: list[Object] | None = None
    tool_call_id: str | None = None
    reasoning_content: str | None = None
    reasoning: str | Object | list[Any] | None = None
    """Some clients keep data of their own here, and only a text is passed on."""
    reasoning_details: list[Object] | None = None
    thinking_blocks: list[Object] | None = None
    refusal: str | None = None


class _Body(BaseModel):
    """No other field is passed on unasked, because some servers take fields that multiply the cost or pick a model."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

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


@dataclass(frozen=True)
class OtherFields:
    """The fields of a request that the operator has us drop, or pass on as they are."""

    ignored: Collection[str] = ()
    forwarded: Collection[str] = ()

    def __post_init__(self) -> None:
        for name in self.ignored:
            if name in ("messages", "stream"):
                raise InputError(f"--ignore-field cannot be {name}: no client would get the reply that it asks for.")
            if name in self.forwarded:
                raise InputError(f"{name} is given to both --ignore-field and --forward-field: choose one.")
        for name in self.forwarded:
            if name in _NEVER_FORWARDED:
                raise InputError(f"--forward-field cannot be {name}, which would upset the vote. Use --ignore-field.")


class Rules(NamedTuple):
    """What the endpoint was started with."""

    settings: Settings
    """With `max_tokens` set. A request may not spend more than they allow."""
    models: Collection[str]
    """The names, from the models file, that a request may use."""
    fields: OtherFields
    sets_temperature: bool
    """Whether the operator gave one above 0, as a setting or to a voter."""


class ChatRequest(NamedTuple):
    call: ModelCall
    stream: bool
    wants_usage: bool


def parse_request(data: bytes, rules: Rules) -> ChatRequest:
    own, (body, forwarded) = rules.settings, _checked(data, rules.fields)
    arguments = body.model_dump(exclude={"messages", "model", "stream", "stream_options", "pacer"}, exclude_none=True)
    if rules.sets_temperature:  # agents ask for greedy replies by default, and a vote among equal ones tells nothing
        for name in arguments.keys() & {"temperature", "top_p", "top_k"}:
            if arguments[name] >= 0 and is_greedy({name: arguments[name]}):
                del arguments[name]
    overrides = allowed_overrides(body.pacer, own, rules.models)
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
    messages = [_message(number, message, rules.fields.ignored) for number, message in enumerate(body.messages)]
    call = model_call(messages, {**arguments, "extra_body": forwarded}, {"pacer": overrides})
    return ChatRequest(call, body.stream, body.stream_options.get("include_usage") is True)


def _checked(data: bytes, other: OtherFields) -> tuple[_Body, Object]:
    """The fields that we know, and those to forward."""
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
        if name not in other.ignored and value not in (None, _NO_EFFECT.get(name))
    }
    unknown = {name: fields.pop(name) for name in list(fields) if name not in _Body.model_fields}
    forwarded = {name: value for name, value in unknown.items() if name in other.forwarded}
    if refused := [name for name in unknown if name not in forwarded and name not in _IGNORED]:
        raise _refusal_of(refused)
    try:
        return _Body.model_validate(fields), forwarded
    except ValidationError as error:
        first = error.errors()[0]
        param = ".".join(map(str, first["loc"][: 3 if first["loc"][0] == "messages" else 1]))
        raise bad(param, f"is not valid: {first['msg']}") from None


def _refusal_of(names: list[str]) -> Fault:
    """It names them all, so that the operator has to restart only once."""
    if never := next((name for name in names if name in _NEVER_FORWARDED), None):
        why = ", because a vote gives back one reply and no logprobs" if never in _NO_EFFECT else ""
        return bad(never, f"cannot be honoured{why}. Leave it out, or start pacer serve with --ignore-field {never}")
    listed = ",".join(name[:80] for name in names[:20])
    return Fault(
        400,
        f"This endpoint does not know {listed.replace(',', ', ')}. Start pacer serve with --ignore-field {listed} "
        f"to drop what it does not know, or with --forward-field {listed} to pass it on to the model's server.",
        "unknown_parameter",
        names[0][:80],
    )


def _message(number: int, given: _Message, ignored: Collection[str]) -> BaseMessage:
    place = f"messages.{number}"
    for name, value in (given.model_extra or {}).items():
        if value and name in _CHANGE_A_MESSAGE and name not in ignored:
            remedy = f"{_CHANGE_A_MESSAGE[name]}, or start pacer serve with --ignore-field {name}"
            raise bad(f"{place}.{name}", f"cannot be honoured. {remedy}")
    if given.content is None and given.role != "assistant":
        raise bad(f"{place}.content", "is missing")
    if given.role == "tool" and given.tool_call_id is None:
        raise bad(f"{place}.tool_call_id", "is missing")
    for block in given.content if isinstance(given.content, list) else ():
        if not isinstance(block.get("type"), str) or not isinstance(block.get("text", ""), str):
            raise bad(f"{place}.content", "has a part with no type, or with a text that is not a string")
    try:
        return turns.read(given.model_dump(include=set(_Message.model_fields), exclude_none=True))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise bad(
            f"{place}.tool_calls",
            "must each have an id and a function with a name, and reasoning_details be as we sent them",
        ) from None
