"""The weighted vote."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key, partial

from pacer_graph.method.stability import TOLERANCE
from pacer_graph.records import TraceSummary, Vote, can_agree, counts_in_confidence

Groups = Mapping[str, str]
"""For each spelling of an answer, the spelling that names its group."""


@dataclass
class Candidate:
    answer: str
    attempts: list[int] = field(default_factory=list)
    """In the pool's order: the most stable first."""
    weights: list[float] = field(default_factory=list)

    @property
    def weight(self) -> float:
        return math.fsum(self.weights)

    def as_vote(self) -> Vote:
        return {"answer": self.answer, "weight": self.weight, "count": len(self.attempts)}


def tally(
    pool: Sequence[TraceSummary],
    groups: Groups,
    *,
    weighted: bool,
    revised: Mapping[int, str] | None = None,
    voters: int = 1,
) -> list[Candidate]:
    """The candidates, best first. A revised answer carries the weight of its original trace."""
    ballots = [
        (trace, (revised or {}).get(trace["attempt"], trace["answer"])) for trace in pool if trace["answer"] is not None
    ]
    candidates = {groups[answer]: Candidate(groups[answer]) for _, answer in ballots}
    for trace, answer in ballots:
        candidate = candidates[groups[answer]]
        candidate.attempts.append(trace["attempt"])
        candidate.weights.append((trace["stability"] or 0.0) if weighted else 1.0)
    return sorted(candidates.values(), key=cmp_to_key(partial(_compare, voters)))


def _compare(voters: int, a: Candidate, b: Candidate) -> int:
    gap = b.weight - a.weight
    if abs(gap) > TOLERANCE:
        return 1 if gap > 0 else -1
    first, second = (min((attempt % voters, attempt) for attempt in one.attempts) for one in (a, b))
    return len(b.attempts) - len(a.attempts) or (-1 if first < second else 1)


def margin(candidates: Sequence[Candidate]) -> float | None:
    """The leader's lead over the runner-up, as a share of the pool's weight."""
    weights = [candidate.weight for candidate in candidates]
    total = math.fsum(weights)
    if total <= 0:
        return None
    return max(0.0, weights[0] - (weights[1] if len(weights) > 1 else 0.0)) / total


def is_decided(locked: Sequence[Candidate], open_weight: float) -> bool:
    """Whether the leader of the votes that can no longer move wins, wherever the rest of the weight goes."""
    weights = [*(candidate.weight for candidate in locked), 0.0, 0.0]
    return weights[0] - weights[1] - open_weight > TOLERANCE


def agreeing_with(name: str, traces: Sequence[TraceSummary], groups: Groups) -> int:
    return sum(can_agree(trace) and groups[trace["answer"] or ""] == name for trace in traces)


def confidence(traces: Sequence[TraceSummary], groups: Groups, answer: str | None, broken: int = 0) -> float | None:
    """How many attempts reached `answer` by themselves, by Laplace's rule of succession.

    Attempts outside the pool count too, because a screened pool is nearly always unanimous. So do the
    `broken` streams that were tried again, because a retry that ends is more often a short one.
    """
    if answer is None:
        return None
    agreeing = agreeing_with(answer, traces, groups)
    return (agreeing + 1) / (sum(map(counts_in_confidence, traces)) + broken + 2)
