"""Changing one request until its server takes it.

A refusal's words are only a hint, because they may quote whatever a caller sent. So a change holds for this request
alone until the changed request succeeds. It is then kept for requests like this one, unless it could alter their
replies and the server's words do not clearly speak of all such requests.
"""

import hashlib
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, MutableMapping
from functools import cached_property
from typing import Any

from pacer_graph.models.base import PLAIN_PURPOSES, CallOptions, Request
from pacer_graph.models.errors import ContextOverflow, LogprobsRefused, ServerError, is_unsupported
from pacer_graph.models.fields import SAMPLING_FIELDS, SHAPING_FIELDS, THINKING_FIELDS
from pacer_graph.models.messages import asking_for_json
from pacer_graph.models.openai.body import LIMIT, OLD_LIMIT, TRAITS, as_chat, limit_of
from pacer_graph.models.openai.connection import Connection
from pacer_graph.prompts.messages import usual_tokens
from pacer_graph.records import ChatMessage

Key = tuple[Hashable, ...]
"""What a lesson is about, followed by all that a request must share with the one that taught it."""
Lessons = MutableMapping[Key, Any]
"""What a server has taught us, so that each of its refusals is paid for once."""

SMALLEST_LIMIT = 16
_LIMIT_NAME: Key = ("limit name",)

# A number that stands alone, and is no part of a model's name or an HTTP status.
_NUMBER = re.compile(r"(?<![\w.-])(?<!HTTP )(?<!code: )\d{1,9}(?![\w-]|\.\d)")
_UNKNOWN = re.compile(r"unsupported|not supported|unknown|unrecogni[sz]ed|unexpected|extra|not permitted|not allowed")
_NO_FORMAT = re.compile(r"response.format|json.(schema|object|mode)|structured.output|grammar|guided")
_ABOUT_CHOICES = re.compile(r"(?<![\w\\])n(_cmpl)?\b|candidate.?(count|s\b)|completion choice|(multiple|of) choices")
_UNSUPPORTED = re.compile(rf"{_UNKNOWN.pattern}|n[o']t support|unavailable|not available|not implemented")
_ABOUT_ONE_REQUEST = re.compile(
    r"\b(afford|credits?|left|remain\w*|prompt|inputs?|messages?|tool ['\"`]|function ['\"`])"
)
_ABOUT_A_VALUE = re.compile(r"_(blocks|details|content|fields)(\[\d|\.\w)|\b(format|signature)\b")
_COUNT_OF_PROMPT = re.compile(r"(?i)\d+ `?(input|prompt)|(inputs?|prompt)[ _a-z]{0,12}\W{1,3}\d+")
_LEAST_REAL_LIMIT = 256
_STREAM_FIELDS = ("continuous_usage_stats", "stream_interval", "stream_options")
_PARALLEL = "parallel_tool_calls"
_ALTER_REPLIES = ("output cap", "context", "response_format", _PARALLEL, "history")

_THINKING = ("reasoning", "reasoning_content", "reasoning_details", "thinking_blocks")
_SIGNATURES = ("extra_content", "provider_specific_fields")
_UNWANTED = (
    r"(?=.*(unsupported|not supported|unknown|unrecogni[sz]ed|unexpected|not permitted|not allowed|extra_forbidden))"
)


def shape_of(fields: Mapping[str, Any]) -> Key:
    """Servers refuse some things only together with tools or a format, as llama.cpp does logprobs."""
    return bool(fields.get("tools")), bool(fields.get("response_format"))


def context_key(*, has_tools: bool) -> Key:
    """A router may give requests with tools to a provider with a smaller context."""
    return "context", has_tools


def choices_key(fields: Mapping[str, Any]) -> Key:
    """Its lesson is the most choices that one request may ask for."""
    return ("choices", *shape_of(fields))


def is_about_choices(error: ServerError) -> bool:
    return _ABOUT_CHOICES.search(str(error).lower()) is not None


class Adapter:
    """The changes to one request: those that earlier ones have taught, and those that it is trying out."""

    def __init__(
        self,
        lessons: Lessons,
        connection: Connection,
        options: CallOptions,
        request: Request,
        body: dict[str, Any],
        published_cap: int | None,
    ) -> None:
        self._published_cap = published_cap
        self._options, traits = options, TRAITS[options.server["kind"]]
        self._lessons, self._connection, self._request, self._body = lessons, connection, request, body
        self._usual_limit_name = OLD_LIMIT if traits.reads_only_max_tokens else LIMIT
        self._unproven: dict[Key, Any] = {}
        self._keys: dict[str, Key] = {name: (name,) for name in _STREAM_FIELDS}
        self._own: set[Key] = set()
        self._keys["chat_template_kwargs"] = "chat_template_kwargs", repr(body.get("chat_template_kwargs"))
        # A server may refuse one schema and take the next, or a field only beside some others.
        shaping = hash(repr([body.get(name) for name in SHAPING_FIELDS]))
        self._keys |= {name: (name, shaping) for name in ("response_format", _PARALLEL)}
        parts = (part for turn in body["messages"] if isinstance(turn.get("content"), list) for part in turn["content"])
        media = frozenset(part.get("type") for part in parts if isinstance(part, dict)) - {"text"}
        # Limits differ with what a request holds and with how the model is to think.
        likeness = *shape_of(body), media, repr([body.get(name) for name in THINKING_FIELDS])
        self._keys |= {name: (name, *likeness) for name in ("logprobs", "top_logprobs")}
        self._our_sampling = [name for name in SAMPLING_FIELDS if name in request.fields]
        self._keys |= {name: (name, repr(body.get(name)), *likeness) for name in self._our_sampling}
        self._cap: Key = "output cap", *likeness

    def known(self, field: str) -> Any:
        """For `top_logprobs`, the most that the server takes. For any other field, the words that refused it."""
        return self._get(self._keys[field])

    def adapted(self, limit: int, choices: int = 1) -> dict[str, Any]:
        """The request as this server takes it."""
        sent = {name: value for name, value in self._body.items() if name != LIMIT}
        limit_name = self._get(_LIMIT_NAME) or self._usual_limit_name
        sent[limit_name] = min(limit, self._published_cap or limit, self._output_cap() or limit)
        if (choices := min(choices, self._get(choices_key(self._body)) or choices)) > 1:
            sent["n"] = choices
        if self.known("continuous_usage_stats") or self.known("stream_interval"):
            sent["stream_options"] = {"include_usage": True}
        droppable = [*_STREAM_FIELDS, *self._our_sampling, _PARALLEL, "response_format"]
        # Only a plain request, to which we added them, may go without template arguments.
        for name in [*droppable, "chat_template_kwargs"] if self._request.purpose in PLAIN_PURPOSES else droppable:
            if self.known(name):
                sent.pop(name, None)
        if self._body.get("response_format") and "response_format" not in sent:
            messages = asking_for_json(self._request.messages, self._body["response_format"])
            sent["messages"] = as_chat(messages, self._connection.writer, self._options)
        sent["messages"] = repaired(sent["messages"], [one for one in REPAIRS if self._get(self._repair_key(one))])
        if "top_logprobs" in sent:
            sent["top_logprobs"] = min(sent["top_logprobs"], self.known("top_logprobs") or sent["top_logprobs"])
            if self.known("logprobs") and not (self._request.logprobs and self._request.logprobs.required):
                del sent["logprobs"], sent["top_logprobs"]
                if sent.get("provider") == {"require_parameters": True}:
                    del sent["provider"]
        return sent

    def dropped_from(self, sent: Mapping[str, Any]) -> list[str]:
        """The fields that were left out although they shape the reply."""
        shaping = ("response_format", _PARALLEL) if self._body.get("tools") else ("response_format",)
        dropped = [
            name for name in (*shaping, *self._our_sampling) if self._body.get(name) is not None and name not in sent
        ]
        return [*dropped, "earlier thinking"] if self._get(self._repair_key(without_extras)) else dropped

    def learn(self, error: ServerError, sent: dict[str, Any]) -> None:
        """Make the first change that a refusal of `sent` suggests, and that has not been made yet."""
        for key, value in self._suggestions(error, sent):
            if self._unproven.get(key) != value:
                self.try_out(key, value)
                has_taken_it = key == self._repair_key(without_extras) and self._lessons.get(("takes", self._extras))
                if has_taken_it or not _holds_for_others(key, value, error):
                    self._own.add(key)
                return

    def lowers_a_refused_cap(self, error: ServerError, sent: dict[str, Any]) -> bool:
        """If the very cap that a server named is refused too, it was the context, and the prompt has to come off it."""
        cap, _ = self._unproven.get(self._cap) or (0, 0)
        room = cap - 2 * self.prompt_size
        if cap != limit_of(sent) or room < _LEAST_REAL_LIMIT or not _COUNT_OF_PROMPT.search(str(error)):
            return False
        self.try_out(self._cap, (room, self.prompt_size))
        self._own.add(self._cap)
        return True

    def try_out(self, key: Key, value: Any) -> None:
        self._unproven.pop(key, None)
        self._unproven[key] = value

    def succeeded(self) -> None:
        """The server has taken the request, with whatever was changed."""
        if self._extras and not self._get(self._repair_key(without_extras)):
            self._lessons["takes", self._extras] = True
        if self._unproven:
            *earlier, last = self._unproven
            # Of several changes, only the last is known to have been needed.
            proven = [*(key for key in earlier if key[0] not in _ALTER_REPLIES), last]
            self._lessons.update({key: self._unproven[key] for key in proven if key not in self._own})

    def limit_was_ignored(self, sent: Mapping[str, Any]) -> None:
        if LIMIT in sent and not self._get(("refused", OLD_LIMIT)):
            self._lessons[_LIMIT_NAME] = OLD_LIMIT

    def _suggestions(self, error: ServerError, sent: dict[str, Any]) -> Iterator[tuple[Key, Any]]:
        words = str(error).lower()
        if isinstance(error, ContextOverflow) and error.context_length:
            yield context_key(has_tools=bool(sent.get("tools"))), error.context_length
            return
        if isinstance(error, LogprobsRefused) and "top_logprobs" in sent:
            most = _largest_below(sent["top_logprobs"], str(error))
            yield (self._keys["top_logprobs"], most) if most else (self._keys["logprobs"], str(error))
            return
        if "n" in sent and is_about_choices(error):
            yield choices_key(self._body), _largest_below(sent["n"], str(error)) or 1
        if (repair := repair_for(words)) and repaired(sent["messages"], [repair]) != sent["messages"]:
            yield self._repair_key(repair), True
        if "response_format" in sent and _NO_FORMAT.search(words):
            yield self._keys["response_format"], words
        if "chat_template_kwargs" in sent and "chat_template" in words:
            yield self._keys["chat_template_kwargs"], words
        for name in (*_STREAM_FIELDS, _PARALLEL):
            if name in words and (name in sent or name in sent.get("stream_options", ())):
                yield self._keys[name], words
        for name in self._our_sampling:
            if name in sent and is_unsupported(name, words):
                yield self._keys[name], words
        if (LIMIT in words or OLD_LIMIT in words) and _UNKNOWN.search(words):
            used, other = (LIMIT, OLD_LIMIT) if LIMIT in sent else (OLD_LIMIT, LIMIT)
            if not self._get(("refused", other)):
                self.try_out(("refused", used), True)
                yield _LIMIT_NAME, other
        elif re.search(r"max_(\w+_)?tokens|(output|completion) tokens", words):
            cap = _largest_below(limit_of(sent), _COUNT_OF_PROMPT.sub("", str(error)))
            if cap and cap >= SMALLEST_LIMIT:
                yield self._cap, (cap, self.prompt_size)

    def _output_cap(self) -> int | None:
        """A cap may be only the room that a long prompt left, so it does not hold for a much shorter one."""
        cap, prompt_size = self._get(self._cap) or (None, 0)
        return cap if cap and self.prompt_size >= 0.9 * prompt_size else None

    @cached_property
    def prompt_size(self) -> int:
        """An estimate, in tokens."""
        return usual_tokens(self._request.messages, self._body.get("tools", ""))

    def _repair_key(self, repair: object) -> Key:
        return "history", repair, self._extras

    @cached_property
    def _extras(self) -> frozenset[tuple[str, type]]:
        return extras_in(self._body["messages"])

    def _get(self, key: Key) -> Any:
        return self._unproven.get(key) or self._lessons.get(key)


def _holds_for_others(key: Key, value: Any, error: ServerError) -> bool:
    words = str(error).lower()
    if key[0] == "context":
        return bool(value >= 2 * _LEAST_REAL_LIMIT)
    if key[0] == "output cap":
        return value[0] >= _LEAST_REAL_LIMIT and not _ABOUT_ONE_REQUEST.search(words)
    if key[:2] == ("history", without_extras):
        return not _ABOUT_A_VALUE.search(words)
    if key[0] in ("response_format", _PARALLEL):
        return bool(_UNSUPPORTED.search(words)) and not _ABOUT_ONE_REQUEST.search(words)
    return True


def _largest_below(asked: int, words: str) -> int | None:
    """Servers word a cap in many ways, but it is always the largest number that they name under what was asked."""
    return max((number for number in map(int, _NUMBER.findall(words)) if 0 < number < asked), default=None)


def without_extras(message: ChatMessage) -> ChatMessage:
    calls = [{key: value for key, value in call.items() if key not in _SIGNATURES} for call in message["tool_calls"]]
    return {**{key: value for key, value in message.items() if key not in _THINKING}, "tool_calls": calls}


def _signed(message: ChatMessage) -> ChatMessage:
    """Gemini documents this stand-in for calls that it did not make."""
    stand_in = {"extra_content": {"google": {"thought_signature": "skip_thought_signature_validator"}}}
    return {**message, "tool_calls": [{**stand_in, **call} for call in message["tool_calls"]]}


def _with_thinking(message: ChatMessage) -> ChatMessage:
    return {"reasoning_content": " ", **message}


def _with_short_ids(message: ChatMessage) -> ChatMessage:
    return {**message, "tool_calls": [{**call, "id": _short(call["id"])} for call in message["tool_calls"]]}


def _short(call_id: str) -> str:
    """Mistral takes only nine letters and digits."""
    return call_id if re.fullmatch("[A-Za-z0-9]{9}", call_id) else hashlib.sha256(call_id.encode()).hexdigest()[:9]


Repair = Callable[[ChatMessage], ChatMessage]
"""Gives an earlier turn's tool calls, which another model may have made, the form that some server demands."""

_BY_COMPLAINT: list[tuple[str, Repair]] = [
    (rf"{_UNWANTED}.*(reasoning(_content|_details|['\"`])|thinking_blocks|{'|'.join(_SIGNATURES)})", without_extras),
    (r".*thought.?signature", _signed),
    (r".*reasoning_content", _with_thinking),
    (r".*tool call id.*length of 9", _with_short_ids),
]


REPAIRS = [repair for _, repair in _BY_COMPLAINT]


def extras_in(messages: list[ChatMessage]) -> frozenset[tuple[str, type]]:
    """The kinds of thinking and signatures that a conversation's calls carry."""
    parts = (part for message in messages if message.get("tool_calls") for part in (message, *message["tool_calls"]))
    return frozenset((key, type(part[key])) for part in parts for key in (*_THINKING, *_SIGNATURES) if key in part)


def repair_for(words: str) -> Repair | None:
    """What answers a refusal in these words, which are in lower case."""
    return next((repair for pattern, repair in _BY_COMPLAINT if re.match(pattern, words)), None)


def repaired(messages: list[ChatMessage], repairs: Collection[Repair]) -> list[ChatMessage]:
    for repair in repairs:
        messages = [repair(message) if message.get("tool_calls") else message for message in messages]
    if _with_short_ids in repairs:
        return [{**m, "tool_call_id": _short(m["tool_call_id"])} if m["role"] == "tool" else m for m in messages]
    return messages
