"""What was decided about the guarded calls of one step, by the voters or by a person. Checkpoints store it."""

import json
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolCall
from typing_extensions import TypedDict

from pacer_graph.answers.kind import Call
from pacer_graph.method.backing import Outcome
from pacer_graph.models.messages import with_call

Decider = Literal["vote", "person"]

OBJECTIONS = "pacer_objections"
"""In a message's `response_metadata`: all objections since the user last spoke, so that a summary loses none."""


class Ruling(TypedDict):
    outcome: Outcome
    name: str
    args: dict[str, Any]
    """`with_edits` puts these two into the agent's message."""
    note: str
    """What the model is told. While the outcome is unsure, it is what a person is shown."""


class Objection(TypedDict):
    """A drafted call that was rejected or edited. Voters copy what they see, so it must not come back by a vote."""

    step: str
    by: Decider
    outcome: Outcome
    name: str
    args: dict[str, Any] | None
    """None if the voters had nothing against this call itself."""


class Clearance(TypedDict):
    step: str
    rulings: dict[str, Ruling]
    """By the id of the call."""
    objections: list[Objection]
    """This step's own."""


def step_of(messages: Sequence[BaseMessage]) -> str:
    """Names the step of the last reply by the message that it answers. Servers repeat the ids of calls."""
    earlier = reversed(list(enumerate(messages[: place_of_reply(messages)])))
    return next((message.id or str(n) for n, message in earlier if not isinstance(message, AIMessage)), "")


def place_of_reply(messages: Sequence[BaseMessage]) -> int:
    """Where the reply is that an agent acts on. It is 0 if there is none."""
    return next((n for n in reversed(range(len(messages))) if isinstance(messages[n], AIMessage)), 0)


def objections_in(messages: Sequence[BaseMessage]) -> list[Objection]:
    """Those of the steps before the last reply, since the user last spoke."""
    for message in reversed(messages[: place_of_reply(messages)]):
        if isinstance(message, HumanMessage) and "lc_source" not in message.additional_kwargs:  # not a summary
            break
        if objections := message.response_metadata.get(OBJECTIONS):
            return list(objections)
    return []


def ruling(outcome: Outcome, call: Call, note: str = "") -> Ruling:
    return {"outcome": outcome, "name": call["name"], "args": call["args"], "note": note}


def edit(call: Call, by: Decider) -> Ruling:
    who = "A person" if by == "person" else "A check"
    return ruling("edited", call, f"{who} corrected your call. What really ran: {spelled([call])}. Its result:")


def rejection(call: Call, why: str) -> Ruling:
    """A small model that is only told of an error often reports that the work was done."""
    failed = f"ERROR: {call['name']} did NOT run, and nothing was changed."
    return ruling("rejected", call, f"{failed} {why} Never tell the user that this call was carried out.")


def spelled(calls: Sequence[Call]) -> str:
    written = (f"{call['name']}({json.dumps(call['args'], ensure_ascii=False, default=str)})" for call in calls)
    return " and ".join(written)


def with_edits(reply: AIMessage, rulings: Mapping[str, Ruling]) -> AIMessage:
    """The agent's own message, with its thinking and ids, and with the calls that will run."""
    edits: list[Any] = [
        {**call, "name": ruled["name"], "args": ruled["args"]}
        for call in reply.tool_calls
        if (ruled := rulings.get(call["id"] or ""))
        and ruled["outcome"] in ("approved", "edited")
        and (ruled["name"], ruled["args"]) != (call["name"], call["args"])
    ]
    if not edits:
        return reply
    by_id = {call["id"]: call for call in edits}
    changes = {
        "tool_calls": [by_id.get(call["id"], call) for call in reply.tool_calls],
        "content": reply.content if isinstance(reply.content, str) else [with_call(b, edits) for b in reply.content],
        "additional_kwargs": {name: value for name, value in reply.additional_kwargs.items() if name != "tool_calls"},
    }
    return reply.model_copy(update=changes)


def with_distinct_ids(reply: AIMessage) -> AIMessage:
    """Some servers give every call one id, and a decision on one call would then apply to all."""
    ids = [call["id"] for call in reply.tool_calls]
    calls: list[ToolCall] = [
        call
        if call["id"] and ids.index(call["id"]) == n
        else {**call, "id": uuid.uuid5(uuid.NAMESPACE_OID, f"{reply.id}{n}").hex[:9]}
        for n, call in enumerate(reply.tool_calls)
    ]
    return reply if calls == reply.tool_calls else reply.model_copy(update={"tool_calls": calls})
