"""The public account of a run."""

from collections.abc import Iterable, Sequence
from copy import deepcopy

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kind import Groups
from pacer_graph.answers.tool_calls import tool_calls_of
from pacer_graph.engine.reply import Chosen
from pacer_graph.engine.reviews import NO_REVIEWS
from pacer_graph.engine.run import Run
from pacer_graph.engine.warnings import find_warnings
from pacer_graph.method.spending import all_spent, by_model, by_phase
from pacer_graph.method.tally import Candidate, Tally
from pacer_graph.records import (
    PacketEntry,
    Report,
    Review,
    ReviewPlan,
    RivalAnswer,
    SamplingEnd,
    Trace,
    TraceReport,
    Verdict,
    answers_of,
    summary,
)


def report_of(
    run: Run,
    counted: Tally,
    packet: Sequence[PacketEntry] = (),
    plan: ReviewPlan = NO_REVIEWS,
    reviews: Sequence[Review] = (),
    chosen: Chosen | None = None,
) -> Report:
    """With `chosen`, the winner is spelled as in that reply, and what the reply cost is counted."""
    pool, traces, decider = counted.pool, counted.traces, counted.decider
    chosen = chosen or Chosen(counted.answer, None)
    verdicts = verdicts_paid_for(run.judge, traces, reviews, filter(None, [chosen.rewritten_answer]))
    spent = list(all_spent(run.recipe, traces, run.prompt_size, reviews, verdicts, chosen.rewrite))
    pooled = {trace["attempt"] for trace in (*pool.members, *filter(None, [decider]))}
    reviewed, ended = {review["attempt"]: review for review in reviews}, _sampling_ended(pool.traces)
    report: Report = {
        "method": run.settings.method,
        "threshold": pool.threshold,
        "margin": pool.margin,
        "confidence": counted.confidence,
        "votes": [candidate.as_vote() for candidate in counted.votes],
        "votes_before": [candidate.as_vote() for candidate in pool.candidates],
        "packet": list(packet),
        "traces": [_trace_report(run, t, t["attempt"] in pooled, reviewed.get(t["attempt"])) for t in traces],
        "tokens": by_phase(spent),
        "warnings": find_warnings(run, counted, plan, reviews, ended),
        "sampling_ended": ended,
        "candidates": _rivals(run, traces, counted.votes if decider else pool.candidates, counted.groups),
        "escalated": any(trace["phase"] == "escalation" and trace["answer"] is not None for trace in traces),
        "models": by_model(spent, run.prices),
    }
    if chosen.answer is not None:
        report["votes"][0]["answer"] = chosen.answer
        if (fields := counted.grouping.fields(chosen.answer)) is not None:
            report["fields"] = fields
    return report


def verdicts_paid_for(
    judge: Judge, traces: Sequence[Trace], reviews: Sequence[Review] = (), others: Iterable[str] = ()
) -> list[Verdict]:
    """Each grouping of this run's prose, once. An evaluation's judge also knows prose that the run never saw."""
    carried = [verdict for ended in (*traces, *reviews) for verdict in ended.get("verdicts", ())]
    answers = [*answers_of(traces), *(review["revised_answer"] for review in reviews), *others]
    return list({verdict["reply"]: verdict for verdict in (*carried, *judge.spent_on(answers))}.values())


def _rivals(run: Run, traces: Sequence[Trace], leading: Sequence[Candidate], groups: Groups) -> list[RivalAnswer]:
    """The `leading` candidates in their order, and then the answers that screening left out."""
    makers: dict[str, list[str]] = {}
    for trace in traces:
        if trace["answer"] is not None:
            makers.setdefault(groups[trace["answer"]], []).append(run.recipe.maker_of(trace))
    names = [*(groups[candidate.answer] for candidate in leading), *sorted(makers, key=lambda name: -len(makers[name]))]
    return [
        {
            "answer": name,
            "tool_calls": deepcopy(tool_calls_of(run.kind.answer(name).calls)),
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
        "model": run.recipe.maker_of(trace),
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
    if "ending" in trace and not in_pool:
        report["ending"] = trace["ending"]
    if "text" in trace:
        report["text"] = trace["text"]
    return report
