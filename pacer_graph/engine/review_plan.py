"""What the reviews will see, who gets one, and with how many tokens."""

from collections.abc import Sequence

from langchain_core.messages import BaseMessage

from pacer_graph.answers.judge import clipped
from pacer_graph.engine.context import room_after
from pacer_graph.engine.excerpts import last_tokens
from pacer_graph.engine.pool import Pool
from pacer_graph.engine.run import Participant, Run
from pacer_graph.method.budget import review_need, share_reviews, usual_length
from pacer_graph.prompts import packet_text
from pacer_graph.prompts.templates import fill, placeholders
from pacer_graph.prompts.turns import with_turn
from pacer_graph.records import Excerpt, PacketEntry, ReviewPlan, Trace, Vote

SHRINK_STEPS = (1.0, 0.75, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.0)
NO_REVIEWS: ReviewPlan = {"attempts": [], "solution_tokens": 0, "review_tokens": 0, "pool_weight": 0, "shrunk": False}
_HIDDEN = "(not shown)"


def wanted_room(reviewer: Participant, review_tokens: int) -> int:
    """Excerpts give way until a review has its limit, or else a third of the context."""
    context = reviewer.context_length
    return review_tokens if context is None else min(review_tokens, context // 3)


async def plan_reviews(run: Run, pool: Pool, top: Sequence[Vote]) -> tuple[list[PacketEntry], ReviewPlan]:
    """The packet of the answers in `top`, and the plan. Excerpts are shortened until a review fits the context."""
    settings = run.settings
    reviewed, limit = _who_and_limit(run, pool)
    shown = [(vote, await _best_excerpt(run, pool, vote["answer"])) for vote in top if run.recipe.steps.shows_packet]
    reviewers = [run.reviewer_of(trace["attempt"]) for trace in reviewed]
    tightest = min(
        (one for one in reviewers if one.context_length), key=lambda one: one.context_length or 0, default=None
    )
    for scale in SHRINK_STEPS:
        rationale_tokens, solution_tokens = (
            int(settings.rationale_tokens * scale),
            int(settings.solution_tokens * scale),
        )
        packet: list[PacketEntry] = [{**vote, "rationale": last_tokens(end, rationale_tokens)} for vote, end in shown]
        if tightest is None:
            break
        longest = max((last_tokens(trace["excerpt"], solution_tokens) for trace in reviewed), key=len)
        messages = review_messages(run, reviewed[0]["answer"] or "", longest, packet, pool.weight)
        if (await room_after(run, tightest, messages, limit)).tokens >= wanted_room(tightest, limit):
            break
    return packet, {
        "attempts": sorted(trace["attempt"] for trace in reviewed),
        "solution_tokens": solution_tokens,
        "review_tokens": limit,
        "pool_weight": pool.weight,
        "shrunk": scale < 1,
    }


async def _best_excerpt(run: Run, pool: Pool, answer: str) -> Excerpt | None:
    """The end of the answer's most stable trace. An answer that a person added may have none."""
    names = [candidate.answer for candidate in pool.candidates]
    alike = {answer} if answer in names else await run.kind.matching(answer, names)
    best = (pool.traces[candidate.attempts[0]] for candidate in pool.candidates if candidate.answer in alike)
    return next((trace["excerpt"] for trace in best), None)


def _who_and_limit(run: Run, pool: Pool) -> tuple[Sequence[Trace], int]:
    settings = run.settings
    if not pool.wants_review:
        return [], settings.review_tokens
    if run.budget is None:
        return pool.members, settings.review_tokens
    left = run.budget - sum(trace["tokens"] for trace in pool.traces)
    need = review_need(settings.review_tokens, usual_length(pool.traces))
    count, limit = share_reviews(left, len(pool.members), need, settings.review_tokens)
    return pool.members[:count], limit


def review_messages(
    run: Run, answer: str, solution: str, packet: Sequence[PacketEntry], pool_weight: float
) -> list[BaseMessage]:
    template, most = run.wording.review, run.kind.longest_shown
    packet = [{**entry, "answer": clipped(entry["answer"], most)} for entry in packet]
    values = {
        "question": run.problem["question"],
        "solution": solution,
        "answer": clipped(answer, most),
        "format": run.wording.review_format,
        "packet": packet_text.with_support(packet, pool_weight) or _HIDDEN,
        "candidates": packet_text.without_support(packet) or _HIDDEN,
    }
    prompt = fill(template, values)
    if "question" in placeholders(template):
        return run.conversation.with_prompt(prompt)
    return with_turn(run.attempt_messages, prompt)


def packet_as_shown(run: Run, packet: Sequence[PacketEntry], pool_weight: float) -> str:
    used = placeholders(run.wording.review)
    if "packet" in used:
        return packet_text.with_support(packet, pool_weight)
    return packet_text.without_support(packet) if "candidates" in used else ""
