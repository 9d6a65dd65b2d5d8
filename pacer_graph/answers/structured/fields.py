"""Comparing JSON values field by field."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

Path = tuple[str | int, ...]
Fields = dict[Path, Hashable]

_DEEPEST = 64
_ABSENT = object()


def compact(value: Any) -> str | None:
    """One spelling for each value. None for what JSON cannot hold, such as NaN or half a character."""
    try:
        text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False, allow_nan=False)
        text.encode()
        return text if all(len(path) < _DEEPEST for path, _ in _leaves(value, ())) else None
    except (ValueError, RecursionError):
        return None


def fields_of(value: Any) -> Fields:
    return dict(_leaves(value, ()))


def _leaves(value: Any, path: Path) -> Iterator[tuple[Path, Hashable]]:
    if isinstance(value, dict | list) and value:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*path, key))
    else:
        # In Python, 2 equals 2.0 as we want, but True also equals 1.
        yield path, (repr(value),) if isinstance(value, bool | dict | list) else value


def closed_names(schema: Any) -> set[str]:
    """The names of the properties that a schema limits to listed values or to a format, such as a date.

    Those are never free text.
    """

    def nodes(node: Any) -> Iterator[dict[str, Any]]:
        if isinstance(node, dict):
            yield node
        for item in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
            yield from nodes(item)

    def lists_values(node: Any, follow: bool = True) -> bool:
        referred = (named.get(str(part["$ref"]).rpartition("/")[2]) for part in nodes(node) if "$ref" in part)
        return any("enum" in part or "format" in part for part in nodes(node)) or (
            follow and any(lists_values(r, False) for r in referred)
        )

    def entries(*keys: str) -> list[tuple[str, Any]]:
        tables = (node[key] for node in nodes(schema) for key in keys if isinstance(node.get(key), dict))
        return [entry for table in tables for entry in table.items()]

    named = dict(entries("$defs", "definitions"))
    return {name for name, node in entries("properties") if lists_values(node)}


class FieldVote:
    """What the attempts say about each field. Their values are all objects, or all calls of the same tools."""

    def __init__(self, attempts: Sequence[Fields], closed: set[str]) -> None:
        self._size = len(attempts)
        self._counts: defaultdict[Path, Counter[Hashable]] = defaultdict(Counter)
        for fields in attempts:
            for path, value in fields.items():
                self._counts[path][value] += 1
        self._free_text = {path for path in self._counts if self._is_free_text(path, closed)}

    def key(self, fields: Fields) -> Hashable:
        """Equal for values that differ at most in their free text."""
        return frozenset(item for item in fields.items() if item[0] not in self._free_text)

    def usualness(self, fields: Fields) -> int:
        """Tells apart the values of one key: the one whose free text most attempts share is the highest."""
        return sum(self._counts[path][fields.get(path, _ABSENT)] for path in self._free_text)

    def support(self, ballots: Sequence[tuple[Fields, float]]) -> Callable[[Fields], float]:
        """A function that adds up the weight behind each field of a value. Leaving a field out is a value too."""
        weights: defaultdict[tuple[Path, Hashable], list[float]] = defaultdict(list)
        paths = {path for fields, _ in ballots for path in fields} - self._free_text
        for fields, weight in ballots:
            for path in paths:
                weights[path, fields.get(path, _ABSENT)].append(weight)
        return lambda fields: math.fsum(w for path in paths for w in weights[path, fields.get(path, _ABSENT)])

    def agreement(self, fields: Fields) -> dict[Path, float]:
        return {path: self._counts[path][value] / (self._size or 1) for path, value in fields.items()}

    def _is_free_text(self, path: Path, closed: set[str]) -> bool:
        counts, names = self._counts[path], [step for step in path if isinstance(step, str)]
        is_text = all(isinstance(value, str | None) for value in counts) and not closed.intersection(names[-1:])
        # A split between a few names or ids is a disagreement, so values that repeat must at least be phrases.
        loose = sum(count for value, count in counts.items() if count == 1 or " " in str(value))
        return is_text and 2 * max(counts.values()) < counts.total() < 2 * loose


def named_groups(
    answers: Iterable[str], key: Callable[[str], Hashable], usualness: Callable[[str], int]
) -> dict[str, str]:
    members: defaultdict[Hashable, list[str]] = defaultdict(list)
    for answer in dict.fromkeys(answers):
        members[key(answer)].append(answer)
    names = {key: max(group, key=usualness) for key, group in members.items()}
    return {answer: names[key] for key, group in members.items() for answer in group}


def dotted(path: Path) -> str:
    return ".".join(map(str, path))
