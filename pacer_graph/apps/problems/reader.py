"""Opening a file as questions, as problems with gold answers, or as logged conversations."""

import json
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.apps.problems.chats import last_asked
from pacer_graph.apps.problems.conversations import LogKeys, conversation_key
from pacer_graph.apps.problems.formats import read_rows
from pacer_graph.apps.problems.guessing import guess_layout
from pacer_graph.apps.problems.layout import Hints, Layout
from pacer_graph.apps.problems.left_out import check_left_out, with_late_faults
from pacer_graph.apps.problems.logs import Conversation, conversation_in, has_calls, named_id, steps_of
from pacer_graph.apps.problems.questions import faults_at, lacks_context, question_in
from pacer_graph.apps.problems.rows import (
    BadLine,
    Row,
    plain,
    values_at,
)
from pacer_graph.apps.problems.tables import MAX_ROW_SIZE
from pacer_graph.errors import InputError

_SURVEYED_ROWS = 1000


class QuestionFile(NamedTuple):
    layout: Layout
    """`question_in(layout, row)` makes a question of each row."""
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
    """The whole row, for the user's grader. The steps of a logged conversation share it."""
    is_logged: bool = False
    """Whether `answer` is only what a model once did. Matching it is agreement, and not accuracy."""
    conversation: str | None = None
    """Its key, if its row tells more than how it opens."""


class Problems(NamedTuple):
    problems: list[GoldProblem]
    layout: Layout
    lines_without_context: list[int]
    remarks: Sequence[str] = ()
    """What the user should know about the steps of a log."""


@contextmanager
def open_questions(path: Path, hints: Hints, *, with_gold: bool, as_log: bool = False) -> Iterator[QuestionFile]:
    """Choose a layout from the first rows, and then give all rows one at a time.

    A `BadLine` that the caller does not catch leaves as an `InputError` that names the file.
    """
    try:
        with closing(read_rows(path, hints.roles, hints.encoding, any_length=as_log)) as rows:
            first_rows = list(_first_rows(rows))
            if not first_rows:
                raise BadLine(1, "no problems in the file")
            if not (sound := [row for row in first_rows if not row.fault]):
                raise BadLine(first_rows[0].line, str(first_rows[0].fault))
            surveyed = [*sound, *_rows_with_named_columns(path, hints, sound)]
            layout = guess_layout(surveyed, hints, with_gold=with_gold, as_log=as_log)
            check_left_out(layout, sound, hints)
            later = with_late_faults(rows, sound, layout, hints)
            yield QuestionFile(layout, chain(first_rows, later), len(first_rows))
    except BadLine as error:
        raise InputError(f"{path}, {error}.") from None


def read_conversations(path: Path, hints: Hints) -> Generator[Conversation, None, None]:
    """The conversations of a log, one at a time. A bad row raises `InputError` once it is reached."""
    with open_questions(path, hints, with_gold=False, as_log=True) as (layout, rows, _):
        for row in rows:
            yield conversation_in(layout, row, question_in(layout, row))


def read_problems(path: Path, hints: Hints, limit: int | None = None) -> Problems:
    """The problems of an evaluation. Any bad row stops it, since a score would not show that the row is missing."""
    with open_questions(path, hints, with_gold=True) as (layout, rows, surveyed):
        problems: list[GoldProblem] = []
        lines_without_context, log = [], _Log(layout)
        for row in islice(rows, limit and max(limit, surveyed)):
            steps = log.problems_in(row) if layout.is_log else None
            problems += [_problem(layout, row)] if steps is None else steps
            if lacks_context(layout, row) and len(problems) <= (limit or len(problems)):
                lines_without_context.append(row.line)
        if not problems:
            raise log.left_out[0]
    return Problems(problems[:limit], layout, lines_without_context, list(log.remarks(problems[:limit])))


def _problem(layout: Layout, row: Row) -> GoldProblem:
    asked = question_in(layout, row)
    problem = GoldProblem(asked.text, str(asked.gold), row.line, asked.messages, asked.request, asked.structured)
    return problem._replace(
        row=_whole_row(row), conversation=(name := named_id(row.record)) and conversation_key(name, ())
    )


def _whole_row(row: Row) -> dict[str, Any]:
    with faults_at(row.line):
        return dict(plain(row.record))


class _Log:
    """Makes a problem of each step of the logged conversations that have tools."""

    def __init__(self, layout: Layout) -> None:
        self._layout = replace(layout, with_gold=False)
        self._keys = LogKeys()
        self.left_out: list[BadLine] = []

    def problems_in(self, row: Row) -> list[GoldProblem] | None:
        """None for a row in which no call may be made. It is an ordinary problem."""
        asked = question_in(self._layout, row)
        if "tools" not in asked.request and not has_calls(self._layout, row):
            return None
        conversation = conversation_in(self._layout, row, asked)
        if not conversation.tools or conversation.request.get("tool_choice") == "none":
            return None
        if not (steps := list(steps_of(conversation))):
            self.left_out.append(BadLine(row.line, "no reply is logged; name the answers with --answer-column"))
        self.left_out += [BadLine(row.line, step.fault) for step in steps if step.fault]
        whole, key, problems = _whole_row(row), self._keys.of(conversation), []
        for step in (step for step in steps if not step.fault):
            calls = [{"name": call["name"], "arguments": call["arguments"]} for call in step.calls]
            # A question that is no chat is sent, and its pool is filed, as a text.
            is_text = asked.messages is None and len(step.history) == 1
            text = asked.text if is_text or step.history == asked.messages else last_asked(step.history)
            gold, history = json.dumps(calls, ensure_ascii=False), None if is_text else step.history
            problems.append(
                GoldProblem(text, gold, row.line, history, step.request, True, whole, is_logged=True, conversation=key)
            )
        return problems

    def remarks(self, problems: Sequence[GoldProblem]) -> Iterator[str]:
        if self.left_out:
            yield f"Left out {len(self.left_out):,} of the logged steps, the first on {self.left_out[0]}."
        if (logged := [one.answer for one in problems if one.is_logged]) and set(logged) == {"[]"}:
            yield "Warning: no logged step calls a tool, so a model that never calls one agrees with them all."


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
