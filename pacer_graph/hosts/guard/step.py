"""One step of an agent: its draft, and the rulings on its guarded calls, which checkpoints store."""

import json
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NotRequired

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolCall
from langchain_core.utils.function_calling import convert_to_openai_function
from typing_extensions import TypedDict

from pacer_graph.answers.kind import Call
from pacer_graph.hosts.guard.decisions import Decider, Decision
from pacer_graph.method.backing import Outcome
from pacer_graph.models.fields import is_hosted
from pacer_graph.models.langchain.arguments import Bound
from pacer_graph.models.messages import with_call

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
    unsure_vote: NotRequired[Decision]
    """The vote that a person's answer follows."""


def step_id(messages: Sequence[BaseMessage]) -> str:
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


def cleared_by(rulings: Mapping[str, Ruling]) -> list[ToolCall]:
    """The calls that may run, as they will."""
    return [call_of(id_, ruled) for id_, ruled in rulings.items() if ruled["outcome"] in ("approved", "edited")]


def call_of(id_: str, ruled: Ruling) -> ToolCall:
    return ToolCall(name=ruled["name"], args=ruled["args"], id=id_, type="tool_call")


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


class Drafter(NamedTuple):
    """The model that wrote the draft."""

    name: str
    choices: Sequence[Bound] = ()
    """The chat models that it may be. With none, any voter of its name is taken for it."""


@dataclass(frozen=True)
class Step:
    id: str
    draft: AIMessage
    calls: Sequence[ToolCall]
    """The draft's guarded ones."""
    drafter: Drafter
    conversation: Sequence[BaseMessage]
    tool_fields: Mapping[str, Any]
    """These two are what the drafter was given. `tool_fields_of` makes the second."""
    guarded: Collection[str]
    objections: Sequence[Objection]
    """Of earlier steps."""


def step_in(
    messages: Sequence[BaseMessage],
    tool_fields: Mapping[str, Any],
    guards: Callable[[str], bool],
    model: str | None = None,
) -> Step | None:
    """The step of the last reply, whose model is known at most by its name. None if it calls no guarded tool."""
    place = place_of_reply(messages)
    if not isinstance(written := messages[place], AIMessage):
        return None
    draft = with_distinct_ids(written)
    if not (calls := [call for call in draft.tool_calls if guards(call["name"])]):
        return None
    about = draft.response_metadata
    drafter = Drafter(str(model or about.get("model_name") or about.get("model") or "the agent's model"))
    guarded = {*filter(guards, tool_names(tool_fields)), *(call["name"] for call in calls)}
    conversation = without_last_replies(messages[:place])
    return Step(step_id(messages), draft, calls, drafter, conversation, tool_fields, guarded, objections_in(messages))


def without_last_replies(messages: Sequence[BaseMessage]) -> list[BaseMessage]:
    """A turn may take several replies, as when a provider pauses it. They are all part of the draft."""
    end = len(messages)
    while end and isinstance(messages[end - 1], AIMessage):
        end -= 1
    return list(messages[:end])


def tool_fields_of(tools: Iterable[Any], options: Mapping[str, Any] = {}) -> dict[str, Any]:
    """The tools as any model takes them: without a provider's own, and without markers for its cache."""
    functions = (
        convert_to_openai_function(tool.get("function", tool) if isinstance(tool, dict) else tool)
        for tool in tools
        if not is_hosted(tool)
    )
    described = {
        one["name"]: {key: one[key] for key in ("name", "description", "parameters") if key in one} for one in functions
    }
    fields: dict[str, Any] = {"tools": [{"type": "function", "function": one} for one in described.values()]}
    choice = options.get("tool_choice")
    if choice == "required" or (isinstance(choice, dict) and choice.get("function", {}).get("name") in described):
        fields["tool_choice"] = choice
    if options.get("parallel_tool_calls") is False:
        fields["parallel_tool_calls"] = False
    return fields


def tool_names(fields: Mapping[str, Any]) -> set[str]:
    return {tool["function"]["name"] for tool in fields["tools"]}
