"""Asking a person, with the request and the decisions of LangChain's `HumanInTheLoopMiddleware`."""

import time
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from langgraph.config import get_config
from langgraph.types import interrupt

from pacer_graph.answers.kind import Call
from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.decisions import Decision, printable, thread_id_in
from pacer_graph.hosts.guard.step import (
    Clearance,
    Objection,
    Ruling,
    call_of,
    cleared_by,
    edit,
    rejection,
    ruling,
    spelled,
)
from pacer_graph.method.backing import Outcome
from pacer_graph.private_api import checkpointer_of
from pacer_graph.records import RivalAnswer

_ANSWER_TYPES = {"approve": (), "edit": ("edited_action",), "reject": ("message",)}
"""Each with the keys that it takes beside its type."""
_CORRECTIONS = ("edited_action", "args", "reason")
_MOST_RIVALS = 8
_STRICTEST_FIRST: Sequence[Outcome] = ("rejected", "edited", "approved")


class Answered(NamedTuple):
    """A person's answer to one pause."""

    decision: Decision
    outcomes: dict[str, Outcome]
    """By the id of the call."""
    follows_a_vote: bool


def pause_text(why: Sequence[str], rivals: Sequence[RivalAnswer] = ()) -> str:
    """What a person is shown."""
    lines = [*why, "", "What was proposed:"] if rivals else list(why)
    for rival in rivals[:_MOST_RIVALS]:
        times = "once" if rival["count"] == 1 else f"{rival['count']} times"
        lines.append(
            f"- {spelled(rival['tool_calls']) or 'no guarded call'}: {times}, by {' and '.join(rival['models'])}"
        )
    if (more := len(rivals) - _MOST_RIVALS) > 0:
        lines.append(f"- and {more} more")
    return "\n".join(map(printable, lines))


def ask_a_person(clearance: Clearance) -> tuple[Clearance, Answered | None]:
    """Pause if any call is unsure. Once resumed, give the clearance with the person's answers in it."""
    waiting = {id_: ruled for id_, ruled in clearance["rulings"].items() if ruled["outcome"] == "unsure"}
    if not waiting:
        return clearance, None
    rulings, objections = dict(clearance["rulings"]), list(clearance["objections"])
    for (id_, call), answer in zip(waiting.items(), _answers_on(list(waiting.values())), strict=True):
        if answer["type"] == "approve":
            rulings[id_] = ruling("approved", call)
            continue
        if answer["type"] == "edit":
            rulings[id_] = edit(answer["edited_action"], "person")
        else:
            message = f'They said: "{answer["message"]}"' if answer.get("message") else "Do not make it again."
            rulings[id_] = rejection(call, f"A person rejected the call. {message}")
        objections += (
            Objection(step=clearance["step"], by="person", outcome=rulings[id_]["outcome"], name=name, args=None)
            for name in dict.fromkeys([call["name"], rulings[id_]["name"]])
        )
    answered = _answered(waiting, {id_: rulings[id_] for id_ in waiting}, clearance.get("unsure_vote"))
    return Clearance(step=clearance["step"], rulings=rulings, objections=objections), answered


def _answered(shown: Mapping[str, Ruling], rulings: Mapping[str, Ruling], vote: Decision | None) -> Answered:
    if vote and not shown.keys() & {call["id"] for call in vote["calls"]}:
        vote = None  # other middleware has put other calls in the place of those that were voted on
    outcomes, now = {id_: ruled["outcome"] for id_, ruled in rulings.items()}, time.time()
    decision = Decision(
        id=vote["id"] if vote else uuid.uuid4().hex,
        outcome=next(outcome for outcome in _STRICTEST_FIRST if outcome in outcomes.values()),
        by="person",
        calls=[call_of(id_, ruled) for id_, ruled in shown.items()],
        cleared=cleared_by(rulings),
        candidates=vote["candidates"] if vote else [],
        confidence=vote["confidence"] if vote else None,
        failures=vote["failures"] if vote else {},
        models={},
        seconds=max(now - vote["time"], 0.0) if vote else 0.0,
        time=now,
        thread_id=thread_id_in(get_config()),
        shadow=False,
    )
    return Answered(decision, outcomes, vote is not None)


def _answers_on(calls: Sequence[Call]) -> list[Any]:
    if checkpointer_of(get_config()) is None:
        raise InputError(
            f"A person has to decide on the call of {calls[0]['name']}, but the agent has no checkpointer, so it "
            f"cannot pause. The call did not run. Give the agent a checkpointer.\n{calls[0]['note']}"
        )

    def request(preface: str = "") -> dict[str, Any]:
        actions = [{"name": one["name"], "args": one["args"], "description": preface + one["note"]} for one in calls]
        allowed = [{"action_name": one["name"], "allowed_decisions": list(_ANSWER_TYPES)} for one in calls]
        return {"action_requests": actions, "review_configs": allowed}

    # A resume that raised would be replayed for ever, so one that cannot be read is asked for again.
    resumed = interrupt(request())
    while fault := _fault_in(resumed, len(calls)):
        resumed = interrupt(request(f"{fault}\n\n"))
    return list(resumed["decisions"])


def _fault_in(resumed: object, count: int) -> str | None:
    answers = resumed.get("decisions") if isinstance(resumed, Mapping) else None
    if not isinstance(answers, list) or len(answers) != count:
        return f'Resume with {{"decisions": [...]}}, which holds one decision for each of the {count} calls.'
    for answer in answers:
        if not isinstance(answer, Mapping) or str(answer.get("type")) not in _ANSWER_TYPES:
            return 'Each decision needs a "type", which is approve, edit or reject.'
        edited = answer.get("edited_action")
        is_whole = (
            isinstance(edited, Mapping) and isinstance(edited.get("name"), str) and isinstance(edited.get("args"), dict)
        )
        if answer["type"] == "edit" and not is_whole:
            return 'An edit needs an "edited_action" with a "name" and "args".'
        if unused := [key for key in _CORRECTIONS if answer.get(key) and key not in _ANSWER_TYPES[answer["type"]]]:
            return (
                f'"{unused[0]}" would be lost. Give new arguments in an edit, and a reason as a rejection\'s "message".'
            )
    return None
