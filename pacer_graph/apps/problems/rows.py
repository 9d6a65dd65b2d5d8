"""A row of a problem file as it was typed, and what its cells hold: text, or a list or an object written as text."""

import ast
import datetime
import json
import math
import re
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple


class BadLine(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line, self.cause = line, cause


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

    def first_given(self, *names: str) -> object:
        """As `first`, but it passes over nulls. Parquet gives each object the fields of all the others."""
        return next((value for name in names for value in self.named(name) if value is not None), None)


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


def decoder(make_record: Callable[[list[tuple[str, object]]], Record] = Record.of) -> json.JSONDecoder:
    """A decoder that keeps numbers as they were typed."""
    return json.JSONDecoder(object_pairs_hook=make_record, parse_int=Number, parse_float=Number, parse_constant=Number)


_DECODER = decoder()
_LONGEST_LITERAL = 200_000
_STRING = r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+\""""
_NUMPY_PARTS = re.compile(rf"(?P<item>{_STRING}|\}})(?P<gap>\s+(?=['\"{{]))?|array(?=\()|,\s*dtype=[^()]{{1,20}}(?=\))")
# What JSON makes of \frac, \boxed, \times and their like when the backslash is not doubled.
_LOST_BACKSLASH = re.compile(r"\f(?:rac|orall)\b|\x08[a-z]{2}|\t(?:imes\b|heta\b|ext(?:bf)?\{|frac)|\right[)\]|\\]")
_OBJECTS_AS_TEXT = re.compile(r"""\s*(?:\[\s*)?\{\s*['"]""")
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!|NAME\?)")
_NOT_FINITE = ("nan", "inf", "infinity")


class BadCell(Exception):
    """Why a cell cannot be used. Whoever knows the line adds it."""


def values_at(record: Record, *paths: str) -> list[object]:
    """The values of the columns of these names. If a name has none, each dot in it leads into an object or a list."""
    return [value for path in paths for value in _values_at(record, path)]


def filled_at(record: Record, *paths: str) -> list[object]:
    return [value for value in values_at(record, *paths) if not is_empty(value)]


def _values_at(record: Record, path: str) -> list[object]:
    if (found := record.named(path)) or "." not in path:
        return found
    outer, _, rest = path.partition(".")
    return [part for value in record.named(outer) for part in _inside(structured(value), rest)]


def _inside(value: object, path: str) -> list[object]:
    step, _, rest = path.partition(".")
    if isinstance(value, list) and re.fullmatch("[0-9]{1,9}", step):
        items = value[int(step) : int(step) + 1]
        return [part for item in items for part in _inside(structured(item), rest)] if rest else items
    return _values_at(value, path) if isinstance(value, Record) else []


def is_empty(value: object) -> bool:
    if isinstance(value, Number):
        return value.lower().lstrip("-") in _NOT_FINITE
    return value is None or value == [] or (isinstance(value, str) and not value.strip())


def text_of(value: object, what: str) -> str:
    """The text of a cell that holds text or a number. `what` names the cell in an error."""
    if is_empty(value):
        return ""
    if isinstance(value, UnsavedFormula):
        raise BadCell(f"{what} is a formula with no saved result; open the workbook in a spreadsheet and save it")
    if isinstance(value, str):
        if lost := _LOST_BACKSLASH.search(value):
            raise BadCell(f"{what} has the control character {lost[0][0]!r} in a LaTeX command; double each backslash")
        return value.replace("\r\n", "\n").strip()
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise BadCell(f"{what} is a date or a time, which a spreadsheet also makes of 1/2 or 4:5; store it as text")
    kind = "true or false" if isinstance(value, bool) else "binary" if isinstance(value, bytes) else None
    raise BadCell(f"{what} is {kind or 'a list or an object'}; it must be text or a number")


def check_no_errors(record: Record, paths: Iterable[str]) -> None:
    """Raise if a table has #N/A or the like where a text should be."""
    for path in paths if record.names.line else ():
        for value in values_at(record, path):
            if isinstance(value, str) and SPREADSHEET_ERROR.fullmatch(value):
                raise BadCell(f"the column {path!r} holds the spreadsheet error {value}")


def structured(value: object) -> object:
    """The list or object that a text spells in JSON, or as Python or NumPy print it. Else the value itself."""
    if not isinstance(value, str) or len(value) > _LONGEST_LITERAL or value.lstrip()[:1] not in ("[", "{"):
        return value
    try:
        return _DECODER.decode(value)
    except (ValueError, RecursionError):
        pass
    # NumPy prints no commas, and Python would join such texts into one.
    source = _NUMPY_PARTS.sub(lambda found: (found["item"] or "") + ("," if found["gap"] else ""), value.strip())
    try:
        with warnings.catch_warnings(action="ignore"):  # LaTeX is full of unknown escapes
            return _from_python(ast.literal_eval(source))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return value


def check_readable(value: object, what: str) -> None:
    """Raise if a text starts as an object or a list of them, but is none. A spreadsheet cuts long cells, for one."""
    if isinstance(value, str) and _OBJECTS_AS_TEXT.match(value) and structured(value) is value:
        limit = f"is above a cell's limit of {_LONGEST_LITERAL:,} characters; use JSON Lines"
        raise BadCell(f"{what} {limit if len(value) > _LONGEST_LITERAL else 'starts as JSON, but is not valid JSON'}")


def check_finite(value: object, what: str) -> None:
    """Raise if a list or an object holds NaN or infinity, which `plain` would turn into null."""
    if isinstance(value, Number) and is_empty(value):
        raise BadCell(f"{what} holds {value}, which is no JSON; write null if the value is missing")
    for part in value.values if isinstance(value, Record) else value if isinstance(value, list) else ():
        check_finite(part, what)


def _from_python(value: object) -> object:
    if isinstance(value, dict):
        return Record.of((str(name), _from_python(part)) for name, part in value.items())
    if isinstance(value, list):
        return [_from_python(part) for part in value]
    return Number(value) if type(value) in (int, float) else value


def plain(value: object) -> Any:
    """A value in JSON's own types. A date becomes text, and binary data None."""
    if isinstance(value, Record):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return [plain(part) for part in value]
    if isinstance(value, Number):
        try:
            return int(value)
        except ValueError:
            return float(value) if math.isfinite(float(value)) else None
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")  # a workbook has no dates without a time
    return None if value is None or isinstance(value, bytes) else value if isinstance(value, bool) else str(value)


def shown(value: object, what: str) -> str:
    """Any cell as text for the model to read. Lists and objects are shown as JSON."""
    if is_empty(value) or isinstance(value, str | bytes):
        return text_of(value, what)
    found = plain(value)
    return found if isinstance(found, str) else json.dumps(found, ensure_ascii=False)


def passage_text(value: object, what: str) -> str:
    """The text of a story, which may be a list of sentences or paragraphs."""
    return "\n".join(text_of(part, what) for part in (value if isinstance(value, list) else [value])).strip()


def holds(text: str, part: str) -> bool:
    """Whether `part` stands in `text`, however the two are spaced."""
    return "".join(part.split()) in "".join(text.split())
