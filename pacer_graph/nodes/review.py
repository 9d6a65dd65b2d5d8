"""Step 7: every trace of the pool sees the packet, and may revise its answer once. Or a stronger model decides."""

import asyncio
from collections.abc import Sequence

from langgraph.types import Send

from pacer_graph.answers.kind import Answer
from pacer_graph.engine.reviews import ask_for_review, read_review
from pacer_graph.engine.run import Run
from pacer_graph.engine.voters import ask_escalation
from pacer_graph.errors import InputError
from pacer_graph.records import PacketEntry, Review, Trace, answers_of, digest_of
from pacer_graph.state import State, Update, all_traces, checked_edit


class ReviewTask(State):
    attempt: int


def to_reviews(state: State) -> list[Send] | str:
    # An empty list would end the graph before the vote.
    return [Send("review", {"attempt": attempt}) for attempt in state["review_plan"]["attempts"]] or "vote"


async def review(state: ReviewTask, run: Run) -> Update:
    """The trace keeps its answer, unless the review ends by itself and states another that passes the user's check."""
    traces, packet = all_traces(state), checked_edit(state["packet"], "packet", PacketEntry)
    if state["review_plan"].get("shown_digest") not in (None, digest_of(state["packet_text"])):
        raise InputError("packet_text only shows the packet. Fork from before it was edited, and edit packet.")
    trace = traces[state["attempt"]]
    before = trace["answer"] or ""
    completion, tokens, cut_at = await ask_for_review(run, trace, packet, state["review_plan"])
    stated, write_up, why_unread = await asyncio.to_thread(read_review, run, completion)

    done: Review = {
        "attempt": trace["attempt"],
        "answer": before,
        "revised_answer": before,
        "changed": False,
        "status": completion.status,
        "reason": "settled" if completion.status == "cancelled" else completion.reason,
        "text": write_up,
        "tokens": tokens,
        "prompt_tokens": completion.prompt_tokens * completion.requests,
        "model": run.reviewer_of(trace["attempt"]).name,
        "cached_tokens": completion.cached_tokens,
        "cache_write_tokens": completion.cache_write_tokens,
    }
    if why_unread:
        done.update({"reason": why_unread, "cause": "extract_failed"})
    elif stated is not None and bool(await run.count(_may_move, run, before, stated, traces, packet)):
        if rejection := await run.checker.why_rejected(stated):
            done.update({"reason": rejection, "cause": "rejected", "rejected": stated.text})
        elif not await run.count(run.kind.matching, before, [stated.text]):
            done.update({"revised_answer": stated.text, "changed": True})
    if cut_at:
        done["cut_at"] = cut_at
    if verdicts := run.judge.take_fresh():
        done["verdicts"] = verdicts

    assert run.review_round
    await run.review_round.take(run, [done])
    run.emit(
        {
            "type": "pacer.review_ended",
            "attempt": done["attempt"],
            "status": done["status"],
            "tokens": done["tokens"],
            "answer": done["answer"],
            "revised_answer": done["revised_answer"],
            "changed": done["changed"],
        }
    )
    return {"reviews": [done]}


def _may_move(run: Run, before: str, stated: Answer, traces: Sequence[Trace], packet: Sequence[PacketEntry]) -> bool:
    """Where there are tools, a review chooses among what was proposed.

    A model can take the review prompt for a new request, and repeat a write. And its words may only describe the
    calls, so they withdraw them only by agreeing with a candidate that makes none.
    """
    kind = run.kind
    if stated.calls:
        return bool(kind.matching(stated.text, answers_of(traces)))
    if not kind.answer(before).calls:
        return True
    return bool(kind.matching(stated.text, [one["answer"] for one in packet if not kind.answer(one["answer"]).calls]))


def after_selection(state: State) -> str:
    return "escalate" if state["escalating"] else "assemble_packet"


async def escalate(state: State, run: Run) -> Update:
    """A contested question goes to the stronger model in place of the reviews, as it was asked and with no packet."""
    return {"escalation": await ask_escalation(run, all_traces(state))}
