"""Web pages and their charts, and the page of one run. A page is one file with no script and no network."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pacer_graph.apps.reports.run_text import (
    confidence_line,
    side_by_side,
    token_counts,
    trace_counts,
    usage_table,
    vote_rows,
)
from pacer_graph.records import TraceReport, was_started
from pacer_graph.stored.runs import PrintedRun


def _short_number(value: float) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.4g}"


_templates = Environment(
    loader=PackageLoader("pacer_graph.apps.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(short=_short_number, thousands="{:,}".format)


def render(template: str, **values: Any) -> str:
    return _templates.get_template(template).render(**values)


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float
    end: float
    """The pixels at which `low` and `high` are drawn."""
    logarithmic: bool = False

    def __call__(self, value: float) -> float:
        scale = math.log if self.logarithmic else float
        share = (scale(max(value, self.low)) - scale(self.low)) / (scale(self.high) - scale(self.low))
        return round(self.start + share * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[float]:
        if self.logarithmic:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)))
            steps = (1, 2, 5) if len(powers) < 5 else (1,)
            return [tick for power in powers for step in steps if self.low <= (tick := step * 10.0**power) <= self.high]
        rough = (self.high - self.low) / 7
        size = next(size for step in (1, 2, 5, 10) if (size := step * 10.0 ** math.floor(math.log10(rough))) >= rough)
        return [n * size for n in range(math.ceil(self.low / size), math.floor(self.high / size + 1e-9) + 1)]


def padded(values: Iterable[float]) -> tuple[float, float]:
    ordered = sorted(values) or [0.0]
    room = max(0.05 * (ordered[-1] - ordered[0]), 0.05)
    return ordered[0] - room, ordered[-1] + room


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
        left_out=[trace for trace in report["traces"] if trace.get("ending")],
        reviewed=sorted(reviewed, key=lambda trace: trace["answer"] == trace["revised_answer"]),
        moves=Counter(
            (t["answer"], t["revised_answer"]) for t in reviewed if t["answer"] != t["revised_answer"]
        ).most_common(),
    )


def _fate(trace: TraceReport) -> str:
    return "pool" if trace["in_pool"] else "cancelled" if trace["status"] == "cancelled" else "out"
