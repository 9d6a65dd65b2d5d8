"""Rival calls and objects side by side, field by field, for the terminal and the page."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pacer_graph.records import Report, RivalAnswer

_SHOWN_RIVALS = 5
_DEEPEST = 8


class FieldRow(NamedTuple):
    name: str
    values: list[str]
    """One for each rival, as JSON. It is empty where a rival lacks the field."""

    @property
    def differs(self) -> bool:
        return len(set(self.values)) > 1


class SideBySide(NamedTuple):
    proposers: list[str]
    rows: list[FieldRow]


def side_by_side(report: Report) -> SideBySide | None:
    """None unless the attempts proposed calls or objects."""
    rivals = report.get("candidates", [])[:_SHOWN_RIVALS]
    has_calls = any(rival["tool_calls"] for rival in rivals)
    if not (rivals and (has_calls or "fields" in report)):
        return None
    fields = [dict(_fields_of(rival, has_calls=has_calls)) for rival in rivals]
    names = dict.fromkeys(name for own in fields for name in own)
    return SideBySide(
        [f"{rival['count']} from {', '.join(rival['models'])}" for rival in rivals],
        [FieldRow(name, [own.get(name, "") for own in fields]) for name in names],
    )


def _fields_of(rival: RivalAnswer, *, has_calls: bool) -> Iterator[tuple[str, str]]:
    calls = rival["tool_calls"]
    if has_calls:
        yield "(tool)", ", ".join(call["name"] for call in calls) or "no call"
    for position, call in enumerate(calls):
        yield from _leaves(call["args"], () if len(calls) == 1 else (position, call["name"]))
    if not calls:
        value = rival["answer"]
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
        yield from _leaves(value, ())


def _leaves(value: Any, path: tuple[str | int, ...]) -> Iterator[tuple[str, str]]:
    if value and isinstance(value, dict | list) and len(path) < _DEEPEST:
        for name, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(part, (*path, name))
    elif path or value != {}:
        yield ".".join(map(str, path)) or "(reply)", json.dumps(value, ensure_ascii=False)
