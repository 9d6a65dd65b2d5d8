"""Which fields of a row hold the question and the answer."""

import re
from collections.abc import Iterable
from typing import NamedTuple

Fields = list[tuple[str, object]]
"""Pairs and not a dict, so that a repeated name is noticed."""


class Row(NamedTuple):
    line: int
    fields: Fields


class BadLine(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Column(NamedTuple):
    role: str
    names: tuple[str, ...]

    def matches(self, name: str) -> bool:
        return _folded(name) in map(_folded, self.names)

    def missing(self, found: Iterable[str]) -> str:
        seen = ", ".join(repr(name[:30]) for name in list(found)[:12]) or "none"
        return f"no {self.role} column ({' or '.join(self.names)}) among {seen}; name it with --{self.role}-column"

    def text_in(self, row: Row) -> str:
        found = [(name, value) for name, value in row.fields if self.matches(name)]
        if not found:
            raise BadLine(row.line, self.missing(name for name, _ in row.fields))
        texts = {self._text(row, value) for _, value in found} - {""}
        if len(texts) > 1:
            names = " and ".join(repr(name) for name, _ in found)
            raise BadLine(row.line, f"{names} hold different {self.role}s; keep one, or use --{self.role}-column")
        if not texts:
            raise BadLine(row.line, f"the {self.role} is empty")
        return texts.pop()

    def _text(self, row: Row, value: object) -> str:
        if not isinstance(value, str | None):
            kind = "true or false" if isinstance(value, bool) else "a list or an object"
            raise BadLine(row.line, f"the {self.role} is {kind}; it must be text or a number")
        return (value or "").replace("\r\n", "\n").strip()


class Columns(NamedTuple):
    question: Column
    answer: Column

    @classmethod
    def named(cls, question: str | None, answer: str | None) -> "Columns":
        return cls(
            Column("question", (question,) if question else ("question", "problem", "prompt")),
            Column("answer", (answer,) if answer else ("answer", "gold", "ground_truth")),
        )


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
