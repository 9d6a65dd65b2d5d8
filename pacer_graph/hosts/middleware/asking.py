"""Asking a person about an unsure step, with the request and the decisions of `HumanInTheLoopMiddleware`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from langchain.agents.middleware.human_in_the_loop import HITLRequest
from langchain_core.messages import AIMessage, BaseMessage, ToolCall, ToolMessage
from langgraph.config import get_config
from langgraph.constants import CONFIG_KEY_CHECKPOINTER
from langgraph.types import interrupt

from pacer_graph.errors import InputError
from pacer_graph.records import RivalAnswer

EDITS = "hitl_edited_tool_calls"
"""Where `HumanInTheLoopMiddleware` keeps the calls that a person has put in the place of the model's, by their ids."""

_MOST_RIVALS = 8
_LONGEST_PROSE = 200


def why_unsure(reply: BaseMessage) -> str | None:
    """What to show a person, if the reply's calls have to wait for one."""
    report = reply.response_metadata.get("pacer")
    if not (report and isinstance(reply, AIMessage) and reply.tool_calls):
        return None
    why = next((warning["message"] for warning in report["warnings"] if warning["code"] == "unsure"), None)
    return why and _description(why, report["candidates"])


def mark_unsure(reply: AIMessage, why: str, *, confidence: float | None) -> None:
    report = reply.response_metadata["pacer"]
    others = [warning for warning in report["warnings"] if warning["code"] != "unsure"]
    report.update(confidence=confidence, warnings=[*others, {"code": "unsure", "message": why}])


def can_pause() -> bool:
    return bool(get_config().get("configurable", {}).get(CONFIG_KEY_CHECKPOINTER))


def ask_a_person(
    state: Mapping[str, Any], reply: AIMessage, calls: Sequence[ToolCall], description: str
) -> dict[str, Any]:
    """Pause the agent. When it is resumed, give the update that the person's decisions make."""
    messages = state["messages"]
    since = messages[next(n for n in reversed(range(len(messages))) if messages[n] is reply) :]
    answered = {message.tool_call_id for message in since if isinstance(message, ToolMessage)}
    # A call that a person has edited is no longer the one in the reply, and theirs is the one that will run.
    if not (calls := [call for call in calls if call["id"] not in {*answered, *(state.get(EDITS) or ())}]):
        return {}
    if not can_pause():
        raise InputError(
            "A person has to approve this step, but the agent has no checkpointer, so it cannot pause. No tool has "
            f"run. Give create_agent a checkpointer, or leave out min_confidence.\n{description}"
        )
    request = HITLRequest(
        action_requests=[{"name": call["name"], "args": call["args"], "description": description} for call in calls],
        review_configs=[
            {"action_name": call["name"], "allowed_decisions": ["approve", "edit", "reject"]} for call in calls
        ],
    )
    # A resume that raised would be replayed for ever, so one that cannot be read is asked for again.
    while fault := _fault_in(resumed := interrupt(request), len(calls)):
        again = [{**action, "description": f"{fault}\n\n{description}"} for action in request["action_requests"]]
        request = {**request, "action_requests": again}  # type: ignore[typeddict-item]
    edits, refusals = {}, []
    for call, decision in zip(calls, resumed["decisions"], strict=True):
        if decision["type"] == "edit":
            edits[call["id"]] = {key: decision["edited_action"][key] for key in ("name", "args")}
        elif decision["type"] == "reject":
            told = decision.get("message") or f"A person rejected this call of {call['name']}, so it did not run."
            refusals.append(ToolMessage(told, tool_call_id=call["id"], name=call["name"], status="error"))
    decided = reply.model_copy(
        update={"tool_calls": [{**call, **edits.get(call["id"], {})} for call in reply.tool_calls]}
    )
    return {"messages": [decided, *refusals]}


def _fault_in(resumed: object, count: int) -> str | None:
    decisions = resumed.get("decisions") if isinstance(resumed, Mapping) else None
    if not isinstance(decisions, list) or len(decisions) != count:
        return f'Resume with {{"decisions": [...]}}, which holds one decision for each of the {count} calls.'
    for decision in decisions:
        if not isinstance(decision, Mapping) or decision.get("type") not in ("approve", "edit", "reject"):
            return 'Each decision needs a "type", which is approve, edit or reject.'
        edited = decision.get("edited_action")
        is_whole = (
            isinstance(edited, Mapping) and isinstance(edited.get("name"), str) and isinstance(edited.get("args"), dict)
        )
        if decision["type"] == "edit" and not is_whole:
            return 'An edit needs an "edited_action" with a "name" and "args".'
    return None


def _description(why: str, rivals: Sequence[RivalAnswer]) -> str:
    lines = [why, "", "What was proposed:"]
    for rival in rivals[:_MOST_RIVALS]:
        calls = (f"{call['name']}({_quoted(call['args'])})" for call in rival["tool_calls"])
        proposed = " and ".join(calls) or f"no call, and the reply {_quoted(rival['answer'][:_LONGEST_PROSE])}"
        times = "once" if rival["count"] == 1 else f"{rival['count']} times"
        lines.append(f"- {proposed}: {times}, by {' and '.join(rival['models'])}")
    if (more := len(rivals) - _MOST_RIVALS) > 0:
        lines.append(f"- and {more} more")
    return "\n".join(lines)


def _quoted(value: object) -> str:
    """On one line, so that a model's text cannot pass for a line of ours."""
    return json.dumps(value, ensure_ascii=False, default=str)
