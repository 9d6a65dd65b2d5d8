"""One run as a web page."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from pacer_graph.evaluation.saved_run import Result
from pacer_graph.report import Report, TraceReport, Vote
from pacer_graph.reports.charts import Axis, padded
from pacer_graph.reports.pages import render
from pacer_graph.reports.run_text import token_counts, trace_counts


class _VoteRow(NamedTuple):
    answer: str
    before: tuple[float, int]
    after: tuple[float, int]
    """Share of the weight, and traces."""


def run_page(run: Result) -> str:
    report = run["pacer"]
    saved: dict[str, Any] = dict(run)
    curves = sorted((trace for trace in report["traces"] if trace["curve"]), key=lambda trace: trace["in_pool"])
    points = [point for trace in curves for point in trace["curve"]]
    levels = [mean for _, mean in points] + ([] if report["threshold"] is None else [report["threshold"]])
    reviewed = [trace for trace in report["traces"] if trace["review"]]
    return render(
        "run.html",
        answer=run["answer"],
        report=report,
        question=saved.get("problem", {}).get("question"),
        model=saved.get("server", {}).get("model"),
        write_up=saved.get("write_up"),
        facts=[trace_counts(report), token_counts(report)],
        curves=[(trace, _fate(trace)) for trace in curves],
        x=Axis(0, max((tokens for tokens, _ in points), default=1) * 1.03 + 1, 56, 940),
        y=Axis(*padded(levels), 300, 12),
        votes=_vote_rows(report),
        reviewed=sorted(reviewed, key=lambda trace: trace["answer"] == trace["revised_answer"]),
        moves=Counter(
            (t["answer"], t["revised_answer"]) for t in reviewed if t["answer"] != t["revised_answer"]
        ).most_common(),
    )


def _fate(trace: TraceReport) -> str:
    return "pool" if trace["in_pool"] else "cancelled" if trace["status"] == "cancelled" else "out"


def _vote_rows(report: Report) -> list[_VoteRow]:
    def shares(votes: Sequence[Vote]) -> dict[str, tuple[float, int]]:
        total = sum(vote["weight"] for vote in votes) or 1
        return {vote["answer"]: (vote["weight"] / total, vote["count"]) for vote in votes}

    before, after = shares(report["votes_before"]), shares(report["votes"])
    return [_VoteRow(answer, before.get(answer, (0, 0)), after.get(answer, (0, 0))) for answer in {**after, **before}]
