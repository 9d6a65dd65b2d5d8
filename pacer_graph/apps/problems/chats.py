"""A chat as a problem: the part that asks, and the reply that ends it."""

from typing import Any

from pacer_graph.apps.problems.messages import (
    ATTACHMENTS,
    NOT_A_CALL,
    Message,
    Turn,
    converted,
    kind_of,
    message_of,
    name_and_arguments,
    text_in,
    turns_in,
)
from pacer_graph.apps.problems.rows import BadCell, Record, check_finite, is_empty, plain, structured, text_of

_ASKING_ROLES = ("system", "developer", "user")
# Where a logged response keeps its messages.
_ENVELOPES = ("choices", "generations", "message", "messages", "output", "body")


def is_chat(value: object) -> bool:
    return bool(turns_in(value))


def asking(turns: list[Turn]) -> list[Turn]:
    """The reply that ends a chat is left out, as it holds the answer. It may span several turns."""
    turns = list(turns)
    while turns and (turns[-1].role in ("assistant", None) or _is_blank_system(turns[-1])):
        turns.pop()
    return turns


def _is_blank_system(turn: Turn) -> bool:
    return turn.role in ("system", "developer") and is_empty(turn.content)


def continued(history: object, question: str) -> list[Turn]:
    """A chat of the earlier turns and the question. An export may have put the question and its reply into both."""
    turns = turns_in(history)
    last = max((number for number, turn in enumerate(turns) if turn.role == "user"), default=None)
    if last is not None and (asked := text_in(message_of(turns[last]))) and asked == question:
        turns = turns[:last]
    return [*turns, Turn("user", Record.of([("content", question)]))]


def has_history(value: object) -> bool:
    """Whether a chat holds more than one text could: earlier replies, or attachments."""
    turns = asking(turns_in(value))
    return any(turn.role not in _ASKING_ROLES or None in map(_text_of_part, turn.parts) for turn in turns)


def _text_of_part(part: object) -> object:
    """None for a part that is no text."""
    if not isinstance(part, Record):
        return part or ""
    if kind_of(part) == "text":
        return part.first_given("text", "content")
    return None if kind_of(part) in ATTACHMENTS else part.first("text")


def joined_text(content: object, what: str) -> str:
    """The text of a message's content, which may be in parts."""
    if None in (texts := list(map(_text_of_part, content if isinstance(content, list) else [content]))):
        raise BadCell(f"{what} has a part that is not text")
    return "\n".join(text_of(text, what) for text in texts)


def question_text(value: object) -> str:
    """The text of a question. That of a chat is its messages joined, or its last user turn if it has a history."""
    if not (turns := turns_in(value)):
        if isinstance(value, list) and len(value) > 1:
            number = next(number for number, item in enumerate(value, 1) if not is_chat([item]))
            raise BadCell(f"the question is a list, but not of messages: item {number} lacks a role or a content")
        return text_of(value[0] if isinstance(value, list) and len(value) == 1 else value, "the question")
    if has_history(value):
        return last_asked(messages_in(turns))
    texts = (joined_text(turn.content, "a message of the question") for turn in asking(turns))
    return "\n\n".join(filter(None, texts))


def last_asked(messages: list[Message]) -> str:
    asked = (text_in(message) for message in reversed(messages) if message["role"] == "user")
    return next(filter(None, asked), "(a conversation)")


def messages_in(turns: list[Turn]) -> list[Message]:
    """The messages to send for a chat."""
    messages = converted(asking(turns))
    asked = [message for message in messages if message["role"] == "user"] or messages
    if not asked or not (asked[-1]["content"] or asked[-1].get("tool_calls")):
        raise BadCell("the question is empty")
    return messages


def is_call(value: object) -> bool:
    return name_and_arguments(value) is not None


def calls_in(calls: list[object]) -> list[dict[str, Any]]:
    """Each call as `{"name", "arguments"}`, with its arguments as an object."""
    found = []
    for name, given in (name_and_arguments(call) or ("", None) for call in calls):
        arguments = Record.of([]) if is_empty(given) and given != [] else structured(given)
        if not name or not isinstance(arguments, Record):
            raise BadCell(NOT_A_CALL)
        check_finite(arguments, "the answer")
        found.append({"name": name, "arguments": plain(arguments)})
    return found


def response_turns(value: object) -> list[Turn]:
    """The turns of a message, of a chat, or of a whole response. Of several choices, the first counts."""
    if turns := turns_in([value] if isinstance(value, Record) else value):
        return turns
    if not isinstance(value, Record):
        return []
    if value.names == ("tool_calls",):
        return [Turn("assistant", value)]
    for name in _ENVELOPES:
        inner = value.first(name)
        while name in ("choices", "generations") and isinstance(inner, list) and inner:
            inner = inner[0]
        if turns := response_turns(inner):
            return turns
    return []


def reply_in(value: object) -> tuple[str, list[object]] | None:
    """The text and the calls of the reply that a value is, or that it ends with if it is a chat."""
    turns = response_turns(value)
    if not (said := [turn for turn in turns[len(asking(turns)) :] if turn.role == "assistant" and turn.speaks]):
        return None
    text = "\n\n".join(filter(None, (text_in(message_of(turn)) for turn in said)))
    return text, [call for turn in said for call in turn.calls]
