"""The questions of a batch. The file is read again for each pass, so that it is never all in memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pacer_graph.problems.columns import Hints
from pacer_graph.problems.reader import open_questions
from pacer_graph.problems.rows import BadLine, Record, Row

Column = tuple[str, int]
"""A name, and how many earlier columns have that name."""


class Asked(NamedTuple):
    row: Row
    question: str | None
    fault: str | None
    """Why the row has no question."""


class Source:
    def __init__(self, path: Path, hints: Hints) -> None:
        """Reads the whole file once, so that what would stop it part-way is found before any token is spent."""
        self._path, self._hints = path, hints
        self.size = 0
        self.columns: dict[Column, None] = {}
        with open_questions(path, hints, with_gold=False) as (self.layout, rows, _):
            names = None
            for row in rows:
                self.size += 1
                if row.record.names is not names:
                    names = row.record.names
                    self.columns.update(dict.fromkeys(columns_of(row.record)))

    def __iter__(self) -> Iterator[Asked]:
        with open_questions(self._path, self._hints, with_gold=False) as (layout, rows, _):
            for row in rows:
                try:
                    yield Asked(row, layout.question(row).text, None)
                except BadLine as error:
                    yield Asked(row, None, str(error))


def columns_of(record: Record) -> Iterator[Column]:
    seen: dict[str, int] = {}
    for name in record.names:
        yield name, seen.get(name, 0)
        seen[name] = seen.get(name, 0) + 1
