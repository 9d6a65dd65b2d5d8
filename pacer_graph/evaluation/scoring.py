"""One problem under every variant, reduced to the few numbers that the summary needs."""

import asyncio
import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pacer_graph.engine.outcome import Outcome
from pacer_graph.engine.run import Run
from pacer_graph.evaluation.attempts import StoredAttempts
from pacer_graph.evaluation.revote import review_and_vote
from pacer_graph.evaluation.statistics import auroc
from pacer_graph.evaluation.variants import Variant
from pacer_graph.method.auto import auto_window, median_length, under_window
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import Replayed, replay
from pacer_graph.method.threshold import passes
from pacer_graph.method.vote import Groups
from pacer_graph.records import ModelUsage, Report, ReportWarning, Trace, TraceReport
from pacer_graph.runtime.background import together

IsRight = Callable[[str | None], bool]


class Score(NamedTuple):
    """One replayed run."""

    answer: str | None
    right: bool
    confidence: float | None
    tokens: int
    review_tokens: int
    ticks: int
    """How long it took, in tokens of one stream."""
    threshold: float | None
    pool: int
    margin: float | None
    moves: Counter[tuple[bool, bool]]
    """Traces whose review came back, by whether they were right before and after."""
    review_statuses: Counter[str]
    warnings: list[ReportWarning]
    models: dict[str, ModelUsage]


@dataclass(frozen=True)
class ProblemScores:
    scores: list[list[Score]]
    """For each variant, one for each draw."""
    majorities: np.ndarray
    """The mean accuracy and tokens of a plain majority of the first 1, 2, ... attempts."""
    traces: Counter[str]
    auroc: float | None


class Detail(NamedTuple):
    """What a problem's page shows. It is too large to keep for all problems."""

    traces: list[Trace]
    right: set[str]
    text_of: Callable[[int], str]
    order: list[int]
    outcomes: list[Outcome]
    """Of the first draw, one for each variant."""


async def score_problem(
    run: Run, gold: str, stored: StoredAttempts, orders: Sequence[list[int]], variants: Sequence[Variant]
) -> tuple[ProblemScores, Detail]:
    size = max(map(max, orders)) + 1
    whole = _scored_as_set(run, [known.trace for known in stored.whole(run.settings.confidence_measure, size)])
    groups, right = await grade(run, gold, whole)
    outcomes: dict[int, Outcome] = {}

    def replayed(variant: Variant, order: list[int]) -> Replayed:
        pool = stored.whole(variant.settings.confidence_measure, size)
        escalates = run.line_up["escalates"] and variant.recipe.steps.reviews
        recipe = Recipe.of(variant.settings, {**run.line_up, "escalates": escalates})
        sampled = replay([pool[n] for n in order], recipe, groups, run.kind.is_prose)
        for trace in sampled.traces if variant.recipe.steps.reviews else ():
            if passes(trace, sampled.threshold):
                trace["excerpt"] = stored.excerpt(order[trace["attempt"]])
        return sampled

    async def score(index: int, variant: Variant) -> list[Score]:
        # Reviews are seeded by the pool's size, so that budgets share the ones that they have in common.
        settings = variant.settings.model_copy(update={"attempts": run.settings.attempts})
        # A kind may fit itself to the attempts that it is shown, and each variant shows it others.
        own, scores = replace(run, settings=settings, kind=copy.copy(run.kind)), []
        if not variant.recipe.steps.reviews:  # an escalation takes the place of reviews, so the baselines have none
            own = replace(own, escalation=None)
        for order in orders:
            sampled = await asyncio.to_thread(replayed, variant, order)
            outcome = await review_and_vote(own, sampled.traces, sampled.threshold, as_live=True)
            outcomes.setdefault(index, _for_the_page(outcome))
            revised = [trace["revised_answer"] for trace in outcome.report["traces"]]
            right.update(await run.kind.matching(gold, {outcome.answer, *revised} - groups.keys()))
            scores.append(_score(outcome.answer, outcome.report, sampled.ticks, right.__contains__))
        return scores

    scores = await together(score(index, variant) for index, variant in enumerate(variants))
    found = await asyncio.to_thread(_with_baseline, scores, whole, orders, groups, right.__contains__)
    return found, Detail(whole, right, stored.text, orders[0], [outcomes[index] for index in range(len(variants))])


async def grade(run: Run, gold: str, traces: Sequence[Trace]) -> tuple[Groups, set[str]]:
    """The groups of a pool's answers, and those answers that are right."""
    answers = [trace["answer"] for trace in traces if trace["answer"] is not None]
    await run.kind.fit(answers)
    groups = await run.kind.group(answers)
    return groups, await run.kind.matching(gold, groups)


def _for_the_page(outcome: Outcome) -> Outcome:
    """A page links each trace of the pool to a stored one, which an escalation is not."""
    traces: list[TraceReport] = [
        {**trace, "in_pool": trace["in_pool"] and trace["phase"] != "escalation"} for trace in outcome.report["traces"]
    ]
    return outcome._replace(report={**outcome.report, "traces": traces})


def _scored_as_set(run: Run, traces: list[Trace]) -> list[Trace]:
    window = run.recipe.window or auto_window(median_length({**trace, "phase": "warmup"} for trace in traces))
    return [under_window(trace, window) for trace in traces]


def _score(answer: str | None, report: Report, sampling_ticks: int, is_right: IsRight) -> Score:
    reviews = [(trace, trace["review"]) for trace in report["traces"] if trace["review"]]
    ended = [(trace, review) for trace, review in reviews if review["status"] != "cancelled"]
    escalated = sum(trace["tokens"] for trace in report["traces"] if trace["phase"] == "escalation")
    return Score(
        answer,
        is_right(answer),
        report["confidence"],
        report["tokens"]["total"],
        report["tokens"]["review"],
        sampling_ticks + escalated + max((review["tokens"] for _, review in reviews), default=0),
        report["threshold"],
        sum(trace["in_pool"] for trace in report["traces"]),
        report["margin"],
        Counter(
            (is_right(trace["answer"]), is_right(trace["revised_answer"]))
            for trace, review in ended
            if review["status"] != "failed"
        ),
        Counter(review["status"] for _, review in ended),
        report["warnings"],
        report["models"],
    )


def verdict_on(trace: Trace, is_right: IsRight) -> str:
    if trace["status"] != "finished":
        return trace["status"]
    if trace["answer"] is None:
        return "no_answer"
    return "right" if is_right(trace["answer"]) else "wrong"


def majorities(traces: Sequence[Trace], groups: Groups, is_right: IsRight) -> np.ndarray:
    """For a plain majority of the first 1, 2, ... traces: whether it is right, its tokens, and its longest trace."""
    standings: dict[str, tuple[int, int]] = {}
    leader, right = None, []
    for number, trace in enumerate(traces):
        if trace["answer"] is not None:
            name = groups[trace["answer"]]
            count, earliness = standings.get(name, (0, -number))
            standings[name] = count + 1, earliness
            leader = max(leader or name, name, key=standings.__getitem__)
        right.append(is_right(leader))
    lengths = [trace["tokens"] for trace in traces]
    return np.column_stack([right, np.cumsum(lengths), np.maximum.accumulate(lengths)])


def _with_baseline(
    scores: list[list[Score]], traces: list[Trace], orders: Sequence[list[int]], groups: Groups, is_right: IsRight
) -> ProblemScores:
    scored = [
        (t["stability"], is_right(t["answer"]))
        for t in traces
        if t["answer"] is not None and t["stability"] is not None
    ]
    return ProblemScores(
        scores,
        np.mean([majorities([traces[n] for n in order], groups, is_right) for order in orders], axis=0),
        Counter(verdict_on(trace, is_right) for trace in traces),
        auroc([score for score, right in scored if right], [score for score, right in scored if not right]),
    )
