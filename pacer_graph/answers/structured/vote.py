"""The vote among objects, or among replies that call tools."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from operator import attrgetter

from pacer_graph.answers.kinds.base import AnswerKind, Grouping, Groups, Scores, Warnings
from pacer_graph.answers.structured.fields import Fields
from pacer_graph.answers.structured.schema import Path

_ABSENT, _ANY_PHRASE = object(), object()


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
