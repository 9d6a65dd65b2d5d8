"""Reading JSON as models write it. What has more than one reading is refused."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import pyjson5

_DEEPEST = 64
_MOST_DIGITS = 4000  # Python converts at most 4,300

_STRING = r""""(?:[^"\\]|\\.)*+"|(?<![\w\\])'(?:[^'\\]|\\.)*+'"""
_COMMENT = r"(?<!\w:)//[^\n]*|/\*.*?(?:\*/|\Z)"
_BRACKET = re.compile(rf"""{_STRING}|{_COMMENT}|[][{{}}"]""", re.DOTALL)
_DOUBTFUL = r"""\d\s*//\s*[\d(]|\b0[xX]|(?<![eE])\+|[\d.-]_|\.\d*\.|["']"""
_TOKEN = re.compile(rf"{_STRING}|{_COMMENT}|(?P<doubtful>{_DOUBTFUL})|[^\W\d]\w*|:", re.DOTALL)
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_PYTHON = {"True": "true", "False": "false", "None": "null"}
_OPENING = re.compile(r"""\{\s*+(?:["'}]|/[/*]|\w++\s*:)|\[(?=\s*+[\[{"]|[^][{}]*+\])""")
_MORE_FIELDS = re.compile(r'\s*,\s*"\w+"\s*:')
_LEFTOVERS = re.compile(r'(?:[\s}\]]|""|```(?:json)?|</\w+>|<\|\w+\|>)*+')


def compact(value: Any) -> str:
    """One spelling for each value."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False, allow_nan=False)


def name_parts(name: str) -> list[str]:
    """The words of a name such as `userId` or `user_id`."""
    return re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)


def read_json(text: str) -> Any:
    """The value of JSON, JSON5 or a printed Python dict. Raises ValueError for anything else."""
    try:
        try:
            value = json.loads(text, strict=False, object_pairs_hook=_without_conflicts, parse_int=_integer)
        except json.JSONDecodeError:
            value = _read_json5(text)
        compact(value).encode()  # raises on NaN, infinity and half a character
        if any(depth >= _DEEPEST for depth, _ in _containers(value)):
            raise RecursionError
    except RecursionError:
        raise ValueError(f"it is nested more than {_DEEPEST} deep") from None
    return value


def read_arguments(text: str) -> Any:
    """Servers send nothing or null for no arguments, encode them twice, repeat them, and leave markup around them."""
    try:
        value = read_json(text) if text.strip() else None
    except ValueError:
        spans = list(bracketed(text))
        around = (text[a.stop : b.start] for a, b in pairwise([slice(0), *spans, slice(len(text), None)]))
        if not spans or not all(map(_LEFTOVERS.fullmatch, around)):
            raise
        distinct = {compact(found): found for where in spans if (found := read_json(text[where])) != {}}
        if len(distinct) > 1:
            raise ValueError("it holds objects that differ") from None
        value = next(iter(distinct.values()), None)
    return read_arguments(value) if isinstance(value, str) else {} if value in (None, []) else value


def is_json_of(text: str, value: Any) -> bool:
    """Whether any JSON parser would read `text` as `value`."""
    try:
        return compact(json.loads(text)) == compact(value)
    except (ValueError, RecursionError):
        return False


def bracketed(text: str) -> Iterator[slice]:
    """Where the outermost objects and lists lie in prose. One that never closes reaches to the end of the text."""
    position = 0
    while opening := _OPENING.search(text, position):
        depth, position = 0, len(text)
        for token in _BRACKET.finditer(text, opening.start()):
            if token[0] == '"':  # a string that never ends
                break
            depth += (token[0] in ("{", "[")) - (token[0] in ("}", "]"))
            if depth == 0:
                position = len(text) if _MORE_FIELDS.match(text, token.end()) else token.end()
                break
        yield slice(opening.start(), position)


def _integer(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise ValueError(f"it has a number of more than {_MOST_DIGITS:,} digits")
    return int(digits)


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs) and any(compact(found[key]) != compact(value) for key, value in pairs):
        raise ValueError("it gives one key two values")
    return found


def _read_json5(text: str) -> Any:
    r"""JSON5 would read `128 // 2` as 128 and "C:\dir" as "C:dir", and would drop the sign of a phone number."""
    keys = 0

    def checked(token: re.Match[str]) -> str:
        nonlocal keys
        keys += token[0] == ":"
        escapes = _ESCAPE.findall(token[0]) if token[0][0] in "\"'" else []
        if token["doubtful"] or not set(escapes) <= set("\"'\\/bfnrtu\n"):
            raise ValueError(f"it has no sure reading at {token[0]!r:.40}")
        return _PYTHON.get(token[0], token[0])

    try:
        value = pyjson5.decode(_TOKEN.sub(checked, text), maxdepth=_DEEPEST)
    except pyjson5.Json5Exception:
        raise ValueError("it is not JSON") from None
    if keys != sum(len(found) for _, found in _containers(value) if isinstance(found, dict)):
        raise ValueError("it repeats a key")
    return value


def _containers(value: Any, depth: int = 0) -> Iterator[tuple[int, Any]]:
    if isinstance(value, dict | list):
        yield depth, value
        for item in value.values() if isinstance(value, dict) else value:
            yield from _containers(item, depth + 1)
