"""The pool of a sampled question, which is the traces that passed screening, and their votes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pacer_graph.engine.run import Run
from pacer_graph.method.threshold import select_pool
from pacer_graph.method.verdict import verdict
from pacer_graph.method.vote import Candidate, Groups, tally
from pacer_graph.records import Review, Trace, Vote, can_agree


@dataclass(frozen=True)
class Pool:
    traces: Sequence[Trace]
    """Every attempt, in order, whether it is in the pool or not."""
    threshold: float | None
    members: list[Trace]
    """From the most stable to the least."""
    weighted: bool
    candidates: list[Candidate]
    """The votes before review, best first."""
    clear: bool
    hopeless: bool
    """The stopping rule's verdict. A question that is neither is contested."""
    plain: bool
    """Whether the question was so clear that every ballot is in the pool, with one vote."""
    wants_review: bool
    cuts_reviews: bool

    @property
    def weight(self) -> float:
        return math.fsum(candidate.weight for candidate in self.candidates)

    def top(self, count: int) -> list[Vote]:
        return [candidate.as_vote() for candidate in self.candidates[:count]]


async def gather_pool(run: Run, traces: Sequence[Trace], threshold: float | None) -> Pool:
    recipe, answers = run.recipe, answers_of(traces)
    await run.kind.fit(answers)
    groups = await run.kind.group(answers) if recipe.stop.counts_ballots else {}
    found = verdict(recipe, traces, groups, run.kind.is_prose)
    clear, hopeless = found == "clear", found == "hopeless"
    plain = clear and recipe.stop.plain_when_clear
    threshold = None if plain else threshold
    members = select_pool(traces, threshold)
    weighted = not plain and any(trace["stability"] is not None for trace in members)
    candidates = ranked(run, members, await run.kind.group(answers_of(members)), weighted=weighted)
    # Reviews cannot help if the packet would hold no reasoning, or if the model cannot say which of them agree.
    in_vain = all(trace.get("bare") for trace in members) or run.judge.warning() is not None
    is_spared = in_vain and not (recipe.review_settled or run.reviewer)
    wants_review = not (hopeless or is_spared or run.escalation) and recipe.wants_review(len(candidates), clear=clear)
    cuts_reviews = recipe.stop.cuts_reviews and not clear
    return Pool(traces, threshold, members, weighted, candidates, clear, hopeless, plain, wants_review, cuts_reviews)


async def is_contested(run: Run, pool: Pool) -> bool:
    """Whether the question is not clear, and some attempt gave another answer or none.

    A race of few attempts can end short of its lead although all agree, and that needs no stronger model.
    """
    if 2 * sum(map(can_agree, pool.members)) <= len(pool.members) or (run.is_greedy and len(pool.traces) > 1):
        return True  # guesses and repeats are no agreement
    if pool.clear:
        return False
    missing = any(trace["answer"] is None and trace["reason"] not in ("settled", "unstable") for trace in pool.traces)
    return missing or len(set((await run.kind.group(answers_of(pool.traces))).values())) != 1


def ranked(
    run: Run, members: Sequence[Trace], groups: Groups, *, weighted: bool, revised: Mapping[int, str] | None = None
) -> list[Candidate]:
    """The candidates, best first: by weight, or by their kind's own scores and then by weight."""
    candidates = tally(members, groups, weighted=weighted, revised=revised, voters=len(run.voters))
    scores = run.kind.scores([(candidate.answer, weight) for candidate in candidates for weight in candidate.weights])
    if scores:
        candidates.sort(key=lambda candidate: [round(score, 9) for score in scores[candidate.answer]], reverse=True)
    return candidates


async def groups_after(run: Run, pool: Pool, reviews: Sequence[Review], others: Sequence[Trace] = ()) -> Groups:
    """Group the revised answers, and those of `others`. The pool's own come first, so a candidate keeps its name."""
    revised = revised_answers(reviews)
    in_pool_order = (revised[trace["attempt"]] for trace in pool.members if trace["attempt"] in revised)
    return await run.kind.group([*answers_of(pool.members), *in_pool_order, *answers_of(others)])


def revised_answers(reviews: Sequence[Review]) -> dict[int, str]:
    return {review["attempt"]: review["revised_answer"] for review in reviews}


def answers_of(traces: Sequence[Trace]) -> list[str]:
    return [trace["answer"] for trace in traces if trace["answer"] is not None]
