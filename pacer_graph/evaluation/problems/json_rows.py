"""JSON and JSON Lines."""

import json
import re
from collections.abc import Iterator
from typing import Any

from pacer_graph.evaluation.problems.columns import BadLine, Columns, Row


class _Object(list[tuple[str, Any]]):
    pass


# Numbers stay as they were typed.
_DECODER = json.JSONDecoder(object_pairs_hook=_Object, parse_int=str, parse_float=str, parse_constant=lambda _: None)
_BETWEEN = re.compile(r"[\s,:\ufeff]*")


def json_rows(text: str, columns: Columns) -> Iterator[Row]:
    """One object a line, a list of objects, or an object that holds one such list."""
    at, line = _skip(text, 0), 1
    counted_to = 0
    while at < len(text):
        value, end = _decode(text, at)
        for start, item in _problems_in(text, at, value, columns):
            line, counted_to = line + text.count("\n", counted_to, start), start
            if not isinstance(item, _Object):
                raise BadLine(line, "not a JSON object")
            yield Row(line, item)
        at = _skip(text, end)


def _problems_in(text: str, at: int, value: Any, columns: Columns) -> Iterator[tuple[int, Any]]:
    if type(value) is list:
        yield from _items(text, at)
        return
    if isinstance(value, _Object) and not any(column.matches(name) for name, _ in value for column in columns):
        lists = [
            start for start, item in _items(text, at) if type(item) is list and item and isinstance(item[0], _Object)
        ]
        if len(lists) > 1:
            raise BadLine(_line_of(text, lists[1]), "a second list of objects; keep only the list of problems")
        if lists:
            yield from _items(text, lists[0])
            return
    yield at, value


def _items(text: str, opening: int) -> Iterator[tuple[int, Any]]:
    """Where each part of a valid list or object starts, which the json module does not tell."""
    at = _skip(text, opening + 1)
    while text[at] not in "]}":
        value, end = _decode(text, at)
        yield at, value
        at = _skip(text, end)


def _decode(text: str, at: int) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, at)
    except json.JSONDecodeError as error:
        # An unfinished line of JSON Lines is only noticed on the next one.
        one_a_line = text.startswith('{"', at) and text.startswith("{", error.pos)
        line = _line_of(text, at if one_a_line else min(error.pos, len(text.rstrip())))
        raise BadLine(line, f"not valid JSON ({error.msg.removesuffix(' at')})") from None
    except RecursionError:
        raise BadLine(_line_of(text, at), "JSON nested too deeply") from None


def _skip(text: str, at: int) -> int:
    found = _BETWEEN.match(text, at)
    return found.end() if found else at


def _line_of(text: str, at: int) -> int:
    return text.count("\n", 0, at) + 1
