"""Reading JSON as models write it, and mending it by its schema. What has more than one reading is refused.

Mending covers a value encoded twice, a number or boolean in quotes, an integer for a string, an enum in another case,
null for an optional field that cannot be null, and a wrapper: a list of one, a whole call, or a key that is named
after the tool, the schema or a neutral word.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from typing import Any

import pyjson5

from pacer_graph.answers.schema import Schema, reachable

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


# Any other key may change the meaning, as "exclude" does.
_ENVELOPE = re.compile(
    r"(?:tool|function|final)?(?:arg|argument|kwarg|param|parameter|properties|field|input|output|data|payload|body"
    r"|json|object|value|result|response|answer|info|information|detail)s?"
)
# "1.500" may be fifteen hundred, and "12e3" a code.
_DOUBTFUL_NUMBER = re.compile(r"-?[1-9]\d{0,2}\.\d\d0|.*e(?!-\d{1,3}$).*")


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


def mend(schema: Schema, value: Any, name: str = "") -> Any:
    """The value with each part that does not fit replaced by its one reading that does. The rest stays as it is.

    `name` is what the request calls the value, such as the name of its tool.
    """
    mended = _Mender().mend(schema, value)
    inner = _unwrapped(schema, mended, name)
    return unwrapped if inner is not mended and schema.fits(unwrapped := mend(schema, inner, name)) else mended


def _unwrapped(schema: Schema, value: Any, name: str) -> Any:
    """What lies in a wrapper that adds no meaning, or else the value itself."""
    if isinstance(value, list):
        return value[0] if len(value) == 1 and isinstance(value[0], dict) and not schema.fits(value) else value
    is_call = isinstance(value, dict) and value.get("name") == name and not schema.declares(["name"])
    key = wrapper_key(schema, {key: item for key, item in value.items() if key != "name"} if is_call else value)
    if not key:
        return value
    names = [name, *(part.keywords.get("title", "") for part in reachable([schema], lambda _: ()))]
    own = {_folded(word) for whole in names for word in (whole, *name_parts(whole)) if word}
    spellings = ([_folded(key)], [*map(_folded, name_parts(key))] if re.fullmatch("[A-Za-z]+", _folded(key)) else [])
    is_neutral = any(words and all(word in own or _ENVELOPE.fullmatch(word) for word in words) for words in spellings)
    return value[key] if is_neutral else value


def is_echo(schema: Schema, value: Any) -> bool:
    """Whether the value only repeats the schema, which fits it if every field is optional."""
    if not isinstance(value, dict) or not isinstance(fields := value.get("properties"), dict):
        return bool(value) and isinstance(value, dict) and value == schema.keywords
    describes = all(isinstance(field, dict) for field in fields.values()) and fields.keys() <= schema.properties.keys()
    return value == schema.keywords or (bool(fields) and describes and not schema.declares(["properties"]))


def wrapper_key(schema: Schema, value: Any) -> str | None:
    """The value's only key, if the schema does not know it and may describe what lies under it."""
    if not isinstance(value, dict) or is_echo(schema, value):
        return None
    # Models also copy the schema, and fill in its "properties".
    keys = [key for key in value if schema.declares([key]) or (key, value[key]) not in schema.keywords.items()]
    if len(keys) != 1 or any(part.of_item(keys[0]) for part in reachable([schema])):
        return None
    inner = value[keys[0]]
    has_fields = isinstance(inner, dict) and bool(inner) and all(schema.declares([key]) for key in inner)
    # With no required field a wrapper fits too, but a tool would drop it and run with no arguments.
    is_open = any(part.keywords.get("additionalProperties") is True for part in reachable([schema]))
    is_typed = isinstance(inner, dict) or "type" in schema.keywords  # or else any string would fit
    wraps = (has_fields and not is_open) or (is_typed and not schema.fits(value) and not schema.fits({}))
    return keys[0] if wraps else None


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def _words(text: str) -> list[str]:
    """`in_progress` and "In Progress" have the same ones. A sign or a digit is left alone."""
    return re.split(r"(?<=[^\W\d_])[ _-](?=[^\W\d_])", text.strip().lower())


class _Mender:
    def __init__(self) -> None:
        # Without this, a recursive union would take exponential time, and a cycle of references would never end.
        self._done: dict[tuple[Schema, str], Any] = {}

    def mend(self, schema: Schema, value: Any) -> Any:
        if schema.fits(value):
            return value
        if (key := (schema, compact(value))) not in self._done:
            self._done[key] = value
            within = self._within(schema, value)
            self._done[key] = within if schema.fits(within) else self._respelled(schema, within)
        return self._done[key]

    def _within(self, schema: Schema, value: Any) -> Any:
        if isinstance(value, dict):
            value = {
                key: self._item(schema, key, item) for key, item in value.items() if not _is_unset(schema, key, item)
            }
        elif isinstance(value, list):
            value = [self._item(schema, position, item) for position, item in enumerate(value)]
        for part in schema.joined():
            value = self.mend(part, value)
        return value

    def _item(self, schema: Schema, step: str | int, item: Any) -> Any:
        return self.mend(part, item) if (part := schema.of_item(step)) else item

    def _respelled(self, schema: Schema, value: Any) -> Any:
        readings = [self.mend(branch, value) for branch in schema.branches()]
        readings += [self._within(schema, reading) for reading in _readings(schema, value)]
        fitting = {compact(reading): reading for reading in readings if schema.fits(reading)}
        return next(iter(fitting.values())) if len(fitting) == 1 else value


def _is_unset(schema: Schema, key: str, item: Any) -> bool:
    """Whether this is null for an optional field that cannot be null."""
    if item is not None or key not in schema.properties or key in schema.keywords.get("required", ()):
        return False
    return not (part := schema.of_item(key)) or not part.fits(None)


def _readings(schema: Schema, value: Any) -> Iterator[Any]:
    if type(value) is int:  # not a float, whose spelling is lost: 1.10 is not "1.1"
        yield str(value)
    if isinstance(value, str):
        folded, keywords = value.strip().lower(), schema.keywords
        listed = [keywords["const"]] if "const" in keywords else keywords.get("enum", ())
        alike = [name for name in listed if isinstance(name, str) and _words(name) == _words(value)]
        yield from [name for name in alike if name.lower() == folded] or alike
        with suppress(ValueError):
            decoded = read_json(folded if folded in ("true", "false") else value)
            # In quotes, "1_000" and "8 // cents" are words, whatever JSON5 makes of them.
            if isinstance(decoded, bool | dict | list | str) or not set(folded) - set("0123456789.e-nul"):
                yield from _exact(folded, decoded) if isinstance(decoded, float) else [decoded]
                if isinstance(decoded, str):
                    yield from _readings(schema, decoded)


def _exact(text: str, nearest: float) -> Iterator[float]:
    """The number that `text` spells, unless that is in doubt or a float would round it."""
    if not _DOUBTFUL_NUMBER.fullmatch(text):
        number = Decimal(text)
        yield from [found for found in (int(number), nearest) if Decimal(str(found)) == number][:1]
