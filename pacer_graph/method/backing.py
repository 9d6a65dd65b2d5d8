"""The guard's rule: which calls a majority backs, and what that means for the draft. Replays use it too."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, Self

from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Groups, Pregrouped
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.stopping import HOPELESS_AFTER
from pacer_graph.method.tally import confidence, tally
from pacer_graph.records import (
    Trace,
    answers_of,
    can_agree,
    counts_in_confidence,
    gave_an_answer,
    unstarted,
)
from pacer_graph.settings import Settings

Outcome = Literal["approved", "edited", "rejected", "unsure"]

_ONE_VOTE_EACH = Recipe.of(Settings(method="majority"))
_UNHEARD = "\0"
"""Stands for a ballot that nobody has cast yet."""


@dataclass(frozen=True)
class Poll:
    """An attempt's answer is its ballot, and lists its guarded calls."""

    attempts: Sequence[Trace]
    """In order. The draft is the first."""
    groups: Groups
    drafted_tools: Sequence[str]
    tools_of: Callable[[str], Sequence[str]]
    """These two give the names of the calls, sorted."""
    is_lone: bool
    """Whether one model made all the attempts. If not, each is another model's."""
    min_confidence: float = 0.0
    is_vouched_for: bool = False
    """Whether passing the user's check backs the draft, as it does if nobody can give a second opinion."""
    escalation: Trace | None = None

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        kind: GuardedCalls,
        attempts: Sequence[Trace],
        drafted_tools: Sequence[str],
        escalation: Trace | None,
        *,
        min_confidence: float | None,
        has_check: bool,
    ) -> Self:
        is_lone = len(recipe.voters) == 1
        if repeats := is_lone and recipe.is_greedy:
            attempts = [trace for trace in recipe.without_repeats(attempts) if trace["status"] != "cancelled"]
        is_vouched_for = repeats and len(attempts) == 1 and has_check and recipe.escalation is None
        answers = answers_of([*attempts, *filter(None, [escalation])])
        groups, least = kind.grouping(answers).groups(answers), min_confidence or 0.0
        return cls(attempts, groups, drafted_tools, kind.tools_of, is_lone, least, is_vouched_for, escalation)

    @cached_property
    def asked(self) -> Sequence[Trace]:
        """The attempts of which a ballot needs more than half."""
        own = self.attempts
        if self.is_lone:  # a race counts only its first n
            own = own[: 1 + max(n for n, trace in enumerate(own) if trace["status"] != "cancelled")]
        if self.is_lone and self.escalation:  # or they would outvote the stronger model
            own = self._backers_among(own)[:1] or own[:1]
        return [*own, self.escalation] if self.escalation else own

    @cached_property
    def backed(self) -> Trace | None:
        """The first attempt that cast the backed ballot, if there is one."""
        if self.is_vouched_for and not self.min_confidence:
            return self.attempts[0] if self.attempts[0]["answer"] is not None else None
        backers = self._backers_among(self.asked)
        is_majority = len(backers) >= 2 and 2 * len(backers) > len(self.asked)
        return backers[0] if is_majority and (self._confidence_of(backers[0]) or 0) >= self.min_confidence else None

    @property
    def confidence(self) -> float | None:
        """In the backed ballot, or else in the draft's. One attempt alone has none."""
        has_second = any(trace["status"] != "failed" or trace["tokens"] for trace in self.asked[1:])
        return self._confidence_of(self.backed or self.attempts[0]) if has_second else None

    @property
    def outcome(self) -> Outcome:
        draft = self.attempts[0]
        if self.backed is None:
            return "rejected" if draft["answer"] is None else "unsure"
        if self.backed is draft or (can_agree(draft) and self._name(draft) == self._name(self.backed)):
            return "approved"
        answer = self.backed["answer"]
        return (
            "edited"
            if answer not in (None, _UNHEARD) and self.tools_of(answer or "") == self.drafted_tools
            else "rejected"
        )

    @property
    def wants_escalation(self) -> bool:
        """Whether the voters leave a doubt, and one more ballot could change the outcome."""
        names = {self._name(trace) for trace in self.attempts if can_agree(trace)}
        if self.backed and not (self.is_lone and len(names) > 1):
            return False
        possible = (self.escalated(_casting(len(self.attempts), name)) for name in (*names, _UNHEARD))
        return any(poll.outcome != self.outcome for poll in possible)

    def escalated(self, escalation: Trace) -> Self:
        return replace(self, escalation=escalation)

    def is_settled(self, waiting: Collection[int], *, may_escalate: bool) -> bool:
        """Whether the outcome is the same, whatever the `waiting` attempts and an escalation may say."""
        ended = [trace for trace in self.attempts[1:] if trace["attempt"] not in waiting]
        if self.is_lone and not any(map(gave_an_answer, ended)):
            return 1 + sum(map(counts_in_confidence, ended)) >= HOPELESS_AFTER
        if self.is_lone and may_escalate:
            return False
        if self._if_all_cast(waiting, None).backed:
            return True
        leader = next(map(self._name, self._backers_among(self.attempts)), _UNHEARD)
        best = self._if_all_cast(waiting, leader)
        return not (best.backed or (may_escalate and best.escalated(_casting(len(self.attempts), leader)).backed))

    def _if_all_cast(self, waiting: Collection[int], name: str | None) -> Self:
        cast = [_casting(n, name) if n in waiting else trace for n, trace in enumerate(self.attempts)]
        return replace(self, attempts=cast)

    def _name(self, trace: Trace) -> str:
        return self.groups.get(trace["answer"] or "", _UNHEARD)

    def _as_ballots(self, traces: Sequence[Trace]) -> list[Trace]:
        return [{**one, "answer": self._name(one) if can_agree(one) else None, "stability": None} for one in traces]

    def _backers_among(self, traces: Sequence[Trace]) -> list[Trace]:
        names = [self._name(trace) if can_agree(trace) else None for trace in traces]
        return [traces[n] for n in _leading(tuple(name and str(names.index(name)) for name in names))]

    def _confidence_of(self, trace: Trace) -> float | None:
        return None if trace["answer"] is None else confidence(self._as_ballots(self.asked), {self._name(trace)})


def _casting(attempt: int, name: str | None) -> Trace:
    return {**unstarted(attempt, "online", "finished", None), "answer": name}


@lru_cache(maxsize=4096)
def _leading(ballots: tuple[str | None, ...]) -> list[int]:
    """The places of the commonest ballot. Only who agrees with whom matters, so few patterns are ever counted."""
    votes = tally(_ONE_VOTE_EACH, Pregrouped(), [_casting(n, name) for n, name in enumerate(ballots)]).votes
    return votes[0].attempts if votes else []
