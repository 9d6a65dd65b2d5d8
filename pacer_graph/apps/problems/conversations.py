"""Which rows belong to one conversation. An evaluation and an audit both ask here.

Rows that name a conversation belong to it. A row that logs several steps is a conversation of its own, unless it goes
on from an earlier row. Any other row says nothing about its conversation, and so joins those that open alike.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from pacer_graph.apps.problems.logs import Conversation, steps_of

HOW_CONVERSATIONS_COUNT = (
    "Rows that match up to the first user turn, system messages aside, count as one conversation. "
    "To say which belong together, give each row a conversation_id."
)

_OPENING = "opening "


def conversation_key(name: str | None, messages: Iterable[Mapping[str, Any]]) -> str:
    """For a row of one step. `name` is the conversation that it names, if any."""
    if name:
        return f"id {name}"
    spoken = _spoken(messages)
    first = next((n for n, message in enumerate(spoken) if message.get("role") in ("user", "human")), 0)
    opening = json.dumps([message.get("content") for message in spoken[: first + 1]], sort_keys=True)
    return _OPENING + hashlib.sha256(opening.encode()).hexdigest()[:24]


def is_guessed(key: str) -> bool:
    """Whether only their opening puts the rows with this key together."""
    return key.startswith(_OPENING)


class LogKeys:
    """Gives the key of each row of one log, in order. A log may write a conversation again each time that it grows."""

    def __init__(self) -> None:
        self._keys: dict[int, str] = {}
        """Of the rows so far, under a hash of their messages."""

    def of(self, row: Conversation) -> str:
        key = conversation_key(row.id if row.is_named else None, row.messages)
        if row.is_named or row.start:
            return key
        is_whole, digest = len(list(islice(steps_of(row), 2))) > 1, 0
        key = f"row {row.id}" if is_whole else key
        for message in _spoken(row.messages):
            digest = hash((digest, repr(message)))
            key = self._keys.get(digest, key)
        self._keys[digest] = key
        return key


def _spoken(messages: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """A system prompt may hold a clock, which makes no new conversation."""
    return [message for message in messages if message.get("role") not in ("system", "developer")]
