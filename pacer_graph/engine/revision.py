"""Packet, reviews and vote in one call, for traces that were sampled earlier."""

import asyncio
from collections.abc import Coroutine, Iterable, Sequence
from typing import Any, TypeVar

from pacer_graph.engine.outcome import Outcome, conclude
from pacer_graph.engine.review import Ask, ask_server, review_trace
from pacer_graph.engine.review_plan import plan_reviews
from pacer_graph.engine.run import Run
from pacer_graph.engine.tallies import count_votes
from pacer_graph.state import Trace

T = TypeVar("T")


async def revise(run: Run, traces: Sequence[Trace], threshold: float | None, ask: Ask = ask_server) -> Outcome:
    tallies = await count_votes(run, traces, threshold)
    packet, plan = await plan_reviews(run, tallies)
    reviews = await together(review_trace(run, traces[attempt], packet, plan, ask) for attempt in plan["attempts"])
    return await conclude(run, tallies, packet, plan, reviews)


async def together(work: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """As gather, but the first error cancels the rest."""
    tasks = [asyncio.create_task(job) for job in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
