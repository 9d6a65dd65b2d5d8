"""A row of a problem file as it was typed, whatever the format."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple


class BadLine(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.cause = cause


class Number(str):
    """A value that the file holds as a number. It is kept as text, so that 0.50 stays 0.50."""


class FormattedNumber(str):
    """A workbook's number as its cell shows it, such as 25.6% or 02134."""

    number: float
    number_format: str


class UnsavedFormula(str):
    """A workbook's formula whose result is not in the file, as when a script wrote it."""


class Names(tuple[str, ...]):
    """The names of columns, in order. The rows of a table share one, so that a wide table is indexed once."""

    line: int | None = None
    """Where the header stands, in a table."""

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self):
            positions.setdefault(folded(name), []).append(position)
        return positions


@dataclass(frozen=True, slots=True)
class Record:
    """Named values in their order. It is not a dict, because a name may be repeated.

    A value is text, a `Number`, a bool, None, a list or a `Record`. Parquet and workbooks add dates and bytes.
    A short row of a table has fewer values than names.
    """

    names: Names
    values: Sequence[object]

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, object]]) -> "Record":
        listed = list(pairs)
        return cls(Names(name for name, _ in listed), [value for _, value in listed])

    def items(self) -> Iterator[tuple[str, object]]:
        return zip(self.names, self.values, strict=False)

    def named(self, name: str) -> list[object]:
        """The value of every column of this name, in any spelling."""
        positions = self.names.positions.get(folded(name), ())
        filled = positions[: bisect_left(positions, len(self.values))]
        return [self.values[position] for position in filled] or [None] * bool(positions)

    def first(self, *names: str) -> object:
        return next((value for name in names for value in self.named(name)), None)


class Row(NamedTuple):
    line: int
    record: Record
    size: int
    """Roughly how many characters it holds."""
    fault: str | None = None
    """Why the row could not be read. The rows after it still can."""
    delimiter: str | None = None


@lru_cache(maxsize=1024)
def folded(name: str) -> str:
    """A column's name without case, spaces, dashes, underscores and invisible marks."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", name).casefold()


def quoted(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, which stays short however many and however long they are."""
    listed = list(names)
    shown = ", ".join(repr(name[:40]) for name in listed[:most]) or "none"
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"
