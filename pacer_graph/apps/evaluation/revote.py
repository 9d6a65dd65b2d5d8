"""Packet, reviews and vote in one call, for traces that were sampled earlier."""

from collections.abc import Sequence

from pacer_graph.background import together
from pacer_graph.engine.outcome import Outcome, conclude
from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.review_plan import plan_reviews
from pacer_graph.engine.review_round import replay_round
from pacer_graph.engine.reviewing import review_trace
from pacer_graph.engine.run import Run
from pacer_graph.records import Trace


async def review_and_vote(
    run: Run, traces: Sequence[Trace], threshold: float | None, *, as_live: bool = False
) -> Outcome:
    """Every review runs to its end. With `as_live`, those that a live run would have cancelled count as cancelled."""
    pool = await gather_pool(run, traces, threshold)
    packet, plan = await plan_reviews(run, pool, pool.top(run.settings.candidates))
    reviews = await together(review_trace(run, traces, attempt, packet, plan) for attempt in plan["attempts"])
    if as_live and pool.cuts_reviews:
        reviews = await replay_round(run, pool, plan, reviews)
    return await conclude(run, pool, packet, plan, reviews)
