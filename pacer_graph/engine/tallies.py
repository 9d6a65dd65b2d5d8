"""The pool of a sampled question, and its votes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pacer_graph.engine.run import Run, off_loop
from pacer_graph.method.threshold import select_pool
from pacer_graph.method.vote import Candidate, tally
from pacer_graph.settings import Settings, has_review
from pacer_graph.state import Review, Trace


@dataclass(frozen=True)
class Tallies:
    traces: Sequence[Trace]
    threshold: float | None
    pool: list[Trace]
    candidates: list[Candidate]
    """Before review."""

    @property
    def weight(self) -> float:
        return math.fsum(candidate.weight for candidate in self.candidates)

    def wants_review(self, settings: Settings) -> bool:
        return has_review(settings) and (settings.review_unanimous or len(self.candidates) != 1)


async def count_votes(run: Run, traces: Sequence[Trace], threshold: float | None) -> Tallies:
    pool = select_pool(traces, threshold)
    return Tallies(traces, threshold, pool, await revised_votes(run, pool, []))


async def revised_votes(run: Run, pool: Sequence[Trace], reviews: Sequence[Review]) -> list[Candidate]:
    revised = {review["attempt"]: review["revised_answer"] for review in reviews}
    return await off_loop(tally, pool, run.judge.same, weighted=run.settings.method != "majority", revised=revised)
