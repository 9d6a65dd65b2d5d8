"""The questions of a batch. The file is read again for each pass, so that it is never all in memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from cachetools import LRUCache

from pacer_graph.apps.problems.layout import Hints, Layout
from pacer_graph.apps.problems.options import shows_options
from pacer_graph.apps.problems.questions import RowQuestion, question_in
from pacer_graph.apps.problems.reader import open_questions
from pacer_graph.apps.problems.rows import BadLine, Record, Row, folded, quoted, values_at
from pacer_graph.stored.progress_files import RowResult, Subject

Column = tuple[str, int]
"""A name, and how many earlier columns have that name."""


class Asked(NamedTuple):
    row: Row
    layout: Layout
    question: RowQuestion | None
    fault: str | None = None
    """Why the row has no question."""
    answer_format: str | None = None
    """Set if the row does not take the batch's format."""
    wants_letter: bool = False

    def subject(self, **layout: Any) -> Subject | None:
        """What the row asks, once these fields of its file's layout are changed. None if it cannot be asked."""
        try:
            question = question_in(replace(self.layout, **layout), self.row) if layout else self.question
        except BadLine:
            return None
        return Subject(question.messages or question.text, question.request, self.answer_format) if question else None

    def in_own_terms(self, result: RowResult) -> RowResult:
        """A saved answer has the letters that the model saw, which need not be those of the row."""
        options = self.question and self.question.options
        if not options or result.answer is None or result.agreement is not None:
            return result
        if (answer := options.in_own_terms(result.answer, is_letter=self.wants_letter)) is None:
            error = f"The answer {result.answer[:40]!r} is none of the options, shown as A to {options.letters[-1]}."
            return RowResult(tokens=result.tokens, error=error)
        return result._replace(answer=answer)


class Source:
    def __init__(self, path: Path, hints: Hints, limit: int | None = None) -> None:
        """Reads the rows once, so that what would stop the batch part-way is found before any token is spent."""
        self._path, self._hints, self._limit = path, hints, limit
        self.size = 0
        self.columns: dict[Column, None] = {}
        with open_questions(path, hints, with_gold=False) as (self.layout, rows, _):
            names = None
            for row in islice(rows, limit):
                self.size += 1
                if row.record.names is not names:
                    names = row.record.names
                    self.columns.update(dict.fromkeys(columns_of(row.record)))

    def __iter__(self) -> Iterator[Asked]:
        with open_questions(self._path, self._hints, with_gold=False) as (layout, rows, _):
            wants_letter = self._hints.answer_format in (None, "choice")
            for row in islice(rows, self._limit):
                try:
                    question = question_in(layout, row)
                except BadLine as error:
                    yield Asked(row, layout, None, str(error))
                    continue
                own_format = None if self._hints.answer_format else _own_format(question, layout)
                yield Asked(row, layout, question, answer_format=own_format, wants_letter=wants_letter)


def _own_format(question: RowQuestion, layout: Layout) -> str | None:
    """A system message alone does not make a conversation of a problem, and a row with no options has no letter."""
    if question.options:
        return None
    turns = question.messages or []
    is_more = any(turn["role"] in ("assistant", "tool") or isinstance(turn["content"], list) for turn in turns)
    if question.request or is_more or (turns and layout.has_conversations):
        return "auto"
    if layout.options and not shows_options(question.text):
        return "auto" if layout.has_conversations else "math"
    return None


def columns_of(record: Record) -> Iterator[Column]:
    seen: dict[str, int] = {}
    for name in record.names:
        yield name, seen.get(name, 0)
        seen[name] = seen.get(name, 0) + 1


_MANY_REPEATS = 0.2
_REMEMBERED_SIZE = 4_000_000
_ROW_OVERHEAD = 1000


def repeats_warning(source: Source, ignored: Sequence[str]) -> str | None:
    """A warning if many different rows ask one question, because what tells them apart is left out.

    Only some thousands of questions are remembered at a time, so the count is a lower bound.
    """
    harmless = set(map(folded, [*ignored, *source.layout.answers]))
    paths = [path for path in source.layout.left_out if folded(path) not in harmless]
    firsts: LRUCache[int, Row] = LRUCache(_REMEMBERED_SIZE, lambda row: min(row.size + _ROW_OVERHEAD, _REMEMBERED_SIZE))
    differing: Counter[str] = Counter()
    repeats, example = 0, ""
    for asked in source if paths else ():
        if (question := asked.question) is None:
            continue
        row = asked.row
        first = firsts.setdefault(hash(repr([question.text, question.messages, question.request])), row)
        if first is row:
            continue
        with suppress(RecursionError):  # cells that are nested too deeply to compare
            if found := [path for path in paths if values_at(row.record, path) != values_at(first.record, path)]:
                differing.update(found)
                repeats, example = repeats + 1, example or f"line {row.line} does that of line {first.line}"
    if repeats <= _MANY_REPEATS * source.size:
        return None
    return (
        f"Warning: {repeats:,} of {source.size:,} rows repeat an earlier row's question, as {example}, and get the "
        f"same answer. They differ in {quoted(path for path, _ in differing.most_common())}, which the model never "
        "sees. Add a column with --context-column, or confirm that it does not matter with --ignore-column."
    )
