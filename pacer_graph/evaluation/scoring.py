"""One problem under every variant, reduced to the few numbers that the summary needs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from pacer_graph.engine.review import Ask
from pacer_graph.engine.revision import revise, together
from pacer_graph.engine.run import Run, off_loop
from pacer_graph.evaluation.pool import Pool
from pacer_graph.evaluation.replay import Scanned, replay
from pacer_graph.evaluation.statistics import auroc
from pacer_graph.evaluation.variants import Variant
from pacer_graph.method.threshold import passes
from pacer_graph.method.vote import Same, tally
from pacer_graph.report import Report
from pacer_graph.settings import has_review
from pacer_graph.state import Trace

IsRight = Callable[[str | None], bool]


class Score(NamedTuple):
    answer: str | None
    right: bool
    tokens: int
    review_tokens: int
    threshold: float | None
    pool: int
    margin: float | None
    moves: Counter[tuple[bool, bool]]
    """Reviewed traces, by whether they were right before and after."""
    review_statuses: Counter[str]


@dataclass(frozen=True)
class ProblemScores:
    scores: list[Score]
    """One for each variant."""
    majority_right: list[bool]
    majority_tokens: list[int]
    """A plain majority of the first 1, 2, ... attempts."""
    traces: Counter[str]
    auroc: float | None


async def score_problem(
    run: Run, gold: str, pool: Pool, scanned: Sequence[Scanned], variants: Sequence[Variant], ask: Ask
) -> ProblemScores:
    same = cache(run.judge.same)

    def is_right(answer: str | None) -> bool:
        return answer is not None and same(gold, answer)

    def replayed(variant: Variant) -> tuple[list[Trace], float | None]:
        traces, threshold = replay(scanned, variant.settings, same)
        for trace in traces if has_review(variant.settings) else ():
            if passes(trace, threshold):
                trace["excerpt"] = pool.excerpt(trace["attempt"])
        return traces, threshold

    async def score(variant: Variant) -> Score:
        # Reviews are seeded by the pool's size, so that budgets share the ones that they have in common.
        settings = variant.settings.model_copy(update={"attempts": run.settings.attempts})
        outcome = await revise(replace(run, settings=settings), *await off_loop(replayed, variant), ask)
        return await off_loop(_score, outcome.answer, outcome.report, is_right)

    scores = await together(map(score, variants))
    return await off_loop(_with_baseline, scores, [known.trace for known in scanned], same, is_right)


def _score(answer: str | None, report: Report, is_right: IsRight) -> Score:
    reviewed = [(trace, trace["review"]) for trace in report["traces"] if trace["review"]]
    return Score(
        answer,
        is_right(answer),
        report["tokens"]["total"],
        report["tokens"]["review"],
        report["threshold"],
        sum(trace["in_pool"] for trace in report["traces"]),
        report["margin"],
        Counter((is_right(trace["answer"]), is_right(trace["revised_answer"])) for trace, _ in reviewed),
        Counter(review["status"] for _, review in reviewed),
    )


def _kind(trace: Trace, is_right: IsRight) -> str:
    if trace["status"] != "finished":
        return trace["status"]
    if trace["answer"] is None:
        return "no_answer"
    return "right" if is_right(trace["answer"]) else "wrong"


def _with_baseline(scores: list[Score], traces: list[Trace], same: Same, is_right: IsRight) -> ProblemScores:
    leaders = (tally(traces[:count], same, weighted=False)[:1] for count in range(1, len(traces) + 1))
    scored = [
        (t["stability"], is_right(t["answer"]))
        for t in traces
        if t["answer"] is not None and t["stability"] is not None
    ]
    return ProblemScores(
        scores,
        [bool(leader) and is_right(leader[0].answer) for leader in leaders],
        list(accumulate(trace["tokens"] for trace in traces)),
        Counter(_kind(trace, is_right) for trace in traces),
        auroc([score for score, right in scored if right], [score for score, right in scored if not right]),
    )
