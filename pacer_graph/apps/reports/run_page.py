"""One run as a web page."""

from collections import Counter
from typing import Any

from pacer_graph.apps.reports.charts import Axis, padded
from pacer_graph.apps.reports.pages import render
from pacer_graph.apps.reports.rivals import side_by_side
from pacer_graph.apps.reports.run_text import confidence_line, token_counts, trace_counts, usage_table
from pacer_graph.apps.reports.votes import vote_rows
from pacer_graph.records import TraceReport, was_started
from pacer_graph.stored.runs import PrintedRun


def run_page(run: PrintedRun) -> str:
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
        models=list(report.get("models") or filter(None, [saved.get("server", {}).get("model")])),
        usage=usage_table(report),
        rivals=side_by_side(report),
        write_up=saved.get("write_up"),
        confidence=confidence_line(report),
        facts=[trace_counts(report), token_counts(report)],
        curves=[(trace, _fate(trace)) for trace in curves],
        x=Axis(0, max((tokens for tokens, _ in points), default=1) * 1.03 + 1, 56, 940),
        y=Axis(*padded(levels), 300, 12),
        votes=vote_rows(report),
        attempts=list(filter(was_started, report["traces"])),
        reviewed=sorted(reviewed, key=lambda trace: trace["answer"] == trace["revised_answer"]),
        moves=Counter(
            (t["answer"], t["revised_answer"]) for t in reviewed if t["answer"] != t["revised_answer"]
        ).most_common(),
    )


def _fate(trace: TraceReport) -> str:
    return "pool" if trace["in_pool"] else "cancelled" if trace["status"] == "cancelled" else "out"
