"""The first rows of a file, looked at by column."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from string import ascii_lowercase
from typing import TypeVar

from pacer_graph.apps.problems.cells import BadCell, is_empty, structured, values_at
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.rows import BadLine, Record, Row, folded, quoted

_Item = TypeVar("_Item")
_Read = TypeVar("_Read")
_SERIES = (ascii_lowercase, [str(n) for n in range(26)], [str(n) for n in range(1, 27)])


class Survey:
    """`taken` are the columns that have been given a purpose, or are to be ignored."""

    def __init__(self, rows: Sequence[Row], ignored: Sequence[str]) -> None:
        self.rows = rows
        self.spellings: dict[str, str] = {}
        for header in {id(row.record.names): row.record.names for row in rows}.values():
            for name in header:
                self.spellings.setdefault(folded(name), name.strip())
        self.taken = set(map(folded, ignored))

    def values(self, *paths: str) -> Iterator[object]:
        for path in paths:
            if folded(path) in self.spellings or folded(path.partition(".")[0]) in self.spellings:
                for row in self.rows:
                    yield from values_at(row.record, path)

    def present(self, paths: Sequence[str]) -> tuple[str, ...]:
        """Those of `paths` that the file has and that are still free, as the file spells them."""
        free = [path for path in paths if folded(path) not in self.taken]
        return tuple(self.spellings.get(folded(path), path) for path in free if any(True for _ in self.values(path)))

    def filled(self, paths: Sequence[str]) -> tuple[str, ...]:
        return tuple(path for path in self.present(paths) if not all(map(is_empty, self.values(path))))

    def take(self, paths: tuple[str, ...]) -> tuple[str, ...]:
        self.taken.update(map(folded, paths))
        return paths

    def required(self, paths: Sequence[str], flag: str) -> tuple[str, ...]:
        if lacking := [path for path in paths if not any(True for _ in self.values(path))]:
            among = quoted(self.spellings.values())
            raise BadLine(self.rows[0].line, f"{flag} names {quoted(lacking)}, which is not among {among}")
        return self.take(tuple(paths))

    def holder_of(self, role: Role) -> tuple[str, ...]:
        """The best-named columns that hold values. Failing that, empty ones or objects, for an error to name."""
        for paths in role.ranks:
            values = self.values(*self.present(paths))
            if any(not is_empty(value) and not (role.name == "question" and _wraps(value)) for value in values):
                return self.present(paths)
        return next(filter(None, map(self.present, role.ranks)), ())

    def series(self, prefix: str, fewest: int = 2) -> tuple[str, ...]:
        """Columns such as choice0, choice1 and so on, or A to D."""
        plain = {re.sub(r"[().:#]", "", key): name for key, name in self.spellings.items() if key not in self.taken}
        for suffixes in _SERIES:
            found = [plain.get(prefix + suffix) for suffix in suffixes]
            if found[0] and sum(map(bool, found)) >= fewest:
                run = tuple(filter(None, found))
                if all(found[: len(run)]) and self.filled(run):
                    return run
        return ()

    def left_out(self, used: Sequence[str]) -> tuple[str, ...]:
        """The other columns, and the other fields of objects that are used in part."""
        keys = set(map(folded, used))
        parents = {path.rpartition(".")[0] for path in used if folded(path) not in self.spellings} - {""}
        paths = [name for name in self.spellings.values() if name]
        for parent in sorted(parents):
            records = (value for value in map(structured, self.values(parent)) if isinstance(value, Record))
            paths += dict.fromkeys(f"{parent}.{name}" for record in records for name in record.names)
        keys.update(folded(parent.rsplit(".", n)[0]) for parent in parents for n in range(parent.count(".") + 1))
        return tuple(path for path in paths if folded(path) not in keys)


def _wraps(value: object) -> bool:
    """Whether a value is an object, in which the question may lie."""
    record = structured(value)
    return isinstance(record, Record) and (record is value or bool(record.first("stem", "messages")))


def readable(read: Callable[[_Item], _Read], items: Iterable[_Item]) -> Iterator[_Read]:
    """What `read` makes of each sound item. A bad one is reported later, when its row is read."""
    for item in items:
        with suppress(BadCell):
            yield read(item)
