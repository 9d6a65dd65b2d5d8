"""The vote among objects or calls, field by field, on values in a form in which those that mean the same are equal."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fractions import Fraction
from functools import cached_property
from operator import attrgetter
from typing import Any

from pacer_graph.answers.kind import AnswerKind, Grouping, Groups, Scores, Warnings
from pacer_graph.answers.mending import compact, name_parts
from pacer_graph.answers.schema import Path, Schema, reachable, walk

_CLOSED = ("enum", "const", "pattern", "format")
_WORD = r"[^\W\d_]++(?:'[^\W\d_]++)?"
_WORDS = re.compile(rf" ?{_WORD}(?:(?:, *|\.? +){_WORD})*+\s*")
_INSTANT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6}0*)?)?(?:Z|[+-]\d\d:?\d\d)?")
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]{1,99})?")
# A password, a branch or a unit can be a plain word, and only the field's name then shows that its case matters.
_EXACT_NAME = re.compile(
    r"(?:pass(?:word|phrase|wd|code)?|pwd|secret|token|key|code|id|sku|pin|coupon|voucher|slug|hash|login|path|file|dir"
    r"|directory|folder|branch|version|command|cmd|script|shell|sql|var|variable|env|regex|pattern|unit|symbol|old|new"
    r"|replacement|target|table|column|database|bucket|repo|repository|namespace|container|volume|queue|user|account)"
    r"(?:name)?s?$",
    re.IGNORECASE,
)


_ABSENT, _ANY_PHRASE = object(), object()


@dataclass
class Fields:
    """An object, or a reply's calls. The paths of calls start with the call's position."""

    tools: tuple[str, ...] = ()
    counted: dict[Path, Hashable] = field(default_factory=dict)
    free: dict[Path, Hashable] = field(default_factory=dict)
    """Those that the user named in `free_text`."""
    phrases: set[Path] = field(default_factory=set)
    """The counted ones that hold three or more words, in a form that the schema leaves open."""
    free_names: dict[str, bool] = field(default_factory=dict)
    """The names of `free_text` that were found, and whether each held open text."""
    misfit: str | None = None
    """Why the schema refuses a call."""

    @cached_property
    def key(self) -> Hashable:
        """Equal for values that match in full."""
        return self.tools, frozenset(self.counted.items())

    @cached_property
    def order(self) -> Any:
        """Lines up several calls of one tool: by their numbers first, and last by their phrases, which vary most."""
        listed = ((path in self.phrases, isinstance(v, str), str(path), repr(v)) for path, v in self.counted.items())
        return self.tools, sorted(listed)

    def compared_with(self, other: "Fields") -> dict[str, bool]:
        """Whether each field is equal in both, by its name as `free_text` spells it. Both call the same tools."""
        equal: dict[str, bool] = {}
        for path in self.counted | other.counted:
            names = [step for step in path if isinstance(step, str)]
            if names or not self.tools:
                name = ".".join([self.tools[int(path[0])], *names] if self.tools else names) or "(value)"
                same = path in self.counted and path in other.counted and self.counted[path] == other.counted[path]
                equal[name] = same and equal.get(name, True)
        return equal

    def name_of(self, path: Path) -> str:
        if self.tools:
            path = path[1:] if len(self.tools) == 1 else (path[0], self.tools[int(path[0])], *path[1:])
        return ".".join(map(str, path))


def fields_of(
    value: Any, schema: Schema, free_text: Sequence[str] = (), tool: str | None = None, *, exact: bool = False
) -> Fields:
    """With `exact`, even plain words keep their case and spacing."""
    collector = _Collector(free_text, tool)
    collector.add(value, [schema], (), exact=exact)
    return collector.fields


def of_calls(calls: Sequence[Fields], *, ordered: bool = False) -> Fields:
    """The calls of one reply as one value. Their order counts only if they are `ordered`."""
    whole = Fields(misfit=next((call.misfit for call in calls if call.misfit), None))
    for position, call in enumerate(calls if ordered else sorted(calls, key=lambda call: call.order)):
        whole.tools += call.tools
        whole.counted |= {(position, *path): value for path, value in call.counted.items()}
        whole.free |= {(position, *path): value for path, value in call.free.items()}
        whole.phrases |= {(position, *path) for path in call.phrases}
        whole.free_names |= call.free_names
    return whole


class _Collector:
    def __init__(self, free_text: Sequence[str], tool: str | None, entered: int = 0) -> None:
        self.fields = Fields((tool,) if tool else ())
        self._free_text = free_text
        self._tool = tool
        self._defaults_entered = entered

    def add(self, value: Any, schemas: list[Schema], path: Path, *, exact: bool) -> None:
        parts = reachable(schemas, lambda schema: _only_branch(schema, value))
        # A value that fits several branches of a union, or none, has no one description to go by.
        exact = exact or any(part.branches() and not _only_branch(part, value) for part in parts)
        is_closed = _is_closed(parts)
        if name := free_name(path, self._free_text, self._tool):
            self.fields.free[path] = compact(value)
            is_text = not any(
                isinstance(item, int | float) or _is_closed(described) or _is_decimal(item, described, where)
                for where, item, described in walk(value, schemas, path)
            )
            self.fields.free_names[name] = is_text and self.fields.free_names.get(name, True)
        elif isinstance(value, dict | list):
            self._add_items(value, parts, path, exact=exact)
        elif _is_decimal(value, parts, path):
            self.fields.counted[path] = Fraction(str(value))
        elif not isinstance(value, str):
            # In Python, True equals 1. A whole float becomes an integer, so that 2.0 also sorts as 2 does.
            is_whole = isinstance(value, float) and value.is_integer()
            self.fields.counted[path] = (value,) if isinstance(value, bool) else int(value) if is_whole else value
        elif any(part.keywords.get("format") == "date-time" for part in parts):
            self.fields.counted[path] = _instant(value)
        else:
            # Only a part's end is matched, because names are also run together, as in `userid`.
            has_exact_name = any(map(_EXACT_NAME.search, _name_parts((self._tool or "", *path))))
            self.fields.counted[path] = value if exact or is_closed or has_exact_name else _words(value)
            if not is_closed and len(value.split(maxsplit=2)) == 3:
                self.fields.phrases.add(path)

    def _add_items(self, value: dict[str, Any] | list[Any], parts: list[Schema], path: Path, *, exact: bool) -> None:
        items: dict[Any, Any] = value if isinstance(value, dict) else dict(enumerate(value))
        # A recursive schema's default can have defaults of its own, without end.
        defaults = _defaults(parts) if isinstance(value, dict) and self._defaults_entered < 3 else {}
        is_set = isinstance(value, list) and _is_set(parts)
        members, before = Counter[str](), len(self.fields.counted)
        for step, item in (defaults | items).items():
            self._defaults_entered += step not in items
            collector = _Collector(self._free_text, self._tool, self._defaults_entered) if is_set else self
            below = [found for part in parts if (found := part.of_item(step))]
            collector.add(item, below, (*path, 0 if is_set else step), exact=exact)
            self._defaults_entered -= step not in items
            if is_set:
                members[str(collector.fields.order)] += 1
                self.fields.free_names |= collector.fields.free_names
        if len(self.fields.counted) == before:
            self.fields.counted[path] = (type(value).__name__, *sorted(members.items()))


def free_name(path: Path, free_text: Sequence[str], tool: str | None) -> str | None:
    """The entry of `free_text` that names the field at `path`, if one does."""
    if not path or isinstance(path[-1], int):
        return None
    name = ".".join(step for step in path if isinstance(step, str))
    spellings = (name, f"{tool}.{name}") if tool else (name,)
    return next((spelling for spelling in spellings if spelling in free_text), None)


def _only_branch(schema: Schema, value: Any) -> list[Schema]:
    fitting = [branch for branch in schema.branches() if branch.fits(value)]
    return fitting if len(fitting) == 1 else []


def _defaults(parts: list[Schema]) -> dict[str, Any]:
    return {
        key: below.keywords["default"]
        for part in parts
        for key in part.properties
        for below in reversed(reachable(filter(None, [part.of_item(key)]), lambda _: ()))
        if "default" in below.keywords
    }


def _is_set(parts: list[Schema]) -> bool:
    is_tuple = any("prefixItems" in part.keywords or isinstance(part.keywords.get("items"), list) for part in parts)
    return not is_tuple and any(part.keywords.get("uniqueItems") for part in parts)


def _is_closed(parts: list[Schema]) -> bool:
    return any(keyword in part.keywords for part in parts for keyword in _CLOSED)


def _is_decimal(value: Any, parts: list[Schema], path: Path) -> bool:
    """Pydantic describes a Decimal as a number or a string. A `unit_price` can be one, and a `version` cannot."""
    types = [branch.keywords.get("type") for part in parts for branch in part.branches()]
    if "number" not in types or "string" not in types or any(map(_EXACT_NAME.fullmatch, _name_parts(path)[-1:])):
        return False
    return bool(_DECIMAL.fullmatch(value)) if isinstance(value, str) else type(value) in (int, float)


def _name_parts(path: Path) -> list[str]:
    """Of the field's name. A bare `name` says nothing, so what it belongs to counts, such as the tool `delete_file`."""
    names = (step for step in reversed(path) if isinstance(step, str) and step not in ("name", "names"))
    return name_parts(next(names, ""))


def _words(text: str) -> str:
    """Plain words lose their case and spacing. "aBcD" is a code, and so is a symbol as short as "Mb"."""
    composed = unicodedata.normalize("NFC", text)
    words = composed.replace(",", ", ").split()
    is_plain = all(word in (word.lower(), word.upper(), word.capitalize(), word.title()) for word in words)
    return " ".join(words).lower() if is_plain and len(text.strip()) > 2 and _WORDS.fullmatch(composed) else text


def _instant(text: str) -> str:
    if _INSTANT.fullmatch(text.upper()):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(text.upper())
            return (moment.astimezone(UTC) if moment.tzinfo else moment).isoformat()
    return text


class FieldVote(Grouping):
    """What the attempts say about each field. Replies are compared only with those that call the same tools."""

    def __init__(self, kind: AnswerKind, answers: Sequence[str], fields_of: Callable[[str], Fields]) -> None:
        super().__init__(kind, Counter(answers))
        self._fields_of = fields_of
        self._attempts = [fields_of(answer) for answer in answers]
        self.sizes = Counter(fields.tools for fields in self._attempts)
        self._values: defaultdict[tuple[tuple[str, ...], Path], Counter[Hashable]] = defaultdict(Counter)
        self._filled = Counter((fields.tools, path) for fields in self._attempts for path in _filled_paths(fields))
        phrases = Counter((fields.tools, path) for fields in self._attempts for path in fields.phrases)
        for fields in self._attempts:
            for path, value in (fields.counted | fields.free).items():
                self._values[fields.tools, path][value] += 1
        self._reworded = {
            place
            for place, count in phrases.items()
            if count == self._values[place].total() and 2 * max(self._values[place].values()) < count
        }

    def groups(self, answers: Iterable[str]) -> Groups:
        return self._groups_by(attrgetter("key"), answers)

    def groups_for_stopping(self, answers: Iterable[str]) -> Groups:
        return self._groups_by(self._stopping_key, answers)

    def _groups_by(self, key: Callable[[Fields], Hashable], answers: Iterable[str]) -> Groups:
        """Each group is named by its most usual member."""
        members: defaultdict[Hashable, list[str]] = defaultdict(list)
        for answer in dict.fromkeys(answers):
            members[key(self._fields_of(answer))].append(answer)
        named = [(max(group, key=self._usualness) if len(group) > 1 else group[0], group) for group in members.values()]
        return {answer: name for name, group in named for answer in group}

    def scores(self, ballots: Sequence[tuple[str, float]]) -> Scores:
        """Among replies that call the same tools: a full match of enough of them wins, and else the most support.

        A call that fits its schema beats one that does not, unless only the latter has such a match.
        """
        cast = [(self._fields_of(answer), weight) for answer, weight in ballots]
        paths = {path for fields, _ in cast for path in fields.counted}
        in_full: defaultdict[Hashable, list[float]] = defaultdict(list)
        by_field: defaultdict[tuple[Path, Hashable], list[float]] = defaultdict(list)
        for fields, weight in cast:
            in_full[fields.key].append(weight)
            for path in paths:  # leaving a field out is a value too
                by_field[path, fields.counted.get(path, _ABSENT)].append(weight)

        enough = max(2, len(cast) / 3)
        # Where ballots have weights, a few steady ones may outweigh a match of many.
        to_beat = max((math.fsum(weights) for weights in in_full.values() if len(weights) < enough), default=0)

        def score(fields: Fields) -> tuple[float, ...]:
            matches = in_full[fields.key]
            is_backed = len(matches) >= enough and math.fsum(matches) >= to_beat
            support = math.fsum(w for path in paths for w in by_field[path, fields.counted.get(path, _ABSENT)])
            return is_backed, fields.misfit is None, math.fsum(matches) if is_backed else 0, support

        return {answer: score(self._fields_of(answer)) for answer in dict(ballots)}

    def fields(self, answer: str) -> dict[str, float] | None:
        fields = self._fields_of(answer)
        shares = {
            fields.name_of(path): self._count(fields, path, value) / (self.sizes[fields.tools] or 1)
            for path, value in (fields.counted | fields.free).items()
        }
        return {name: share for name, share in shares.items() if name}

    def has_field(self, name: str) -> bool:
        """For a name of `free_text`."""
        return any(name in fields.free_names for fields in self._attempts)

    def warnings(self) -> Warnings:
        return list(self._warnings())

    def _warnings(self) -> Iterator[tuple[str, str]]:
        reworded = {Fields(tools).name_of(path) for tools, path in self._reworded}
        if reworded:
            yield (
                "field_reworded",
                f"The attempts disagree on {_listed(reworded)}. That lowers the confidence, but a race does not wait "
                "for phrases to agree. If the wording does not matter, name the field in free_text.",
            )
        if values := {name for fields in self._attempts for name, is_text in fields.free_names.items() if not is_text}:
            yield (
                "free_text_not_text",
                f"free_text names {_listed(values)}, which holds a number, a boolean or a value of a fixed form. "
                "The confidence says nothing about it.",
            )
        if misfits := [fields.misfit for fields in self._attempts if fields.misfit]:
            yield (
                "call_does_not_fit",
                f"{len(misfits)} of {len(self._attempts)} answers have a call that does not fit its tool's schema "
                f"({misfits[0]}). Such a call can still win.",
            )

    def _count(self, fields: Fields, path: Path, value: Hashable) -> int:
        return self._values.get((fields.tools, path), Counter())[value]

    def _stopping_key(self, fields: Fields) -> Hashable:
        loose = {path: _ANY_PHRASE for path in fields.phrases if (fields.tools, path) in self._reworded}
        return fields.tools, frozenset((fields.counted | loose).items())

    def _usualness(self, answer: str) -> tuple[int, ...]:
        fields = self._fields_of(answer)
        shared = sum(self._count(fields, path, value) for path, value in fields.free.items())
        # Wording does not matter in these fields, but a blank must not stand for the texts of most attempts.
        filled = sum(2 * self._filled[fields.tools, path] - self.sizes[fields.tools] for path in _filled_paths(fields))
        return fields.misfit is None, filled, self._counts[answer], shared


def unknown_names(names: Iterable[str]) -> list[tuple[str, str]]:
    """The warning about names of `free_text` that match no field."""
    advice = "Give the whole path without list positions, as in items.note. It may start with the tool's name."
    listed = _listed(names)
    return [("free_text_unknown", f"free_text names {listed}, which matches no field. {advice}")] if listed else []


def _filled_paths(fields: Fields) -> list[Path]:
    return [path for path, value in fields.free.items() if value not in ('""', "null", "[]", "{}")]


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))
