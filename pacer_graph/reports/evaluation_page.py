"""An evaluation as web pages: one for the results, and one for each problem."""

from pacer_graph.evaluation.evaluate import Evaluation
from pacer_graph.evaluation.scoring import Detail, verdict_on
from pacer_graph.evaluation.summary import Summary
from pacer_graph.files import write_text
from pacer_graph.reports import evaluation_text as words
from pacer_graph.reports.charts import Axis, padded
from pacer_graph.reports.pages import render
from pacer_graph.reports.run_text import token_counts, trace_counts
from pacer_graph.reports.votes import vote_rows

_LONGEST_TEXT = 20_000
_COLOURS = 8
_MOST_WIDE_COLUMNS = 6


def evaluation_page(summary: Summary) -> str:
    results, total = summary["results"], len(summary["problems"])
    series: dict[str, list[Summary]] = {}
    for result in results:
        series.setdefault(words.series_name(results, result), []).append(result)
    points = [*results, *summary["majority_curve"]]
    tokens = [max(1, row["tokens"] / total) for row in points]
    low, high = padded(100 * row["correct"] / total + room for row in points for room in (-2, 2))
    # With more series than colours, a colour stands for a method, of which there are never more.
    legend = {name: name if len(series) <= _COLOURS else rows[0]["method"] for name, rows in series.items()}
    return render(
        "evaluation.html",
        summary=summary,
        total=total,
        names=[words.row_name(results, result) for result in results],
        verdict=words.verdict(summary),
        findings=words.findings(summary),
        warnings=words.warnings(summary),
        accuracy=words.accuracy_table(summary),
        coverage=words.coverage_table(summary),
        reviews=words.review_table(summary),
        prompts=words.prompt_table(summary),
        series=series,
        legend=legend,
        colours=list(dict.fromkeys(legend.values())),
        notes=words.table_notes(summary),
        x_axes={
            width: Axis(min(tokens) / 1.3, max(tokens) * 1.3, 56, width - 20, logarithmic=True) for width in (960, 380)
        },
        y=Axis(max(0, low), min(100, high), 300, 22),
        compact=len(results) > _MOST_WIDE_COLUMNS,
        most_review_tokens=max(result["review_tokens"] for result in results),
    )


def write_problem_page(plan: Evaluation, index: int, detail: Detail) -> None:
    rows = [variant.identity for variant in plan.variants]

    def end_of(attempt: int) -> str:
        text = detail.text_of(attempt)
        return text if len(text) <= _LONGEST_TEXT else f"\u2026{text[-_LONGEST_TEXT:]}"

    runs = [
        {
            "name": words.row_name(rows, row),
            "answer": answer,
            "report": report,
            "facts": [trace_counts(report), token_counts(report)],
            "votes": vote_rows(report),
        }
        for row, (answer, _, report, *_) in zip(rows, detail.outcomes, strict=True)
    ]
    traces = [
        (trace, verdict_on(trace, detail.right.__contains__), end_of(trace["attempt"])) for trace in detail.traces
    ]
    page = render(
        "problem.html", problem=plan.problems[index], runs=runs, traces=traces, right=detail.right, order=detail.order
    )
    (folder := plan.folder.path / "problems").mkdir(exist_ok=True)
    write_text(folder / f"{index + 1}.html", page)
