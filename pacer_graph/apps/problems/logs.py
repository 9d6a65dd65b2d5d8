"""A row of a log as a whole conversation, and the steps that the assistant took in it."""

import json
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

from pacer_graph.answers.tools import OfferedTools, parser_needed
from pacer_graph.apps.problems import chats
from pacer_graph.apps.problems.layout import CONVERSATION_IDS, MODELS, RESPONSE_LINKS, Layout
from pacer_graph.apps.problems.messages import (
    UNREADABLE,
    Message,
    Turn,
    check_all_is_read,
    converted,
    opens_as_chat,
    text_in,
    turns_in,
)
from pacer_graph.apps.problems.questions import CALLS_WITHOUT_TOOLS, RowQuestion, chat_in, faults_at
from pacer_graph.apps.problems.rows import BadCell, Record, Row, check_readable, filled_at, quoted, structured
from pacer_graph.apps.problems.tools import Tool, with_chat_tool_choice

_MODELS_IN_REPLY = ("model", "response_metadata.model_name", "response_metadata.model")
_INSTRUCTING = ("system", "developer")


class Conversation(NamedTuple):
    line: int
    id: str
    """The conversation or thread that the row names, else its `id`, else its line. Several rows may share one."""
    messages: list[Message]
    """All of them, in OpenAI's chat form. The arguments of every call are the JSON text of an object."""
    request: Mapping[str, Any]
    """Its `tools`, and any `tool_choice`, `parallel_tool_calls` and `response_format`."""
    model: str | None
    start: int = 0
    """Where its steps start. A row with a column of output logs one run, and what came before belongs to others."""
    is_named: bool = False
    """Whether `id` is that of a conversation or a thread. A row's own may be that of one request."""

    @property
    def tools(self) -> list[Tool]:
        return list(self.request.get("tools", ()))


class AssistantStep(NamedTuple):
    """One turn of the assistant. Several messages of its in a row are one turn."""

    position: int
    """Where it starts among the conversation's messages."""
    history: list[Message]
    """What the model was shown. The steps of a conversation share these messages, so nobody may change one."""
    request: Mapping[str, Any]
    text: str
    calls: list[dict[str, Any]]
    """Each as `{"id", "name", "arguments"}`, with its arguments as an object."""
    fault: str | None = None
    """Set if the model meant a call that cannot be read. `calls` is then no record of what it meant."""


def conversation_in(layout: Layout, row: Row, asked: RowQuestion) -> Conversation:
    """The conversation of a row that asks this. One that cannot be used raises `BadLine`."""
    with faults_at(row.line):
        if filled_at(row.record, *RESPONSE_LINKS):
            raise BadCell("it goes on from a previous_response_id, so its earlier turns are not in the log")
        shown = asked.messages or [{"role": "user", "content": asked.text}]
        turns, output = turns_in(chat_in(layout, row)), _output(layout, row)
        if not turns:
            _check_is_plain_question(layout, row)
        check_all_is_read(turns)
        check_all_is_read(output)
        thread = converted(output)
        messages, start = [*shown, *converted(turns[len(chats.asking(turns)) :], shown)], 0
        if any(message["role"] == "user" for message in thread):
            messages, start = _whole_thread(shown, thread)
        elif layout.answers and (output or len(messages) == len(shown)):
            # A reply that ends the chat as well as filling the output shows that the chat is all of the conversation.
            messages, start = [*shown, *converted(output, shown)], len(shown) if len(messages) == len(shown) else 0
        _check_calls(messages, has_tools="tools" in asked.request or layout.sends_tools)
        json.dumps(messages[len(shown) :], ensure_ascii=False).encode()
        name = named_id(row.record) or _first_text(row.record, "id") or f"line {row.line}"
        model = _model(row.record, [*turns, *output])
    return Conversation(
        row.line, name, messages, with_chat_tool_choice(asked.request), model, start, bool(named_id(row.record))
    )


def _check_is_plain_question(layout: Layout, row: Row) -> None:
    """Raise if the question is a broken chat, which would pass for one message of the user's."""
    for value in filled_at(row.record, *layout.questions):
        if opens_as_chat(value) or not layout.answers:
            check_readable(value, "the chat")
            chats.question_text(structured(value))  # it names the item at fault
            raise BadCell(f"{quoted(layout.questions)} holds no messages, and no column holds a reply")


def has_calls(layout: Layout, row: Row) -> bool:
    chat, outputs = chat_in(layout, row), map(structured, filled_at(row.record, *layout.answers))
    return any(turn.calls for value in (chat, *outputs) for turn in chats.response_turns(value))


def _output(layout: Layout, row: Row) -> list[Turn]:
    """What a run answered: a response, a list of calls or a text. One that failed has nothing."""
    for value in filled_at(row.record, *layout.answers):
        check_readable(value, "the output")
        if turns := chats.response_turns(found := structured(value)):
            return turns
        if isinstance(found, str):
            return [Turn("assistant", Record.of([("content", found)]))]
        if all(map(chats.is_call, found if isinstance(found, list) else [found])):
            return [Turn("assistant", Record.of([("tool_calls", found)]))]
        raise BadCell(f"{quoted(layout.answers)} holds no reply in a known form; leave it out with --ignore-column")
    return []


def _whole_thread(shown: list[Message], thread: list[Message]) -> tuple[list[Message], int]:
    """A graph's output is its whole state, in which the run's own steps follow the question that it was given."""
    if thread[0]["role"] not in _INSTRUCTING:
        thread = [*(message for message in shown if message["role"] in _INSTRUCTING), *thread]
    question = chats.last_asked(shown)
    places = [n for n, message in enumerate(thread) if message["role"] == "user" and text_in(message) == question]
    if not places:
        raise BadCell("the output is a conversation that lacks the question; name it with --question-column")
    given_after = next((n for n, message in enumerate(reversed(shown)) if message["role"] == "user"), 0)
    return thread, places[-1] + 1 + given_after


def _check_calls(messages: list[Message], *, has_tools: bool) -> None:
    called: set[str] = set()
    for message in messages:
        called.update(call["id"] for call in message.get("tool_calls", ()))
        if message["role"] == "tool" and message["tool_call_id"] not in called:
            raise BadCell(f"the tool's result for {message['tool_call_id'][:40]!r} follows no call with that id")
    if called and not has_tools:
        raise BadCell(CALLS_WITHOUT_TOOLS)


def named_id(record: Record) -> str | None:
    """The conversation that a row says it belongs to."""
    return _first_text(record, *CONVERSATION_IDS)


def _model(record: Record, turns: list[Turn]) -> str | None:
    replies = (turn.fields for turn in reversed(turns) if turn.role == "assistant")
    names = (_first_text(reply, *_MODELS_IN_REPLY) for reply in replies)
    return _first_text(record, *MODELS) or next(filter(None, names), None)


def _first_text(record: Record, *paths: str) -> str | None:
    return next((str(value).strip() for value in filled_at(record, *paths) if isinstance(value, str | int)), None)


def steps_of(conversation: Conversation) -> Iterator[AssistantStep]:
    """Every turn of the assistant, but for a greeting before the user's first words, which is seldom a model's."""
    messages, tools = conversation.messages, OfferedTools(conversation.tools, None)
    first_asked = next((n for n, message in enumerate(messages) if message["role"] == "user"), 0)
    # A logged `tool_choice` was that of one request, and the earlier ones may have had another.
    earlier_request = {name: value for name, value in conversation.request.items() if name != "tool_choice"}
    last_reply = max((n for n, message in enumerate(messages) if message["role"] == "assistant"), default=0)
    already_run: set[str] = set()
    for role, places in groupby(range(len(messages)), lambda n: messages[n]["role"]):
        position, *_ = turn = list(places)
        calls = [_call(call) for n in turn for call in messages[n].get("tool_calls", ())]
        history = messages[:position]
        while history and history[-1]["role"] in _INSTRUCTING and not text_in(history[-1]):
            history.pop()
        if role == "assistant" and history and position >= conversation.start and (calls or position > first_asked):
            text = "\n\n".join(filter(None, (text_in(messages[n]) for n in turn)))
            request = conversation.request if last_reply in turn else earlier_request
            yield AssistantStep(position, history, request, text, calls, _fault(text, calls, tools, already_run))
        already_run.update(call["name"] for call in calls)


def _call(sent: Mapping[str, Any]) -> dict[str, Any]:
    return {"id": sent["id"], "name": sent["function"]["name"], "arguments": json.loads(sent["function"]["arguments"])}


def _fault(text: str, calls: list[dict[str, Any]], tools: OfferedTools, already_run: set[str]) -> str | None:
    if broken := [call["name"] for call in calls if list(call["arguments"]) == [UNREADABLE]]:
        return f"the arguments of {quoted(broken)} are no JSON object"
    if not calls and tools.parameters and parser_needed(text, tools, already_run) is not None:
        return "a call is written as text, and not among tool_calls"
    return None
