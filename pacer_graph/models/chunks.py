"""The few fields of a streamed chunk that we need. Skipping the rest is most of the speed."""

import json
from typing import Annotated, Any

import msgspec

from pacer_graph.models.errors import Transient


class Alternative(msgspec.Struct, gc=False):
    logprob: float | None = None


class Token(msgspec.Struct, gc=False):
    token: str | None = None
    top_logprobs: list[Alternative] | None = None


class Logprobs(msgspec.Struct, gc=False):
    content: list[Token] | None = None
    reasoning_content: list[Token] | None = None
    """Where DeepSeek lists the tokens of its thinking."""


class Function(msgspec.Struct, gc=False):
    name: str | None = None
    arguments: str | dict[str, Any] | None = None


class CallFragment(msgspec.Struct, gc=False):
    index: int | None = None
    id: str | None = None
    function: Function | None = None
    extra_content: dict[str, Any] | None = None
    provider_specific_fields: dict[str, Any] | None = None


class Part(msgspec.Struct, gc=False):
    """Magistral's content is a list of these."""

    text: str | None = None
    thinking: "str | list[Part] | None" = None


class Delta(msgspec.Struct, gc=False):
    tool_calls: list[CallFragment] | None = None
    content: str | list[Part] | None = None
    reasoning: str | None = None
    reasoning_content: str | None = None
    reasoning_details: list[Any] | None = None
    """OpenRouter's signed thinking."""
    thinking_blocks: list[dict[str, Any]] | None = None
    """LiteLLM's, in fragments."""
    refusal: str | None = None


class Choice(msgspec.Struct, gc=False):
    delta: Delta | None = None
    logprobs: Logprobs | float | None = None
    top_logprobs: dict[str, float | None] | None = None
    """Together sends one token an event, with a number in `logprobs` and the alternatives here."""
    finish_reason: str | None = None
    index: int | None = None

    def scored_tokens(self) -> list[Token] | None:
        listed = self.logprobs
        if isinstance(listed, Logprobs):
            return listed.reasoning_content + (listed.content or []) if listed.reasoning_content else listed.content
        if self.top_logprobs:
            return [Token(top_logprobs=list(map(Alternative, self.top_logprobs.values())))]
        return None if listed is None else [Token(top_logprobs=[Alternative(listed)])]


_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]


class PromptDetails(msgspec.Struct, gc=False):
    cached_tokens: _Count | None = None


class Usage(msgspec.Struct, gc=False):
    prompt_tokens: _Count | None = None
    completion_tokens: _Count | None = None
    prompt_tokens_details: PromptDetails | None = None


class Event(msgspec.Struct, gc=False):
    id: str | int | None = None
    choices: list[Choice] | None = None
    usage: Usage | None = None
    error: Any = None
    message: Any = None
    """Set when an error is not wrapped in `error`, as older vLLM and SGLang send it."""


_decode = msgspec.json.Decoder(Event).decode


def decode_event(data: bytes) -> Event:
    try:
        return _decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        pass
    try:
        return msgspec.convert(_repaired(json.loads(data.decode(errors="replace"))), Event)
    except (ValueError, RecursionError, OverflowError, msgspec.ValidationError):
        raise Transient(f"it sent an unreadable event: {data[:120]!r}") from None


def _repaired(value: Any, key: str = "") -> Any:
    """Servers do send NaN, half a character or a null entry, and a trace should survive them."""
    if key == "logprob":
        return value if isinstance(value, float) else float(value) if type(value) is int else None
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, list):
        return [{} if item is None else _repaired(item) for item in value]
    if isinstance(value, dict):
        return {name: _repaired(item, name) for name, item in value.items()}
    return value
