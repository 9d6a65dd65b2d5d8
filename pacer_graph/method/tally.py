"""Counting the votes. Live runs, replays and the guard all call `tally`, which asks no model and changes nothing.

Only a model can compare prose, so counting raises `Unjudged` until it has. `Run.count` sees to that.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key, partial
from typing import Literal

from pacer_graph.answers.kind import AnswerKind, Grouping, Groups
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.screening import TOLERANCE, select_pool
from pacer_graph.method.stopping import Standing
from pacer_graph.records import Review, Trace, Vote, answers_of, broken_tries, can_agree, counts_in_confidence

Stands = Literal["clear", "contested", "hopeless"]
IsProse = Callable[[str], bool]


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


@dataclass(frozen=True)
class Pool:
    """The traces that passed screening, and their votes before any review."""

    recipe: Recipe
    traces: Sequence[Trace]
    """Every attempt, in order, whether it is in the pool or not."""
    threshold: float | None
    members: list[Trace]
    """From the most stable to the least."""
    weighted: bool
    grouping: Grouping
    candidates: list[Candidate]
    stands: Stands
    escalates: bool
    """Whether the question goes to the stronger model."""

    @property
    def is_plain(self) -> bool:
        """Whether the question was so clear that every ballot is in the pool, with one vote."""
        return self.stands == "clear" and self.recipe.stop.plain_when_clear

    @property
    def cuts_reviews(self) -> bool:
        return self.recipe.stop.cuts_reviews and self.stands != "clear"

    @property
    def weight(self) -> float:
        return math.fsum(candidate.weight for candidate in self.candidates)

    @property
    def margin(self) -> float | None:
        """The leader's lead over the runner-up, as a share of the pool's weight."""
        leader, runner_up, *_ = (*(candidate.weight for candidate in self.candidates), 0.0, 0.0)
        return max(0.0, leader - runner_up) / self.weight if self.weight > 0 else None

    def top(self, count: int) -> list[Vote]:
        return [candidate.as_vote() for candidate in self.candidates[:count]]


@dataclass(frozen=True)
class Tally:
    pool: Pool
    traces: Sequence[Trace]
    """Every attempt, and then the escalation if there was one."""
    escalation: Trace | None
    grouping: Grouping
    groups: Groups
    """Of every answer that an attempt or a review gave."""
    votes: list[Candidate]
    confidence: float | None

    @property
    def decider(self) -> Trace | None:
        """The escalation, if it gave an answer, which then wins."""
        return self.escalation if self.escalation and self.escalation["answer"] is not None else None

    @property
    def answer(self) -> str | None:
        return self.decider["answer"] if self.decider else self.votes[0].answer if self.votes else None


def gather_pool(recipe: Recipe, kind: AnswerKind, traces: Sequence[Trace], threshold: float | None = None) -> Pool:
    """Step 5: keep the traces that are stable enough, and give each answer the sum of their stabilities."""
    grouping = kind.grouping(answers := answers_of(traces))
    groups = grouping.groups(answers) if recipe.stop.counts_ballots else {}
    stands = how_it_stands(recipe, traces, groups, prose_of(kind))
    # Screening a clear question could leave one confident dissenter to win it.
    is_plain = stands == "clear" and recipe.stop.plain_when_clear
    members = select_pool(traces, threshold := None if is_plain else threshold)
    weighted = not is_plain and any(trace["stability"] is not None for trace in members)
    candidates = _ranked(recipe, grouping, _candidates(members, grouping.groups(answers_of(members)), weighted))
    if (
        stands == "clear"
        and not is_plain
        and candidates
        and groups[candidates[0].answer] != _commonest(answers, groups)
    ):
        stands = "contested"  # screening has overturned the lead, so the reviews are not spared
    escalates = recipe.escalation is not None and _is_disputed(recipe, traces, members, grouping, stands)
    return Pool(recipe, traces, threshold, members, weighted, grouping, candidates, stands, escalates)


def _commonest(answers: Sequence[str], groups: Groups) -> str:
    return Counter(groups[answer] for answer in answers).most_common(1)[0][0]


def tally(
    recipe: Recipe,
    kind: AnswerKind,
    traces: Sequence[Trace],
    threshold: float | None = None,
    reviews: Sequence[Review] = (),
    escalation: Trace | None = None,
) -> Tally:
    """Step 8: each trace of the pool votes for its revised answer, with the stability of the original trace.

    `escalation` is what the stronger model says. It counts only if the question goes to that model.
    """
    pool = gather_pool(recipe, kind, traces, threshold)
    members, grouping = pool.members, pool.grouping
    if escalation := escalation if pool.escalates else None:
        traces = [*traces, escalation]
    if decider := escalation if escalation and escalation["answer"] is not None else None:
        members, grouping = [*members, decider], kind.grouping(answers_of(traces))
    revised = _revised_answers(pool, reviews)
    # The pool's own answers come first, so that a candidate keeps its name.
    groups = grouping.groups([*answers_of(pool.members), *revised.values(), *answers_of(traces)])
    votes = _ranked(recipe, grouping, _candidates(members, groups, pool.weighted, revised))
    if decider:
        votes.sort(key=lambda candidate: decider["attempt"] not in candidate.attempts)
    sure = None
    if votes and (decider or not recipe.is_greedy):
        alike = {answer for answer in groups if groups[answer] == groups[votes[0].answer]}
        if kind.is_whole_reply:  # the group "no call" may hold prose that was never compared
            alike = kind.matching(
                (decider and decider["answer"]) or votes[0].answer, filter(alike.__contains__, groups)
            )
        sure = confidence(recipe.without_repeats(traces), alike)
    return Tally(pool, traces, escalation, grouping, groups, votes, sure)


def confidence(traces: Sequence[Trace], answers: Collection[str]) -> float:
    """How many attempts reached one of `answers` by themselves, by Laplace's rule of succession.

    Attempts outside the pool count too, because a screened pool is nearly always unanimous. So do broken streams that
    were tried again, because a retry that ends is more often a short one.
    """
    agreeing = sum(can_agree(trace) and trace["answer"] in answers for trace in traces)
    return (agreeing + 1) / (sum(map(counts_in_confidence, traces)) + broken_tries(traces) + 2)


def is_decided(pool: Pool, ended: Sequence[Review], running: Collection[int]) -> bool:
    """Whether the winner is known, whatever the reviews of the `running` attempts may say."""
    revised = _revised_answers(pool, ended)
    groups = pool.grouping.groups([*answers_of(pool.members), *revised.values()])
    locked = [trace for trace in pool.members if trace["attempt"] not in running]
    weights = sorted((one.weight for one in _candidates(locked, groups, pool.weighted, revised)), reverse=True)
    if pool.grouping.scores([]) is not None:  # voting field by field, only a majority is sure to win
        weights = weights[:1]
    leader, runner_up, *_ = (*weights, 0.0, 0.0)
    return leader - runner_up - (pool.weight - math.fsum(weights)) > TOLERANCE


def _revised_answers(pool: Pool, reviews: Sequence[Review]) -> dict[int, str]:
    """By attempt, in the pool's order."""
    revised = {review["attempt"]: review["revised_answer"] for review in reviews}
    return {trace["attempt"]: revised[trace["attempt"]] for trace in pool.members if trace["attempt"] in revised}


def _candidates(
    members: Sequence[Trace], groups: Groups, weighted: bool, revised: Mapping[int, str] = {}
) -> list[Candidate]:
    found: dict[str, Candidate] = {}
    for trace in members:
        name = groups[revised.get(trace["attempt"], trace["answer"] or "")]
        candidate = found.get(name) or found.setdefault(name, Candidate(name))
        candidate.attempts.append(trace["attempt"])
        candidate.weights.append((trace["stability"] or 0.0) if weighted else 1.0)
    return list(found.values())


def _ranked(recipe: Recipe, grouping: Grouping, candidates: list[Candidate]) -> list[Candidate]:
    """The best first: by the kind's own scores if it has any, then by weight, count, voter and attempt."""
    if len(candidates) < 2:
        return candidates
    ranked = sorted(candidates, key=cmp_to_key(partial(_compare, len(recipe.voters))))
    if scores := grouping.scores([(one.answer, weight) for one in ranked for weight in one.weights]):
        ranked.sort(key=lambda one: [round(score, 9) for score in scores[one.answer]], reverse=True)
    return ranked


def _compare(voters: int, a: Candidate, b: Candidate) -> int:
    gap = b.weight - a.weight
    if abs(gap) > TOLERANCE:
        return 1 if gap > 0 else -1
    first, second = (min((attempt % voters, attempt) for attempt in one.attempts) for one in (a, b))
    return len(b.attempts) - len(a.attempts) or (-1 if first < second else 1)


def _is_disputed(
    recipe: Recipe, traces: Sequence[Trace], members: Sequence[Trace], grouping: Grouping, stands: Stands
) -> bool:
    """A race of few attempts can end short of its lead although all agree, and that needs no stronger model."""
    if 2 * sum(map(can_agree, members)) <= len(members) or (recipe.is_greedy and len(traces) > 1):
        return True  # guesses and repeats are no agreement
    if stands == "clear":
        return False
    missing = any(trace["answer"] is None and trace["reason"] not in ("settled", "unstable") for trace in traces)
    return missing or len(set(grouping.groups(answers_of(traces)).values())) != 1


def prose_of(kind: AnswerKind) -> IsProse:
    return lambda answer: kind.answer(answer).shape == "prose"


def never_prose(answer: str) -> bool:
    return False


def how_it_stands(recipe: Recipe, traces: Collection[Trace], groups: Groups, is_prose: IsProse = never_prose) -> Stands:
    """The traces alone decide it, so live runs, forks and replays agree. Counting ballots takes `groups`."""
    stop = recipe.stop
    if not stop.counts_ballots:
        return "contested"
    known = [trace["attempt"] for trace in traces if trace["status"] != "cancelled"]
    cancelled = min(recipe.attempts, stop.whole_rounds(max(known, default=-1) + 1)) - len(known)
    # A stream that broke off might have said anything too.
    cancelled += sum(trace["status"] == "failed" and trace["tokens"] > 0 for trace in traces)
    ballots = Counter(trace["answer"] for trace in traces if trace["answer"] is not None)
    now = standing(recipe, len(traces), ballots, groups, cancelled, fruitless(traces, groups, is_prose))
    return "clear" if stop.is_clear(now) else "hopeless" if stop.is_hopeless(now) else "contested"


def standing(
    recipe: Recipe,
    ended: int,
    ballots: Mapping[str, int],
    groups: Groups,
    cancelled: int = 0,
    fruitless: int | None = None,
) -> Standing:
    counts: dict[str, int] = {}
    for answer, count in ballots.items():
        counts[groups[answer]] = counts.get(groups[answer], 0) + count
    leader, runner_up = heapq.nlargest(2, [*counts.values(), 0, 0])
    return Standing(recipe.attempts, recipe.warmup, ended, leader, runner_up, cancelled, fruitless)


def fruitless(traces: Collection[Trace], groups: Groups, is_prose: IsProse) -> int | None:
    """How many attempts gave no answer, or prose that no other shares. None if any attempt gave more than that.

    An answer that the user's check rejected is more: the model can answer, and the next try may pass.
    """
    seen: set[str] = set()
    for trace in traces:
        if trace.get("rejected"):
            return None
        if (answer := trace["answer"]) is not None:
            if not is_prose(answer) or groups[answer] in seen:
                return None
            seen.add(groups[answer])
    return sum(trace["status"] in ("finished", "truncated") for trace in traces)
