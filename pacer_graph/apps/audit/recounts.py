"""Counting ballots that were already cast, by the guard's own rule and with no request."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from pacer_graph.answers.custom import Effect
from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Unusable
from pacer_graph.apps.audit.cases import NoVote, Vote, answer_of, recorded_vote, vote_of
from pacer_graph.hosts.guard.step import Step
from pacer_graph.method.backing import Outcome, Poll
from pacer_graph.records import Status, Trace, answers_of, unstarted
from pacer_graph.stored.kept_votes import KeptVote

_UNHEARD = "it needs a ballot that the guard did not wait for; give --voters for new votes"
_OTHER_RULE = "the guard approved it by an effect of its own; give that with --effect"


class Rules(NamedTuple):
    """How ballots are compared, and what majority is enough."""

    free_text: Sequence[str] | None = None
    effect: Effect | None = None
    min_confidence: float | None = None

    def kind(self, step: Step, guarded: Collection[str]) -> GuardedCalls:
        return GuardedCalls(step.tool_fields, guarded, self.free_text, self.effect)


def attempt(number: int, status: Status, answer: str | None) -> Trace:
    return {**unstarted(number, "online", status, None), "answer": answer}


def settled_early(
    step: Step, attempts: Sequence[Trace], order: Sequence[int], rules: Rules, *, may_escalate: bool
) -> tuple[int, Poll] | None:
    """The attempt after which the guard stops waiting, and its poll then. None if it waits for all.

    `order` has the attempts that replied, the quickest first.
    """
    whole = _poll(rules.kind(step, step.guarded), attempts, None, rules, is_lone=False)
    waiting = set(range(1, len(attempts)))
    for number in order:
        waiting.remove(number)
        heard = [attempt(n, "cancelled", None) if n in waiting else one for n, one in enumerate(attempts)]
        if waiting and (poll := replace(whole, attempts=heard)).is_settled(waiting, may_escalate=may_escalate):
            return number, poll
    return None


def recounted_vote(step: Step, kept: KeptVote, rules: Rules) -> Vote | NoVote:
    record, kind = kept.record, rules.kind(step, kept.record["guarded"])
    if record["confidence"] is None and not rules.min_confidence:  # there is no second ballot to compare
        return recorded_vote(step, kept)
    ballots = record["ballots"][: 1 if record["confidence"] is None else None]
    try:
        attempts = [
            attempt(n, one["status"], None if one["calls"] is None else answer_of(kind, one["calls"]))
            for n, one in enumerate(ballots)
        ]
    except Unusable as error:
        return NoVote(f"a recorded ballot cannot be read: {error}", is_failure=False)
    escalation = attempts.pop() if ballots[-1]["is_escalation"] else None
    is_lone = len({ballot["model"] for ballot in ballots[: len(attempts)]}) == 1
    poll = _poll(kind, attempts, escalation, rules, is_lone=is_lone)
    if escalation and poll.wants_escalation:
        poll = poll.escalated(escalation)
    was_backed = record["outcome"] == "approved" and len(ballots) > 1
    if was_backed and not rules.effect and replace(poll, min_confidence=0).outcome != "approved":
        return NoVote(_OTHER_RULE, is_failure=False)
    waiting = {one["attempt"] for one in attempts if one["status"] == "cancelled"}
    if waiting and not poll.backed and not poll.is_settled(waiting, may_escalate=False):
        return NoVote(_UNHEARD, is_failure=False)
    outcomes: list[Outcome] = [poll.outcome] * len(step.calls)
    if poll.outcome == record["outcome"]:
        outcomes = recorded_vote(step, kept).outcomes
    elif poll.outcome == "edited" and poll.backed:
        backed = kind.answer(poll.backed["answer"] or "").calls
        outcomes = [
            "approved" if any(kind.do_the_same(call, one) for one in backed) else "edited" for call in step.calls
        ]
    return vote_of(step, poll.confidence, outcomes, record["ballots"], kept.usage, record["seconds"])


def _poll(
    kind: GuardedCalls, attempts: Sequence[Trace], escalation: Trace | None, rules: Rules, *, is_lone: bool
) -> Poll:
    """Before any escalation, whose ballot is only grouped with the others."""
    answers = answers_of([*attempts, *filter(None, [escalation])])
    groups, draft = kind.grouping(answers).groups(answers), attempts[0]["answer"]
    drafted = kind.tools_of(draft) if draft else []
    return Poll(attempts, groups, drafted, kind.tools_of, is_lone, rules.min_confidence or 0.0)
