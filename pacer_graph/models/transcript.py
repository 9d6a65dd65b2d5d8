"""Reading a stream: its events, and the transcript that they add up to."""

import json
import math
from array import array
from itertools import accumulate, pairwise, repeat
from typing import Annotated, Any

import msgspec

from pacer_graph.answers.thinking import CLOSE, OPEN, escaped
from pacer_graph.method.screening import MINUS_INFINITY, top_k_confidence, top_token_confidence
from pacer_graph.models.errors import Transient
from pacer_graph.models.messages import call_extra
from pacer_graph.records import NATURAL_ENDINGS, Completion, ToolCall
from pacer_graph.settings import Measure

THINKING_FIELD = "thinking_field"
"""In a reply's `response_metadata`: where its thinking came, and so where it has to be sent back."""


class Alternative(msgspec.Struct, gc=False):
    logprob: float | None = None


class Token(msgspec.Struct, gc=False):
    token: str | None = None
    top_logprobs: list[Alternative] | None = None


class ChoiceLogprobs(msgspec.Struct, gc=False):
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
    logprobs: ChoiceLogprobs | float | None = None
    top_logprobs: dict[str, float | None] | None = None
    """Together sends one token an event, with a number in `logprobs` and the alternatives here."""
    finish_reason: str | None = None
    index: int | None = None

    def scored_tokens(self) -> list[Token] | None:
        listed = self.logprobs
        if isinstance(listed, ChoiceLogprobs):
            return listed.reasoning_content + (listed.content or []) if listed.reasoning_content else listed.content
        if self.top_logprobs:
            return [Token(top_logprobs=list(map(Alternative, self.top_logprobs.values())))]
        return None if listed is None else [Token(top_logprobs=[Alternative(listed)])]


_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]


class PromptDetails(msgspec.Struct, gc=False):
    cached_tokens: _Count | None = None
    cache_write_tokens: _Count | None = None


class Usage(msgspec.Struct, gc=False):
    prompt_tokens: _Count | None = None
    completion_tokens: _Count | None = None
    prompt_tokens_details: PromptDetails | None = None
    total_tokens: _Count | None = None

    @property
    def generated(self) -> int:
        """xAI counts reasoning only in the total."""
        beside_prompt = (self.total_tokens or 0) - self.prompt_tokens if self.prompt_tokens else 0
        return max(self.completion_tokens or 0, beside_prompt)


class Event(msgspec.Struct, gc=False):
    """The few fields of a streamed chunk that we need. Skipping the rest is most of the speed."""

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


_NO_DELTA = Delta()
_MOST_TOKENS_AN_EVENT = 2**20


class Transcript:
    """What one stream has said so far.

    Thinking that came in a field of its own is put inline, so that all servers read alike.
    """

    def __init__(self, measure: Measure = "top_k", *, both: bool = False) -> None:
        self._confidence, other = (_top_k, _top_token) if measure == "top_k" else (_top_token, _top_k)
        self._other = other if both else None
        self.other_confidences = array("d")
        self.tokens = 0
        self.prompt_tokens = self.cached_tokens = self.cache_write_tokens = 0
        self.response_id: object = None
        self.message: dict[str, Any] | None = None
        """A LangChain model's own message, which takes the place of the one that we would put together."""
        self.finish_reason: str | None = None
        self.token_lengths = array("I")
        """The characters of `text` in each token."""
        self.confidences = array("d")
        """One for each token that `take` has handed over, and NaN where there was none."""
        self.fresh_confidences: list[float | None] = []
        """One for each token since the last `take`."""
        self._fresh_text: list[str] = []
        self._text: list[str] = []
        self._thinking = False
        self._reply_length: int | None = None
        """The characters since the last thinking. None if no thinking came in a field of its own."""
        self._thinking_field = ""
        self._thoughts: list[str] = []
        self._signed_thoughts: list[Any] = []
        self._thinking_blocks: list[dict[str, Any]] = []
        self._refusal = ""
        self.tool_calls: list[ToolCall] = []
        self._call_at: dict[int | None, ToolCall] = {}

    @property
    def text(self) -> str:
        text = "".join(self._text + self._fresh_text)
        if not self._reply_length:
            return text
        # The server has told thinking from reply, so any marker in the reply is only mentioned.
        return text[: -self._reply_length] + escaped(text[-self._reply_length :])

    def completion(self) -> Completion:
        finished = self.finish_reason in NATURAL_ENDINGS
        return Completion(
            "finished" if finished else "truncated",
            None if finished else self.finish_reason,
            self.text,
            self.tokens,
            self.prompt_tokens,
            self.token_lengths,
            self.confidences,
            tool_calls=self.tool_calls,
            other_confidences=self.other_confidences,
            message=self.message or self._message(),
            cached_tokens=self.cached_tokens,
            cache_write_tokens=self.cache_write_tokens,
            response_id=str(self.response_id) if self.response_id else None,
        )

    def _message(self) -> dict[str, Any]:
        beside = {
            "reasoning_content": "".join(self._thoughts),
            "reasoning_details": self._signed_thoughts,
            "thinking_blocks": self._thinking_blocks,
            "refusal": self._refusal,
        }
        about = {THINKING_FIELD: self._thinking_field, "finish_reason": self.finish_reason, "id": self.response_id}
        parts: dict[str, dict[str, Any]] = {"additional_kwargs": beside, "response_metadata": about}
        return {name: {key: value for key, value in part.items() if value} for name, part in parts.items()}

    def _add_prompt_usage(self, usage: Usage) -> None:
        self.prompt_tokens = usage.prompt_tokens or self.prompt_tokens
        if details := usage.prompt_tokens_details:
            self.cached_tokens = details.cached_tokens or self.cached_tokens
            self.cache_write_tokens = details.cache_write_tokens or self.cache_write_tokens

    def add(self, event: Event) -> None:
        counted, self.response_id = None, self.response_id or event.id
        if event.usage:
            counted = event.usage.generated
            self._add_prompt_usage(event.usage)
        if event.choices:
            choice = event.choices[0]
            self.finish_reason = choice.finish_reason or self.finish_reason
            delta = choice.delta or _NO_DELTA
            text = self._inline(delta)
            for fragment in delta.tool_calls or ():
                self._add_to_call(fragment)
            if tokens := choice.scored_tokens():
                self._add_scored(text, tokens)
            elif text or delta.tool_calls or delta.refusal:
                count = min(max(1, (counted or 0) - self.tokens), _MOST_TOKENS_AN_EVENT)
                self._add(text, _spread(len(text), [1] * count), [None] * count)
        if counted and counted > 0:
            self.tokens = counted

    def take(self) -> tuple[str, list[float | None]]:
        """The text and confidences that are new since the last call."""
        text, confidences = "".join(self._fresh_text), self.fresh_confidences
        self._text.append(text)
        self.confidences.fromlist([math.nan if value is None else value for value in confidences])
        self._fresh_text, self.fresh_confidences = [], []
        return text, confidences

    def note_that_thinking_is_apart(self) -> None:
        self._reply_length = self._reply_length or 0

    def replace_reply(self, reply: str) -> None:
        """Keep only the thinking, and put `reply` after it."""
        thinking = OPEN + "".join(self._thoughts) + CLOSE if self._thoughts else ""
        self._text, self._fresh_text, self._reply_length = [thinking + reply], [], len(reply)

    def spread_text_over_tokens(self) -> None:
        """Where a chunk held many tokens, take all to be equally long, so that excerpts can still be cut by tokens."""
        length = len(self.text)
        if sum(self.token_lengths) != length or self.tokens > len(self.token_lengths) + 2:
            self.token_lengths = array("I", _spread(length, [1] * min(max(1, self.tokens), _MOST_TOKENS_AN_EVENT)))

    def _inline(self, delta: Delta) -> str:
        thought, content = delta.reasoning or delta.reasoning_content or "", delta.content or ""
        if not isinstance(content, str):
            thought, content = "".join(map(_thought_in, content)), "".join(part.text or "" for part in content)
        if delta.refusal or delta.reasoning_details or delta.thinking_blocks:
            self._refusal += delta.refusal or ""
            self._signed_thoughts += delta.reasoning_details or ()
            for fragment in delta.thinking_blocks or ():
                self._add_to_blocks(fragment)
        if thought:
            self._thoughts.append(thought)
            if not self._thinking:
                thought, self._thinking, self._reply_length = OPEN + thought, True, 0
                field = "reasoning_content" if delta.reasoning_content else "reasoning"
                self._thinking_field = field if delta.reasoning_content or delta.reasoning else "content"
        if self._thinking and (content or delta.tool_calls):
            thought, self._thinking = thought + CLOSE, False
        if self._reply_length is not None:
            self._reply_length += len(content)
        return thought + content

    def _add_to_blocks(self, fragment: dict[str, Any]) -> None:
        """A signature ends a block, and is valid only for the whole of its text, which it may repeat."""
        last = self._thinking_blocks[-1] if self._thinking_blocks else {}
        if last.get("signature") or not (last.get("type") == fragment.get("type") == "thinking"):
            self._thinking_blocks.append(dict(fragment))
            return
        so_far, more = str(last.get("thinking") or ""), str(fragment.get("thinking") or "")
        last.update(fragment, thinking=so_far if fragment.get("signature") and more == so_far else so_far + more)

    def _add_to_call(self, fragment: CallFragment) -> None:
        function, call = fragment.function or Function(), self._call_at.get(fragment.index)
        # Some servers give every call the same index, or none. A second name then begins a second call.
        if call is None or (function.name and call["name"] and fragment.id not in (None, "", call["id"])):
            call = self._call_at[fragment.index] = ToolCall(id="", name="", arguments="")
            self.tool_calls.append(call)
        call["id"], call["name"] = call["id"] or fragment.id or "", call["name"] or function.name or ""
        if fragment.extra_content or fragment.provider_specific_fields:
            extra = call_extra(fragment.extra_content, fragment.provider_specific_fields)
            call["extra_content"] = {**call.get("extra_content", {}), **extra}
        arguments = function.arguments or ""
        call["arguments"] += arguments if isinstance(arguments, str) else json.dumps(arguments)

    def _add_scored(self, text: str, tokens: list[Token]) -> None:
        confidences = list(map(self._confidence, tokens))
        if self._other:
            self.other_confidences.extend(repeat(math.nan, len(self.token_lengths) - len(self.other_confidences)))
            self.other_confidences.extend(math.nan if value is None else value for value in map(self._other, tokens))
        if len(tokens) == 1:
            self._add(text, [len(text)], confidences)
            return
        lengths = [len(token.token or "") for token in tokens]
        if text.startswith(OPEN) and tokens[0].token != OPEN and sum(lengths) + len(OPEN) == len(text):
            lengths[0] += len(OPEN)
        self._add(text, _spread(len(text), lengths), confidences)

    def _add(self, text: str, lengths: list[int], confidences: list[float | None]) -> None:
        self.tokens += len(lengths)
        self.token_lengths.fromlist(lengths)
        self._fresh_text.append(text)
        self.fresh_confidences += confidences


def _thought_in(part: Part) -> str:
    thinking = part.thinking or ""
    return thinking if isinstance(thinking, str) else "".join(inner.text or "" for inner in thinking)


def _top_token(token: Token) -> float | None:
    return top_token_confidence([alternative.logprob for alternative in token.top_logprobs or ()])


def _top_k(token: Token) -> float | None:
    """`top_k_confidence`, with a short cut for the usual case: this runs twenty times a token."""
    listed = token.top_logprobs or ()
    total = 0.0
    try:
        for alternative in listed:
            total += alternative.logprob  # type: ignore[operator]
        # One unusable entry takes the sum out of this range. The best entry is the first or the second.
        if MINUS_INFINITY < total <= 0 and len(listed) > 1 and max(listed[0].logprob, listed[1].logprob) <= 0:  # type: ignore[type-var, operator]
            return -total / len(listed)
    except TypeError:
        pass
    return top_k_confidence([alternative.logprob for alternative in listed])


def _spread(characters: int, lengths: list[int]) -> list[int]:
    """Token lengths that add up to the text's. They may not: markers and split characters differ."""
    total = sum(lengths)
    if total == characters:
        return lengths
    ends = accumulate(lengths if total else [1] * len(lengths), initial=0)
    return [b - a for a, b in pairwise(end * characters // (total or len(lengths)) for end in ends)]
