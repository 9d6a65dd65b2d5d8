"""A step with its votes, cut down to what the summary, the page and `labels.csv` need."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
from langchain_core.messages import BaseMessage

from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Call, Unusable
from pacer_graph.apps.audit.source import Logged
from pacer_graph.hosts.guard.decisions import printable
from pacer_graph.hosts.guard.step import Step, spelled
from pacer_graph.method.backing import Outcome
from pacer_graph.records import ModelUsage
from pacer_graph.stored.kept_votes import Ballot, KeptVote

OTHER_TOOLS = "(tool)"
"""Stands among the arguments that differ, where a voter called other tools or none."""

_ROLES = {"human": "user", "ai": "agent"}
_LONGEST_MESSAGE = 10_000


class Said(NamedTuple):
    who: str
    text: str


class Vote(msgspec.Struct):
    outcomes: list[Outcome]
    """One for each guarded call."""
    confidence: float | None
    is_unanimous: bool
    cost: float | None
    """Without the draft's. None if a model has no prices."""
    seconds: float
    ballots: list[Said]
    """Without the draft's."""
    differences: list[str]
    """The arguments on which a voter differs from the draft, as `free_text` spells them."""
    faults: list[str]
    """What may have spoiled the vote, such as a reply that cast no ballot."""


class NoVote(NamedTuple):
    why: str
    is_failure: bool


class CaseCall(NamedTuple):
    id: str
    tool: str
    spelled: str
    is_right: bool | None
    """By the person who answered the guard's pause."""


class Case(msgspec.Struct):
    number: int
    where: str
    conversation: str
    calls: list[CaseCall]
    messages: list[Said]
    votes: list[Vote | NoVote]
    """One for each set-up."""


def case_of(number: int, logged: Logged, votes: list[Vote | NoVote]) -> Case:
    calls = [
        CaseCall(id_, shown(call["name"]), shown(spelled([call])), _persons_label(call, logged.kept))
        for id_, call in zip(logged.ids, logged.step.calls, strict=True)
    ]
    messages = list(map(_said, logged.step.conversation))
    if words := logged.step.draft.text:
        messages.append(Said("agent", shown(words)))
    return Case(number, shown(logged.where), shown(logged.conversation), calls, messages, votes)


def recorded_vote(step: Step, kept: KeptVote) -> Vote:
    record, cleared = kept.record, {call["id"]: call["args"] for call in kept.record["cleared"]}
    # An edit may leave some calls of its step as they were.
    outcomes = ["approved" if cleared.get(one["id"] or "") == one["args"] else record["outcome"] for one in step.calls]
    return vote_of(step, record["confidence"], outcomes, record["ballots"], kept.usage, record["seconds"])


def vote_of(
    step: Step,
    confidence: float | None,
    outcomes: list[Outcome],
    ballots: Sequence[Ballot],
    usage: Mapping[str, ModelUsage],
    seconds: float,
) -> Vote:
    heard = [ballot for ballot in ballots if ballot["status"] != "cancelled"]
    count = sum(ballot["status"] != "failed" for ballot in heard)
    return Vote(
        outcomes,
        confidence,
        is_unanimous=confidence is None or confidence > (count + 0.5) / (count + 2),
        cost=_cost(usage, ballots[0]["model"]),
        seconds=seconds,
        ballots=[Said(shown(ballot["model"]), shown(_proposal(ballot))) for ballot in heard[1:]],
        differences=[] if set(outcomes) == {"approved"} else _differences(step, heard),
        faults=[shown(f"{one['model']} cast no ballot: {one['reason']}") for one in heard if one["calls"] is None],
    )


def _cost(usage: Mapping[str, ModelUsage], drafter: str) -> float | None:
    """The agent pays for its draft with or without a guard. A model that raced itself has more requests than that."""
    total = 0.0
    for model, used in usage.items():
        if (requests := used["requests"] - (model == drafter)) > 0:
            if "cost" not in used:
                return None
            total += used["cost"] * requests / used["requests"]
    return total


def _proposal(ballot: Ballot) -> str:
    return (
        f"no ballot: {ballot['reason']}" if ballot["calls"] is None else spelled(ballot["calls"]) or "no guarded call"
    )


def _differences(step: Step, ballots: Sequence[Ballot]) -> list[str]:
    """By the guard's own comparison, so a default that one model spells out is no difference."""
    kind, found = GuardedCalls(step.tool_fields, step.guarded, None, None), set[str]()

    for ballot in ballots[1:]:
        if ballots[0]["calls"] and ballot["calls"] is not None:
            with suppress(Unusable):
                equal = kind.grade_fields(answer_of(kind, ballots[0]["calls"]), answer_of(kind, ballot["calls"]))
                found.update(name for name, is_equal in equal.items() if not is_equal)
    return sorted(map(shown, found))


def answer_of(kind: GuardedCalls, calls: Sequence[Call]) -> str:
    return kind.read_gold(json.dumps([{"name": call["name"], "arguments": call["args"]} for call in calls]))


def _persons_label(call: Call, kept: KeptVote | None) -> bool | None:
    """Other middleware may have changed the call before the person saw it, and the answer is then about another."""
    if person := kept and kept.record.get("person"):
        for seen in person["calls"]:
            if all(seen.get(key) == call[key] for key in ("id", "name", "args")) and seen["id"] in person["outcomes"]:
                return person["outcomes"][seen["id"]] == "approved"
    return None


def _said(message: BaseMessage) -> Said:
    parts = [str(message.text).strip(), spelled(getattr(message, "tool_calls", ()))]
    text = "\n".join(filter(None, parts)) or "(no text)"
    # A call is judged by the whole policy, which a page shows only once.
    whole = text if message.type == "system" else clipped(text, _LONGEST_MESSAGE)
    return Said(_ROLES.get(message.type, message.type), shown(whole))


def clipped(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]} [and {len(text) - most:,} more characters]"


def shown(text: str) -> str:
    """With its control characters escaped, but for line breaks."""
    return "\n".join(line if line.isprintable() else printable(line.expandtabs(4)) for line in text.splitlines())
