"""Several evaluations side by side: the paper's table of methods by data set, and its curves."""

from collections.abc import Mapping
from typing import NamedTuple

from pacer_graph.apps.evaluation.summary import Summary
from pacer_graph.apps.reports.charts import cost_chart
from pacer_graph.apps.reports.evaluation_text import row_name, series_name
from pacer_graph.apps.reports.figures import WHAT_AGREEMENT_MEANS, Table, terms_of
from pacer_graph.apps.reports.pages import render


class SideBySide(NamedTuple):
    table: Table
    notes: list[str]
    page: str


def side_by_side(evaluations: Mapping[str, Summary]) -> SideBySide:
    """`evaluations` are by the names of their data sets."""
    summaries = {name: _with_common_names(summary) for name, summary in evaluations.items()}
    rows = [row for summary in summaries.values() for row in summary["results"]]
    columns = [_cells(rows, summary) for summary in summaries.values()]
    methods = dict.fromkeys(method for cells in columns for method in cells)
    table = Table(
        ["Method @ attempts", *(name + " (agreement)" * one["is_logged"] for name, one in summaries.items())],
        [[method, *(cells.get(method, "") for cells in columns)] for method in methods],
    )
    notes = [f"{name} is the evaluation of {summary['model']}." for name, summary in summaries.items()]
    notes += [f"{name}: {WHAT_AGREEMENT_MEANS}" for name, summary in summaries.items() if summary["is_logged"]]
    charts = {
        name: (cost_chart(summary, peers=rows), terms_of(summary["is_logged"]).accuracy)
        for name, summary in summaries.items()
    }
    return SideBySide(table, notes, render("data_sets.html", methods=table, notes=notes, charts=charts))


def _with_common_names(summary: Summary) -> Summary:
    """A folder of one model needs no name for it in its rows, which can then line up with another model's."""
    if len({str(row["voters"]) for row in summary["results"]}) > 1:
        return summary
    return {**summary, "results": [{**row, "voters": None} for row in summary["results"]]}


def _cells(rows: list[Summary], summary: Summary) -> dict[str, str]:
    """Each method at its most attempts. The curves have the others."""
    largest = {series_name(rows, row): row for row in sorted(summary["results"], key=lambda row: row["attempts"])}
    return {
        row_name(rows, row): f"{round(row['correct'], 1):g}/{row['total']} ({row['accuracy']:.1%})"
        for row in largest.values()
    }
