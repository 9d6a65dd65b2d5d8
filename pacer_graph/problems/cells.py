"""What a cell holds: text, a chat, or a list or an object that an export wrote as text."""

import ast
import datetime
import re
import warnings

from pacer_graph.problems.formats.json_rows import decoder
from pacer_graph.problems.rows import Number, Record

_DECODER = decoder()
_LONGEST_LITERAL = 200_000
_STRING = r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+\""""
_NUMPY_PARTS = re.compile(rf"(?P<item>{_STRING}|\}})(?P<gap>\s+(?=['\"{{]))?|array(?=\()|,\s*dtype=[^()]{{1,20}}(?=\))")
_CHAT_AS_TEXT = re.compile(r"""\s*\[\s*\{\s*['"](?:role|content|from)['"]""")
# What JSON makes of \frac, \boxed, \times and their like when the backslash is not doubled.
_LOST_BACKSLASH = re.compile(r"\f(?:rac|orall)\b|\x08[a-z]{2}|\t(?:imes\b|heta\b|ext(?:bf)?\{|frac)|\right[)\]|\\]")
_NOT_FINITE = ("nan", "inf", "infinity")
_ASKING_ROLES = ("system", "developer", "user", "human")


class BadCell(Exception):
    """Why a cell cannot be used. Whoever knows the line adds it."""


def values_at(record: Record, path: str) -> list[object]:
    """The values of the columns of this name. If there are none, each dot in it leads into an object or a list."""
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
    if isinstance(value, str):
        if lost := _LOST_BACKSLASH.search(value):
            raise BadCell(f"{what} has the control character {lost[0][0]!r} in a LaTeX command; double each backslash")
        return value.replace("\r\n", "\n").strip()
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise BadCell(f"{what} is a date or a time, which a spreadsheet also makes of 1/2 or 4:5; store it as text")
    kind = "true or false" if isinstance(value, bool) else "binary" if isinstance(value, bytes) else None
    raise BadCell(f"{what} is {kind or 'a list or an object'}; it must be text or a number")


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


def _from_python(value: object) -> object:
    if isinstance(value, dict):
        return Record.of((str(name), _from_python(part)) for name, part in value.items())
    if isinstance(value, list):
        return [_from_python(part) for part in value]
    return Number(value) if type(value) in (int, float) else value


def is_chat(value: object) -> bool:
    if isinstance(value, str) and _CHAT_AS_TEXT.match(value):
        value = structured(value)
    return isinstance(value, list) and bool(value) and all(_role_of(turn) for turn in value)


def question_text(value: object) -> str:
    """The text of a question, which may be a chat. The reply that ends a chat is left out, as it holds the answer."""
    turns = structured(value) if is_chat(value) else None
    if not isinstance(turns, list):
        return text_of(value[0] if isinstance(value, list) and len(value) == 1 else value, "the question")
    asking = turns if _role_of(turns[-1]) in _ASKING_ROLES else turns[:-1]
    if any(_role_of(turn) not in _ASKING_ROLES for turn in asking):
        raise BadCell("the question is a chat of several turns; only system and user messages make a question")
    return "\n\n".join(filter(None, (_content(turn.first("content", "value")) for turn in asking)))


def _role_of(turn: object) -> str | None:
    role = turn.first("role", "from") if isinstance(turn, Record) else None
    return role.lower() if isinstance(role, str) else None


def _content(content: object) -> str:
    if not isinstance(content, list):
        return text_of(content, "a message of the question")
    texts = [part.first("text") if isinstance(part, Record) else part for part in content]
    if None in texts:
        raise BadCell("the question has a part that is not text, such as an image")
    return "\n".join(text_of(text, "a message of the question") for text in texts)


def passage_text(value: object, what: str) -> str:
    """The text of a story, which may be a list of sentences or paragraphs."""
    return "\n".join(text_of(part, what) for part in (value if isinstance(value, list) else [value])).strip()


def holds(text: str, part: str) -> bool:
    """Whether `part` stands in `text`, however the two are spaced."""
    return "".join(part.split()) in "".join(text.split())
