"""The questions of a batch. The file is read again for each pass, so that it is never all in memory."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pacer_graph.apps.batch.results import Result
from pacer_graph.apps.problems.columns import Hints
from pacer_graph.apps.problems.layout import Layout, Question
from pacer_graph.apps.problems.options import shows_options
from pacer_graph.apps.problems.reader import open_questions
from pacer_graph.apps.problems.rows import BadLine, Record, Row

Column = tuple[str, int]
"""A name, and how many earlier columns have that name."""


class Asked(NamedTuple):
    row: Row
    question: Question | None
    fault: str | None = None
    """Why the row has no question."""
    former_text: str | None = None
    """The question as release 0.2.0 worded it, under which its progress files hold the answer."""
    answer_format: str | None = None
    """Set if the row does not take the batch's format."""
    wants_letter: bool = False

    def in_own_terms(self, result: Result) -> Result:
        """A saved answer has the letters that the model saw, which need not be those of the row."""
        options = self.question and self.question.options
        if not options or result.answer is None or result.agreement is not None:
            return result
        if (answer := options.in_own_terms(result.answer, is_letter=self.wants_letter)) is None:
            error = f"The answer {result.answer[:40]!r} is none of the options, shown as A to {options.letters[-1]}."
            return Result(tokens=result.tokens, error=error)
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
            former = replace(layout, named_contexts=(), letters_numbered_options=False)
            was_worded_otherwise = former != layout
            wants_letter = self._hints.answer_format in (None, "choice")
            for row in islice(rows, self._limit):
                try:
                    question = layout.question(row)
                except BadLine as error:
                    yield Asked(row, None, str(error))
                    continue
                own_format = None if self._hints.answer_format else _own_format(question, layout)
                asked = Asked(row, question, answer_format=own_format, wants_letter=wants_letter)
                if was_worded_otherwise and question.is_plain and not own_format:
                    with suppress(BadLine):
                        asked = asked._replace(former_text=former.question(row).text)
                yield asked


def _own_format(question: Question, layout: Layout) -> str | None:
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
