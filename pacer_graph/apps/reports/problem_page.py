"""One problem of an evaluation as a web page."""

import json
from pathlib import Path
from typing import Any

from pacer_graph.apps.evaluation.attempts import Place
from pacer_graph.apps.evaluation.bench import Evaluation
from pacer_graph.apps.evaluation.scoring import Detail, Row
from pacer_graph.apps.reports.evaluation_text import row_name
from pacer_graph.apps.reports.pages import render
from pacer_graph.apps.reports.rivals import side_by_side
from pacer_graph.apps.reports.run_text import token_counts, trace_counts
from pacer_graph.apps.reports.votes import vote_rows
from pacer_graph.files import write_text

_LONGEST_TEXT = 20_000
_PLACE_OF_THE_CHOICE = "<!-- choice -->"


def write_problem_page(plan: Evaluation, index: int, detail: Detail) -> None:
    rows, problem = [variant.identity for variant in plan.variants], plan.problems[index]

    def end_of(place: Place) -> str:
        text = detail.text_of(place)
        return text if len(text) <= _LONGEST_TEXT else f"\u2026{text[-_LONGEST_TEXT:]}"

    asked = {"messages": problem.messages, **problem.request} if problem.messages else problem.request
    page = render(
        "problem.html",
        problem=problem,
        asked=json.dumps(asked, indent=1, ensure_ascii=False)[:_LONGEST_TEXT] if asked else None,
        runs=[_run(plan, row_name(rows, row), one) for row, one in zip(rows, detail.rows, strict=True)],
        traces=[(_link(plan, place), *traced, end_of(place)) for place, traced in detail.traces.items()],
    )
    (path := _path(plan, index)).parent.mkdir(exist_ok=True)
    write_text(path, page)


def add_choice_to_page(plan: Evaluation, index: int, row: Row) -> None:
    """The choice is known only when all pages are written, and what they were made from is too large to keep."""
    path, section = _path(plan, index), render("replay.html", run=_run(plan, "The choice", row), id="choice")
    write_text(path, path.read_bytes().decode().replace(_PLACE_OF_THE_CHOICE, section))


def _path(plan: Evaluation, index: int) -> Path:
    return plan.folder.path / "problems" / f"{index + 1}.html"


def _link(plan: Evaluation, place: Place) -> dict[str, str]:
    if len(plan.attempts) == 1:
        return {"id": f"trace-{place.attempt}", "name": str(place.attempt)}
    model = list(plan.attempts).index(place.model)
    return {"id": f"trace-{model}-{place.attempt}", "name": f"{place.attempt} of {place.model or 'the default model'}"}


def _run(plan: Evaluation, name: str, row: Row) -> dict[str, Any]:
    score, report = row.scores[0], row.first.report
    return {
        "name": name,
        "score": score,
        "report": report,
        "links": [_link(plan, place) for place in row.first.places],
        "facts": [trace_counts(report), token_counts(report)],
        "rivals": side_by_side(report) if len(report["candidates"]) > 1 else None,
        "votes": vote_rows(report),
    }
