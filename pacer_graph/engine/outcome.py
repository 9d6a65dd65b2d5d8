"""The final vote, with its report and write-up."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pacer_graph.engine.final_reply import FinalReply, final_reply, reply_with_no_answer
from pacer_graph.engine.pool import Pool, groups_after, ranked, revised_answers
from pacer_graph.engine.run import Run
from pacer_graph.engine.warnings import find_warnings
from pacer_graph.method.vote import Groups, confidence, margin
from pacer_graph.records import (
    PacketEntry,
    Report,
    Review,
    ReviewPlan,
    RivalAnswer,
    SamplingEnd,
    Tokens,
    ToolCall,
    Trace,
    TraceReport,
    Verdict,
    summary,
    why_no_answer,
)


class Outcome(NamedTuple):
    answer: str | None
    write_up: str
    report: Report
    tool_calls: Sequence[ToolCall] = ()
    message: Mapping[str, Any] = {}
    """The rest of the reply, as in `Completion.message`."""


async def conclude(
    run: Run, pool: Pool, packet: list[PacketEntry], plan: ReviewPlan, reviews: Sequence[Review]
) -> Outcome:
    groups = await groups_after(run, pool, reviews, pool.traces)
    final = ranked(run, pool.members, groups, weighted=pool.weighted, revised=revised_answers(reviews))
    reviewed = {review["attempt"]: review for review in reviews}
    reply = await final_reply(run, pool, final[0], groups, reviewed) if final else None
    if reviews_ignored := bool(reply and not reply.is_winner):
        final = pool.candidates
    pooled = {trace["attempt"]: trace for trace in pool.members}
    ended = _sampling_ended(pool.traces)
    sure = await _confidence(run, pool.traces, groups, final[0].answer) if final else None
    report: Report = {
        "method": run.settings.method,
        "threshold": pool.threshold,
        "margin": margin(pool.candidates),
        "confidence": sure,
        "votes": [candidate.as_vote() for candidate in final],
        "votes_before": [candidate.as_vote() for candidate in pool.candidates],
        "packet": packet,
        "traces": [_trace_report(t, t["attempt"] in pooled, reviewed.get(t["attempt"])) for t in pool.traces],
        "tokens": _tokens(run, pool.traces, reviews, reply),
        "warnings": find_warnings(run, pool, plan, reviews, ended, sure, reviews_ignored=reviews_ignored),
        "sampling_ended": ended,
        "candidates": _rivals(run, pool, groups),
    }
    if reply is None:
        if unusable := reply_with_no_answer(pool.traces):
            return Outcome(None, unusable.text, report, unusable.tool_calls, unusable.message)
        return Outcome(None, why_no_answer(report), report)
    report["votes"][0]["answer"] = reply.answer
    if (fields := run.kind.fields(reply.answer)) is not None:
        report["fields"] = fields
    return Outcome(reply.answer, reply.text, report, reply.tool_calls, reply.message)


async def _confidence(run: Run, traces: Sequence[Trace], groups: Groups, winner: str) -> float | None:
    if run.is_greedy:
        return None
    if run.kind.is_whole_reply:  # a group of "no call" may hold prose that was never compared
        alike = await run.kind.matching(winner, [answer for answer in groups if groups[answer] == groups[winner]])
        groups = {answer: groups[winner] if answer in alike else "" for answer in groups}
    return confidence(traces, groups, groups[winner])


def _rivals(run: Run, pool: Pool, groups: Groups) -> list[RivalAnswer]:
    """The pool's candidates in their order, and then the answers that screening left out."""
    counts = Counter(groups[trace["answer"]] for trace in pool.traces if trace["answer"] is not None)
    names = dict.fromkeys([*(groups[c.answer] for c in pool.candidates), *(name for name, _ in counts.most_common())])
    return [
        {
            "answer": name,
            "tool_calls": [{**call, "id": None, "type": "tool_call"} for call in run.kind.tool_calls_of(name)],
            "count": counts[name],
            "models": [run.voter.name],
        }
        for name in names
    ]


def _sampling_ended(traces: Sequence[Trace]) -> SamplingEnd:
    reasons = {trace["reason"] for trace in traces if trace["status"] == "cancelled"}
    return "settled" if "settled" in reasons else "budget" if "budget" in reasons else "attempts"


def _trace_report(trace: Trace, in_pool: bool, review: Review | None) -> TraceReport:
    report: TraceReport = {
        **summary(trace),  # type: ignore[typeddict-item]
        "in_pool": in_pool,
        "revised_answer": None,
        "review": None,
        "curve": trace["curve"],
    }
    if review:
        report["revised_answer"] = review["revised_answer"]
        report["review"] = {
            "status": review["status"],
            "reason": review["reason"],
            "tokens": review["tokens"],
            "text": review["text"],
            "changed": review["changed"],
        }
    if "text" in trace:
        report["text"] = trace["text"]
    return report


def _tokens(run: Run, traces: Sequence[Trace], reviews: Sequence[Review], reply: FinalReply | None) -> Tokens:
    warmup = sum(trace["tokens"] for trace in traces if trace["phase"] == "warmup")
    online = sum(trace["tokens"] for trace in traces if trace["phase"] == "online")
    review = sum(review["tokens"] for review in reviews)
    # A cancelled stream may get no usage event, but every attempt has the same prompt.
    known = max((trace["prompt_tokens"] for trace in traces), default=0)
    prompt = sum(trace["requests"] * (trace["prompt_tokens"] or known) for trace in traces)
    if reply and reply.rewrite:
        review += reply.rewrite.lost_tokens + reply.rewrite.tokens
        prompt += reply.rewrite.prompt_tokens * reply.rewrite.requests
    verdicts = _verdicts(run, traces, reviews, reply)
    packet = sum(verdict["tokens"] for verdict in verdicts)
    prompt += sum(verdict["prompt_tokens"] for verdict in verdicts)
    return {
        "warmup": warmup,
        "online": online,
        "review": review,
        "packet": packet,
        "total": warmup + online + review + packet,
        "prompt": prompt + sum(review["prompt_tokens"] for review in reviews),
    }


def _verdicts(run: Run, traces: Sequence[Trace], reviews: Sequence[Review], reply: FinalReply | None) -> list[Verdict]:
    """Each grouping of prose that the run paid for, once. Earlier steps stored theirs, and the judge has the rest."""
    stored = [verdict for ended in (*traces, *reviews) for verdict in ended.get("verdicts", ())]
    said = [*(trace["answer"] or "" for trace in traces), *(review["revised_answer"] for review in reviews)]
    fresh = [*(reply.verdicts if reply else ()), *run.judge.spent_on(said)]
    return list({verdict["reply"]: verdict for verdict in (*stored, *fresh)}.values())
