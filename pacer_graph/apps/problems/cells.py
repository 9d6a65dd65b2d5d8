"""What a cell holds: text, or a list or an object that an export wrote as text."""

import ast
import datetime
import json
import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

from pacer_graph.apps.problems.formats.json_rows import decoder
from pacer_graph.apps.problems.rows import Number, Record, UnsavedFormula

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
    outer, *steps = path.split(".")
    values = record.named(outer)
    for step in steps:
        values = [part for value in values for part in _step_into(structured(value), step)]
    return values


def _step_into(value: object, step: str) -> list[object]:
    if isinstance(value, list) and re.fullmatch("[0-9]{1,9}", step):
        return value[int(step) : int(step) + 1]
    return value.named(step) if isinstance(value, Record) else []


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
