"""An evaluation as a web page."""

from pacer_graph.evaluation.summary import Summary
from pacer_graph.reports.charts import Axis
from pacer_graph.reports.evaluation_text import accuracy_table, findings, review_table, series_name
from pacer_graph.reports.pages import render


def evaluation_page(summary: Summary) -> str:
    results = summary["results"]
    series: dict[str, list[Summary]] = {}
    for result in results:
        series.setdefault(series_name(summary, result), []).append(result)
    tokens = [max(1, row["tokens"]) for row in [*results, *summary["majority_curve"]]]
    return render(
        "evaluation.html",
        summary=summary,
        total=len(summary["problems"]),
        names=[f"{series_name(summary, result)} @ {result['attempts']}" for result in results],
        findings=findings(summary),
        accuracy=accuracy_table(summary),
        reviews=review_table(summary),
        series=series,
        x=Axis(min(tokens) / 1.3, max(tokens) * 1.3, 56, 940, logarithmic=True),
        y=Axis(0, 100, 300, 12),
        most_review_tokens=max(result["review_tokens"] for result in results),
    )
