"""The final vote, with its report and write-up."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pacer_graph.engine.final_reply import FinalReply, final_reply, reply_of_trace, reply_with_no_answer
from pacer_graph.engine.pool import Pool, answers_of, groups_after, ranked, revised_answers
from pacer_graph.engine.run import Run
from pacer_graph.engine.spending import all_spent, by_model, by_phase
from pacer_graph.engine.warnings import find_warnings
from pacer_graph.method.vote import Candidate, Groups, confidence, margin
from pacer_graph.records import (
    PacketEntry,
    Report,
    Review,
    ReviewPlan,
    RivalAnswer,
    SamplingEnd,
    ToolCall,
    Trace,
    TraceReport,
    broken_tries,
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


class Count(NamedTuple):
    """The final vote alone. A search among many settings needs no reply and no report."""

    traces: Sequence[Trace]
    members: Sequence[Trace]
    """These two end with the escalation, if it belongs to them."""
    groups: Groups
    final: list[Candidate]
    decider: Trace | None
    """The escalation, if it gave an answer."""


async def count_votes(run: Run, pool: Pool, reviews: Sequence[Review], escalation: Trace | None) -> Count:
    traces = [*pool.traces, escalation] if escalation else pool.traces
    decider = escalation if escalation and escalation["answer"] is not None else None
    if decider:
        await run.kind.fit(answers_of(traces))
    groups = await groups_after(run, pool, reviews, traces)
    members = [*pool.members, decider] if decider else pool.members
    final = ranked(run, members, groups, weighted=pool.weighted, revised=revised_answers(reviews))
    if decider:
        final.sort(key=lambda candidate: decider["attempt"] not in candidate.attempts)
    return Count(traces, members, groups, final, decider)


async def confidence_in(run: Run, count: Count) -> float | None:
    if not count.final or (run.is_greedy and not count.decider):
        return None
    return await _confidence(run, run.without_repeats(count.traces), count.groups, count.final[0].answer)


async def conclude(
    run: Run,
    pool: Pool,
    packet: list[PacketEntry],
    plan: ReviewPlan,
    reviews: Sequence[Review],
    escalation: Trace | None = None,
) -> Outcome:
    traces, members, groups, final, decider = count = await count_votes(run, pool, reviews, escalation)
    reviewed = {review["attempt"]: review for review in reviews}
    reply: FinalReply | None
    if decider:
        reply = reply_of_trace(run, decider)
    else:
        reply = await final_reply(run, pool, final[0], groups, reviewed) if final else None
    if reviews_ignored := bool(reply and not reply.is_winner):
        final = pool.candidates
    sure = await confidence_in(run, count._replace(final=final))
    pooled, ended = {trace["attempt"] for trace in members}, _sampling_ended(pool.traces)
    spent = list(all_spent(run, traces, reviews, reply))
    backers = (
        [t for t in traces if t["answer"] is not None and groups[t["answer"]] == groups[final[0].answer]]
        if final
        else []
    )
    report: Report = {
        "method": run.settings.method,
        "threshold": pool.threshold,
        "margin": margin(pool.candidates),
        "confidence": sure,
        "votes": [candidate.as_vote() for candidate in final],
        "votes_before": [candidate.as_vote() for candidate in pool.candidates],
        "packet": packet,
        "traces": [_trace_report(run, t, t["attempt"] in pooled, reviewed.get(t["attempt"])) for t in traces],
        "tokens": by_phase(spent),
        "warnings": find_warnings(
            run, pool, plan, reviews, escalation, ended, sure, backers=backers, reviews_ignored=reviews_ignored
        ),
        "sampling_ended": ended,
        "candidates": _rivals(run, traces, final if decider else pool.candidates, groups),
        "escalated": decider is not None,
        "models": by_model(run, spent),
    }
    if reply is None:
        if run.stands_in and (unusable := reply_with_no_answer(traces)):
            return Outcome(None, unusable.text, report, unusable.tool_calls, unusable.message)
        return Outcome(None, why_no_answer(report), report)
    report["votes"][0]["answer"] = reply.answer
    if (fields := run.kind.fields(reply.answer)) is not None:
        report["fields"] = fields
    return Outcome(reply.answer, reply.text, report, reply.tool_calls, reply.message)


async def _confidence(run: Run, traces: Sequence[Trace], groups: Groups, winner: str) -> float | None:
    broken = broken_tries(traces)
    if run.kind.is_whole_reply:  # a group of "no call" may hold prose that was never compared
        own = [answer for answer in groups if groups[answer] == groups[winner]]
        escalated = [trace["answer"] for trace in traces if trace["phase"] == "escalation" and trace["answer"] in own]
        alike = await run.kind.matching(next(filter(None, escalated), winner), own)
        return confidence(traces, {answer: winner if answer in alike else "" for answer in groups}, winner, broken)
    return confidence(traces, groups, groups[winner], broken)


def _rivals(run: Run, traces: Sequence[Trace], leading: Sequence[Candidate], groups: Groups) -> list[RivalAnswer]:
    """The `leading` candidates in their order, and then the answers that screening left out."""
    makers: dict[str, list[str]] = {}
    for trace in traces:
        if trace["answer"] is not None:
            makers.setdefault(groups[trace["answer"]], []).append(run.maker_of(trace))
    names = [*(groups[candidate.answer] for candidate in leading), *sorted(makers, key=lambda name: -len(makers[name]))]
    return [
        {
            "answer": name,
            "tool_calls": [{**call, "id": None, "type": "tool_call"} for call in run.kind.tool_calls_of(name)],
            "count": len(makers[name]),
            "models": list(dict.fromkeys(makers[name])),
        }
        for name in dict.fromkeys(names)
    ]


def _sampling_ended(traces: Sequence[Trace]) -> SamplingEnd:
    reasons = {trace["reason"] for trace in traces if trace["status"] == "cancelled"}
    endings: tuple[SamplingEnd, ...] = ("settled", "budget", "deadline")
    return next((ending for ending in endings if ending in reasons), "attempts")


def _trace_report(run: Run, trace: Trace, in_pool: bool, review: Review | None) -> TraceReport:
    report: TraceReport = {
        **summary(trace),  # type: ignore[typeddict-item]
        "model": run.maker_of(trace),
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
    if "rejected" in trace:
        report["rejected"] = trace["rejected"]
    if "text" in trace:
        report["text"] = trace["text"]
    return report
