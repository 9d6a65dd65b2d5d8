"""Mending a value by its schema, where only one reading is possible.

That covers a value encoded twice, a number or boolean in quotes, an integer for a string, an enum in another case,
null for an optional field that cannot be null, and a wrapper: a list of one, a whole call, or a key that is named
after the tool, the schema or a neutral word.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any

from pacer_graph.answers.structured.reading import compact, name_parts, read_json
from pacer_graph.answers.structured.schema import Schema, reachable

# Any other key may change the meaning, as "exclude" does.
_ENVELOPE = re.compile(
    r"(?:tool|function|final)?(?:arg|argument|kwarg|param|parameter|properties|field|input|output|data|payload|body"
    r"|json|object|value|result|response|answer|info|information|detail)s?"
)
# "1.500" may be fifteen hundred, and "12e3" a code.
_DOUBTFUL_NUMBER = re.compile(r"-?[1-9]\d{0,2}\.\d\d0|.*e(?!-\d{1,3}$).*")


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
