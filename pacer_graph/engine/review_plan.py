"""Assembling the packet, and deciding who is reviewed with how many tokens."""

from collections.abc import Sequence

from pacer_graph.engine.context import room_after
from pacer_graph.engine.excerpts import last_tokens
from pacer_graph.engine.review_prompt import review_messages
from pacer_graph.engine.run import Run
from pacer_graph.engine.tallies import Tallies
from pacer_graph.method.budget import review_need, share_reviews, usual_length
from pacer_graph.method.packet import build_packet
from pacer_graph.report import PacketEntry
from pacer_graph.state import ReviewPlan, Trace

SHRINK_STEPS = (1.0, 0.75, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.0)


def wanted_room(run: Run, review_tokens: int) -> int:
    """Excerpts give way until a review has its limit, or else a third of the context."""
    context = run.server["context_length"]
    return review_tokens if context is None else min(review_tokens, context // 3)


async def plan_reviews(run: Run, tallies: Tallies) -> tuple[list[PacketEntry], ReviewPlan]:
    settings = run.settings
    reviewed, limit = _who_and_limit(run, tallies)
    excerpts = {trace["attempt"]: trace["excerpt"] for trace in tallies.pool}
    top = tallies.candidates[: settings.candidates] if settings.method == "pacer" else []
    for scale in SHRINK_STEPS:
        rationale_tokens, solution_tokens = (
            int(settings.rationale_tokens * scale),
            int(settings.solution_tokens * scale),
        )
        packet = build_packet(top, lambda attempt: last_tokens(excerpts[attempt], rationale_tokens))  # noqa: B023
        if not reviewed or run.server["context_length"] is None:
            break
        longest = max((last_tokens(trace["excerpt"], solution_tokens) for trace in reviewed), key=len)
        messages = review_messages(run, reviewed[0]["answer"] or "", longest, packet, tallies.weight)
        if (await room_after(run, messages, limit)).tokens >= wanted_room(run, limit):
            break
    return packet, {
        "attempts": sorted(trace["attempt"] for trace in reviewed),
        "solution_tokens": solution_tokens,
        "review_tokens": limit,
        "pool_weight": tallies.weight,
        "shrunk": scale < 1,
    }


def _who_and_limit(run: Run, tallies: Tallies) -> tuple[Sequence[Trace], int]:
    settings, pool = run.settings, tallies.pool
    if not tallies.wants_review(settings):
        return [], settings.review_tokens
    if settings.token_budget is None:
        return pool, settings.review_tokens
    left = settings.token_budget - sum(trace["tokens"] for trace in tallies.traces)
    need = review_need(settings.review_tokens, usual_length(tallies.traces))
    count, limit = share_reviews(left, len(pool), need, settings.review_tokens)
    return pool[:count], limit
