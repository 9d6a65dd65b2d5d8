"""What some servers demand of the tool calls in a conversation, which another model may have made."""

import hashlib
import re
from collections.abc import Callable, Collection

from pacer_graph.records import ChatMessage

_THINKING = ("reasoning", "reasoning_content", "reasoning_details", "thinking_blocks")
_SIGNATURES = ("extra_content", "provider_specific_fields")
_UNWANTED = (
    r"(?=.*(unsupported|not supported|unknown|unrecogni[sz]ed|unexpected|not permitted|not allowed|extra_forbidden))"
)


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
