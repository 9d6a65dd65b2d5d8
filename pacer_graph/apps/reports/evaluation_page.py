"""An evaluation's results as a web page."""

from statistics import fmean
from typing import Any, NamedTuple

from pacer_graph.apps.evaluation.search import Search
from pacer_graph.apps.evaluation.summary import Summary
from pacer_graph.apps.reports import evaluation_text as words
from pacer_graph.apps.reports.charts import Axis, padded
from pacer_graph.apps.reports.pages import render
from pacer_graph.apps.reports.set_up_text import described
from pacer_graph.apps.reports.tuning_text import Verdict

_COLOURS = 8
_MOST_WIDE_COLUMNS = 6
_WIDTHS = (960, 380)


class Point(NamedTuple):
    name: str
    cost: float
    percent: float


class Column(NamedTuple):
    name: str
    anchor: str
    cells: list[tuple[str | None, str | None, bool]]
    """For each problem: the answer, the few words that stand for it, and whether it is right."""


def evaluation_page(summary: Summary, search: Search, verdict: Verdict | None) -> str:
    results, total, choice = summary["results"], len(summary["problems"]), summary["choice"]
    return render(
        "evaluation.html",
        summary=summary,
        total=total,
        choice=choice,
        verdict=verdict,
        names=[words.row_name(results, result) for result in results],
        findings=words.findings(summary),
        warnings=words.warnings(summary),
        accuracy=words.accuracy_table(summary),
        others=words.best_set_ups(search),
        fields=words.field_table(summary),
        accepted=words.accepted_table(summary),
        coverage=words.coverage_table(summary),
        reviews=words.review_table(summary),
        prompts=words.prompt_table(summary),
        notes=words.table_notes(summary),
        costs=_cost_chart(summary, search),
        shares=_share_chart(choice) if choice and len(choice["accepted"]) > 1 else None,
        columns=_columns(summary),
        compact=len(results) > _MOST_WIDE_COLUMNS,
        most_review_tokens=max(result["review_tokens"] for result in results),
    )


def _cost_chart(summary: Summary, search: Search) -> dict[str, Any]:
    results, total, choice = summary["results"], len(summary["problems"]), summary["choice"]
    scale, least = (1000, 1e-6) if search.priced else (1, 1)

    def point(name: str, cost: float, accuracy: float) -> Point:
        return Point(name, max(least, scale * cost), 100 * accuracy)

    series: dict[str, list[tuple[Point, list[float]]]] = {}
    for row in results:
        own = point(words.row_name(results, row), row["cost" if search.priced else "tokens"] / total, row["accuracy"])
        series.setdefault(words.series_name(results, row), []).append((own, row["interval"]))
    tried = [
        point(described(one.settings), fmean(one.cost if search.priced else one.tokens), fmean(map(fmean, one.right)))
        for one in search.set_ups
    ]
    chosen = next(
        (at for at, one in zip(tried, search.set_ups, strict=True) if choice and one.settings == choice["settings"]),
        None,
    )
    is_one_curve = not search.priced and len(search.models) == 1
    curve = [
        point("", row["tokens"] / total, row["correct"] / total) for row in summary["majority_curve"] if is_one_curve
    ]
    points = [*(own for rows in series.values() for own, _ in rows), *tried, *curve]
    low, high = padded(one.percent + room for one in points for room in (-2, 2))
    cheapest, dearest = min(one.cost for one in points) / 1.3, max(one.cost for one in points) * 1.3
    # With more series than colours, a colour stands for a method, of which there are never more.
    methods = {words.series_name(results, row): row["method"] for row in results}
    legend = {name: name if len(series) <= _COLOURS else methods[name] for name in series}
    return {
        "series": series,
        "legend": legend,
        "colours": list(dict.fromkeys(legend.values())),
        "tried": tried,
        "chosen": chosen,
        "curve": curve,
        "label": "cost of 1,000 questions" if search.priced else "generated tokens a problem",
        "x_axes": {width: Axis(cheapest, dearest, 56, width - 20, logarithmic=True) for width in _WIDTHS},
        "y": Axis(max(0, low), min(100, high), 300, 22),
    }


def _share_chart(choice: Summary) -> dict[str, Any]:
    accepted, labelled = choice["accepted"], list[Summary]()
    low, _ = padded(100 * value for one in accepted for value in (one["right"] - 0.05, 1))
    fewest = max(0, accepted[-1]["share"] - 0.1)
    for one in accepted:
        # A label is about a fifth of the narrow chart wide, and a tenth of it high.
        if all(
            other["share"] - one["share"] > (1 - fewest) / 5
            or 100 * abs(other["right"] - one["right"]) > (100 - low) / 10
            for other in labelled
        ):
            labelled.append(one)
    return {
        "x_axes": {width: Axis(100 * fewest, 100, 56, width - 20) for width in _WIDTHS},
        "y": Axis(max(0, low), 100, 220, 22),
        "labelled": labelled,
    }


def _columns(summary: Summary) -> list[Column]:
    """The choice comes first."""
    results, problems, choice = summary["results"], summary["problems"], summary["choice"]
    columns = [
        Column(
            words.row_name(results, row),
            f"row-{n + 1}",
            [(p["answers"][n], p["shown"][n], p["right"][n]) for p in problems],
        )
        for n, row in enumerate(results)
    ]
    if not choice:
        return columns
    anchor = "choice" if choice["result"] is None else columns[choice["result"]].anchor
    return [
        Column("the choice", anchor, list(zip(choice["answers"], choice["shown"], choice["right"], strict=True))),
        *columns,
    ]
