"""Steps 5 and 6: pool the stable traces, pick their best-supported answers, and make the packet that reviews see."""

from collections.abc import Sequence

from langgraph.types import Overwrite

from pacer_graph.engine.budget import review_need, share_reviews, usual_length
from pacer_graph.engine.excerpts import last_tokens
from pacer_graph.engine.line_up import described
from pacer_graph.engine.reviews import SHRINK_STEPS, ReviewRound, packet_as_shown, review_messages, wanted_room
from pacer_graph.engine.run import Run
from pacer_graph.method.tally import Pool, gather_pool
from pacer_graph.records import Excerpt, PacketEntry, ReviewPlan, Trace, Vote, digest_of
from pacer_graph.state import State, Update, all_traces, checked_edit


async def select_top_n(state: State, run: Run) -> Update:
    """An answer's support is the sum of the stabilities of the pool's traces that give it. The top few go on."""
    pool = await _pool(state, run)
    return {"top_answers": pool.top(run.settings.candidates), "escalating": pool.escalates}


async def assemble_packet(state: State, run: Run) -> Update:
    """Each top answer, with its support and the end of its most stable trace. No token is generated for it."""
    pool = await _pool(state, run)
    if run.settings.candidates == state["settings"]["candidates"]:
        top = checked_edit(state["top_answers"], "top_answers", Vote)
    else:
        top = pool.top(run.settings.candidates)  # a fork from here asks for another number
    reviewed = pool.members if _wants_review(run, pool) else []
    if reviewed and (reviewer := run.reviewer) and reviewer.name not in run.line_up["servers"]:
        run.learn(reviewer.name, await described(reviewer.model, reviewer.options, is_needed=False))
    packet, plan = await _fitted(run, pool, top if run.recipe.steps.shows_packet else [], reviewed)

    packet = state["packet"] or packet  # a run that is reviewed again keeps its own, which a person may have edited
    text = packet_as_shown(run, packet, pool.weight)
    plan["shown_digest"] = digest_of(text)

    run.review_round = ReviewRound(plan, pool)
    if packet:
        run.emit({"type": "pacer.packet", "packet": packet})
    if plan["attempts"]:
        first = run.reviewer_of(plan["attempts"][0])
        await first.model.wait_for_turn("review", first.options)
        run.emit({"type": "pacer.phase", "phase": "review", "total": len(plan["attempts"])})
    return {
        "top_answers": top,
        "packet": packet,
        "packet_text": text,
        "review_plan": plan,
        "reviews": Overwrite([]),
    }


async def _pool(state: State, run: Run) -> Pool:
    return await run.count(gather_pool, run.recipe, run.kind, all_traces(state), state["threshold"])


def _wants_review(run: Run, pool: Pool) -> bool:
    """The paper reviews every question. The adaptive preset spares those on which a review could change nothing."""
    settings = run.settings
    if not run.recipe.steps.reviews or run.escalation or pool.stands == "hopeless":
        return False
    if len(pool.candidates) == 1 and not settings.review_unanimous:
        return False
    # The packet would hold no reasoning, or the model cannot say which reviews agree.
    is_in_vain = all(trace.get("bare") for trace in pool.members) or run.judge.warning() is not None
    return settings.review_settled or not (pool.stands == "clear" or (is_in_vain and not run.reviewer))


async def _fitted(
    run: Run, pool: Pool, top: Sequence[Vote], wanted: Sequence[Trace]
) -> tuple[list[PacketEntry], ReviewPlan]:
    """The packet and the plan of the reviews, within the token budget and the context of every reviewer."""
    settings, reviewed, limit = run.settings, wanted, run.settings.review_tokens
    if run.budget is not None and wanted:
        left = run.budget - sum(trace["tokens"] for trace in pool.traces)
        count, limit = share_reviews(left, len(wanted), review_need(limit, usual_length(pool.traces)), limit)
        reviewed = wanted[:count]
    shown = [(vote, await _best_excerpt(run, pool, vote["answer"])) for vote in top]
    reviewers = filter(lambda one: one.context_length, (run.reviewer_of(trace["attempt"]) for trace in reviewed))
    tightest = min(reviewers, key=lambda one: one.context_length or 0, default=None)
    for scale in SHRINK_STEPS:
        rationale_tokens = int(settings.rationale_tokens * scale)
        solution_tokens = int(settings.solution_tokens * scale)
        packet: list[PacketEntry] = [{**vote, "rationale": last_tokens(end, rationale_tokens)} for vote, end in shown]
        if tightest is None:
            break
        longest = max((last_tokens(trace["excerpt"], solution_tokens) for trace in reviewed), key=len)
        messages = review_messages(run, reviewed[0]["answer"] or "", longest, packet, pool.weight)
        if (await run.room_after(tightest, messages, limit)).tokens >= wanted_room(tightest, limit):
            break
    return packet, {
        "attempts": sorted(trace["attempt"] for trace in reviewed),
        "solution_tokens": solution_tokens,
        "review_tokens": limit,
        "pool_weight": pool.weight,
        "shrunk": scale < 1,
        "unaffordable": len(wanted) - len(reviewed),
    }


async def _best_excerpt(run: Run, pool: Pool, answer: str) -> Excerpt | None:
    """The end of the answer's most stable trace. An answer that a person added may have none."""
    names = [candidate.answer for candidate in pool.candidates]
    alike = {answer} if answer in names else await run.count(run.kind.matching, answer, names)
    best = (pool.traces[candidate.attempts[0]] for candidate in pool.candidates if candidate.answer in alike)
    return next((trace["excerpt"] for trace in best), None)
