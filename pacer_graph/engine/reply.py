"""The one reply that a run gives back for its winning answer."""

import asyncio
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pacer_graph.engine.context import room_after
from pacer_graph.engine.excerpts import write_up
from pacer_graph.engine.pool import Pool
from pacer_graph.engine.run import Participant, Run
from pacer_graph.engine.traces import whole_reply
from pacer_graph.errors import ExtractFailed
from pacer_graph.method.vote import Candidate, Groups
from pacer_graph.models.messages import reply_message, without_thinking
from pacer_graph.prompts.turns import with_request
from pacer_graph.records import Completion, Review, ToolCall, Trace, Verdict

_SAY_IT_AFRESH = (
    "You have already worked this out, and these are your notes:\n\n{notes}\n\nNow write your reply to the request "
    "above, with the same conclusion. The reader has not seen the notes, so do not mention them, other attempts, "
    "candidates or a review."
)


class FinalReply(NamedTuple):
    answer: str
    text: str
    tool_calls: Sequence[ToolCall] = ()
    message: Mapping[str, Any] = {}
    rewrite: Completion | None = None
    """The request for a clean reply, if one was made."""
    is_winner: bool = True
    verdicts: Sequence[Verdict] = ()
    """What it took to check that reply."""


async def final_reply(
    run: Run, pool: Pool, winner: Candidate, groups: Groups, reviews: Mapping[int, Review]
) -> FinalReply:
    if not run.keeps_replies:
        return FinalReply(winner.answer, _best_write_up(pool, winner, reviews))
    if own := _attempts_own(run, pool, winner.answer, groups):
        return _as_asked(run, own)
    bare, notes = run.kind.bare_reply(winner.answer), _best_write_up(pool, winner, reviews)
    if not run.stands_in:
        return FinalReply(winner.answer, *bare) if bare else FinalReply(winner.answer, notes)
    said, answer = await _rewrite(
        run, run.reviewer_of(winner.attempts[0]), pool, reviews, winner.answer if bare else notes
    )
    if answer and await run.checker.why_rejected(run.kind, answer, said):
        answer = None
    agrees = bool(answer and await run.kind.matching(winner.answer, [answer]))
    verdicts = run.judge.spent_on([answer or ""])
    if answer and agrees:
        answer = answer if run.kind.is_whole_reply else winner.answer
        reply = FinalReply(
            answer, whole_reply(said.text), said.tool_calls, without_thinking(said.message), said, verdicts=verdicts
        )
        return _as_asked(run, reply)
    if bare:
        return FinalReply(winner.answer, *bare, rewrite=said)
    earlier = _attempts_own(run, pool, groups[pool.candidates[0].answer], groups)
    assert earlier  # every candidate before review is some attempt's answer
    return _as_asked(run, earlier)._replace(rewrite=said, is_winner=False, verdicts=verdicts)


def reply_of_trace(run: Run, trace: Trace) -> FinalReply:
    """For a trace that has an answer and its text."""
    assert trace["answer"] is not None and trace["excerpt"]
    if run.keeps_replies:
        return _as_asked(run, _reply_in(trace, trace["answer"]))
    return FinalReply(trace["answer"], write_up(trace["excerpt"]))


def _as_asked(run: Run, reply: FinalReply) -> FinalReply:
    """With its mended values. A caller who gave a response format will parse the text, so all around it has to go."""
    text, calls = run.kind.mended_reply(reply.answer, reply.text, reply.tool_calls)
    reply = reply._replace(text=text, tool_calls=calls)
    if reply.tool_calls or "response_format" not in run.problem.get("request", {}):
        return reply
    try:
        json.loads(reply.text)
    except (ValueError, RecursionError):
        return reply._replace(text=bare.text) if (bare := run.kind.bare_reply(reply.answer)) else reply
    return reply


def _best_write_up(pool: Pool, winner: Candidate, reviews: Mapping[int, Review]) -> str:
    for attempt in winner.attempts:
        excerpt = pool.traces[attempt]["excerpt"]
        if excerpt and not (attempt in reviews and reviews[attempt]["changed"]):
            return write_up(excerpt)
    return next((reviews[attempt]["text"] for attempt in winner.attempts if attempt in reviews), winner.answer)


def _attempts_own(run: Run, pool: Pool, name: str, groups: Groups) -> FinalReply | None:
    """The reply of the attempt that names the group, or else of the most stable one in it, in the pool or not."""
    held = [(t["answer"], t) for t in (*pool.members, *pool.traces) if t["answer"] and groups[t["answer"]] == name]
    # Calls agree in any order, but they run in one, so it has to be the order that most attempts chose.
    orders = {t["attempt"]: _order_of_calls(run, answer, t) for answer, t in held}
    usual = Counter(orders.values())
    for answer, trace in sorted(held, key=lambda pair: (-usual[orders[pair[1]["attempt"]]], pair[0] != name)):
        if "reply" in trace:
            return _reply_in(trace, answer if run.kind.is_whole_reply else name)
    return None


def _order_of_calls(run: Run, answer: str, trace: Trace) -> tuple[int, ...]:
    """Each call's place in the answer, which has them sorted."""
    if len(listed := run.kind.tool_calls_of(answer)) < 2:
        return ()
    made = reply_message("", run.kind.mended_reply(answer, "", trace.get("tool_calls", ())).tool_calls, {}).tool_calls
    calls = [{"name": call["name"], "args": call["args"]} for call in made]
    return tuple(listed.index(call) for call in calls if call in listed)


def reply_with_no_answer(traces: Sequence[Trace]) -> FinalReply | None:
    """What a chat model gives back when nothing could vote: a reply that ended as most did."""

    def ending(trace: Trace) -> tuple[object, ...]:
        return trace["status"], trace["reason"] if trace["status"] == "truncated" else trace.get("cause")

    kept = [trace for trace in traces if "reply" in trace and trace["status"] != "cancelled"]
    kept = [trace for trace in kept if "rejected" in trace] or kept  # then nothing unchecked may pass for a reply
    if not kept:
        return None
    counts = Counter(map(ending, kept))
    reply = _reply_in(trace := max(kept, key=lambda trace: counts[ending(trace)]), "")
    finish = "stop" if trace["status"] == "finished" else trace["reason"]
    about = {**reply.message.get("response_metadata", {}), "finish_reason": finish}
    return reply._replace(message={**reply.message, "response_metadata": about})


def _reply_in(trace: Trace, answer: str) -> FinalReply:
    return FinalReply(answer, trace["reply"], trace["tool_calls"], trace.get("message", {}))


async def _rewrite(
    run: Run, asked: Participant, pool: Pool, reviews: Mapping[int, Review], notes: str
) -> tuple[Completion, str | None]:
    messages = with_request(run.attempt_messages, _SAY_IT_AFRESH.format(notes=notes))
    limit = run.attempt_limit(asked)
    if run.budget is not None:
        limit = min(limit, run.budget - sum(spent["tokens"] for spent in (*pool.traces, *reviews.values())))
    if (limit := (await room_after(run, asked, messages, limit)).tokens) < 1:
        return Completion("failed", requests=0), None
    said = await asked.start(run.request("clean reply", messages, limit, seed=run.recipe.spare_seed)).completion()
    said = replace(said, model=asked.name)
    if said.status != "finished":
        return said, None
    try:
        return said, await asyncio.to_thread(run.kind.answer_of, said, run.wording.solve_prompt())
    except ExtractFailed:
        return said, None
