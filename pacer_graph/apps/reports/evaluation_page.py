"""An evaluation as web pages: one of its results, and one for each problem."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.apps.evaluation.attempts import Place
from pacer_graph.apps.evaluation.bench import Evaluation
from pacer_graph.apps.evaluation.scoring import Detail, ScoredRow
from pacer_graph.apps.evaluation.search import Search
from pacer_graph.apps.evaluation.summary import Summary
from pacer_graph.apps.reports import evaluation_text as words
from pacer_graph.apps.reports.charts import cost_chart, share_chart
from pacer_graph.apps.reports.figures import terms_of
from pacer_graph.apps.reports.pages import render
from pacer_graph.apps.reports.run_text import side_by_side, token_counts, trace_counts, vote_rows
from pacer_graph.apps.reports.tuning_text import Code, Recommendation
from pacer_graph.files import write_text

_MOST_WIDE_COLUMNS = 6


class Column(NamedTuple):
    name: str
    anchor: str
    cells: list[tuple[str | None, str | None, bool]]
    """For each problem: the answer, the few words that stand for it, and whether it is right."""


def evaluation_page(summary: Summary, search: Search, verdict: Recommendation | None, prompt: Code | None) -> str:
    results, total, choice = summary["results"], len(summary["problems"]), summary["choice"]
    return render(
        "evaluation.html",
        summary=summary,
        total=total,
        choice=choice,
        verdict=verdict,
        prompt=prompt,
        names=[words.row_name(results, result) for result in results],
        terms=terms_of(summary["is_logged"]),
        cautions=list(words.cautions(summary)),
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
        costs=cost_chart(summary, search),
        shares=share_chart(choice) if choice and len(choice["accepted"]) > 1 else None,
        columns=_columns(summary),
        compact=len(results) > _MOST_WIDE_COLUMNS,
        most_review_tokens=max(result["review_tokens"] for result in results),
    )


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
        terms=terms_of(plan.is_logged),
        asked=json.dumps(asked, indent=1, ensure_ascii=False)[:_LONGEST_TEXT] if asked else None,
        runs=[_run(plan, words.row_name(rows, row), one) for row, one in zip(rows, detail.rows, strict=True)],
        traces=[(_link(plan, place), *traced, end_of(place)) for place, traced in detail.traces.items()],
    )
    (path := _path(plan, index)).parent.mkdir(exist_ok=True)
    write_text(path, page)


def add_choice_to_page(plan: Evaluation, index: int, row: ScoredRow) -> None:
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


def _run(plan: Evaluation, name: str, row: ScoredRow) -> dict[str, Any]:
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
