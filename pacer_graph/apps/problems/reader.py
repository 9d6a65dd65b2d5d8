"""Opening a file of questions, with or without gold answers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.apps.problems.cells import plain, values_at
from pacer_graph.apps.problems.columns import Hints, choose_layout
from pacer_graph.apps.problems.formats import read_rows
from pacer_graph.apps.problems.formats.limits import MAX_ROW_SIZE
from pacer_graph.apps.problems.late import with_late_faults
from pacer_graph.apps.problems.layout import Layout
from pacer_graph.apps.problems.left_out import check_left_out
from pacer_graph.apps.problems.rows import BadLine, Row
from pacer_graph.errors import InputError

_SURVEYED_ROWS = 1000


class QuestionFile(NamedTuple):
    layout: Layout
    """`layout.question(row)` makes a question of each row."""
    rows: Iterator[Row]
    surveyed: int
    """How many of the first rows the layout was chosen from."""


class GoldProblem(NamedTuple):
    question: str
    answer: str
    line: int
    messages: list[dict[str, Any]] | None = None
    """A conversation in OpenAI's chat form. `question` is then a readable part of it, which others may share."""
    request: Mapping[str, Any] = {}
    """The row's own `tools`, `tool_choice`, `parallel_tool_calls` and `response_format`."""
    structured: bool = False
    """Whether `answer` is the JSON text of an object, or of a list of `{"name", "arguments"}`."""
    row: Mapping[str, Any] = {}
    """The whole row, for the user's grader."""


class Problems(NamedTuple):
    problems: list[GoldProblem]
    layout: Layout
    lines_without_context: list[int]


@contextmanager
def open_questions(path: Path, hints: Hints, *, with_gold: bool) -> Iterator[QuestionFile]:
    """Choose a layout from the first rows, and then give all rows one at a time.

    A `BadLine` that the caller does not catch leaves as an `InputError` that names the file.
    """
    try:
        with closing(read_rows(path, hints.roles, hints.encoding)) as rows:
            first_rows = list(_first_rows(rows))
            if not first_rows:
                raise BadLine(1, "no problems in the file")
            if not (sound := [row for row in first_rows if not row.fault]):
                raise BadLine(first_rows[0].line, str(first_rows[0].fault))
            layout = choose_layout([*sound, *_rows_with_named_columns(path, hints, sound)], hints, with_gold=with_gold)
            check_left_out(layout, sound, hints)
            later = with_late_faults(rows, sound, layout, hints)
            yield QuestionFile(layout, chain(first_rows, later), len(first_rows))
    except BadLine as error:
        raise InputError(f"{path}, {error}.") from None


def read_problems(path: Path, hints: Hints, limit: int | None = None) -> Problems:
    """The problems of an evaluation. Any bad row stops it, since a score would not show that the row is missing."""
    with open_questions(path, hints, with_gold=True) as (layout, rows, surveyed):
        problems, lines_without_context = [], []
        for row in islice(rows, limit and max(limit, surveyed)):
            problems.append(_problem(layout, row))
            if layout.lacks_context(row) and len(problems) <= (limit or len(problems)):
                lines_without_context.append(row.line)
    return Problems(problems[:limit], layout, lines_without_context)


def _problem(layout: Layout, row: Row) -> GoldProblem:
    asked = layout.question(row)
    try:
        whole = plain(row.record)
    except RecursionError:
        raise BadLine(row.line, "JSON nested too deeply") from None
    return GoldProblem(asked.text, str(asked.gold), row.line, asked.messages, asked.request, asked.structured, whole)


def _rows_with_named_columns(path: Path, hints: Hints, first_rows: Sequence[Row]) -> Iterator[Row]:
    """For each column that the user has named and the first rows lack, the first row that has it."""
    for name in (*hints.context_columns, *hints.options_columns):
        if not any(values_at(row.record, name) for row in first_rows):
            with closing(read_rows(path, hints.roles, hints.encoding)) as rows:
                yield from islice((row for row in rows if not row.fault and values_at(row.record, name)), 1)


def _first_rows(rows: Iterator[Row]) -> Iterator[Row]:
    size = 0
    for row in islice(rows, _SURVEYED_ROWS):
        yield row
        if (size := size + row.size) > MAX_ROW_SIZE:
            return
