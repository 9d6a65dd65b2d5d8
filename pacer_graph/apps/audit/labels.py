"""`labels.csv`: reading it as spreadsheets save it, and adding rows below whatever the user has made of it."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from pacer_graph.apps.audit.cases import Case, CaseCall, Vote, clipped
from pacer_graph.apps.audit.source import ID_PATTERN
from pacer_graph.apps.problems.layout import Role
from pacer_graph.apps.problems.rows import BadLine, Row, folded
from pacer_graph.apps.problems.tables import delimited_rows
from pacer_graph.errors import InputError
from pacer_graph.files import find_encoding, replacing, text_chunks

_COLUMNS = ("id", "right", "tool", "call", "outcome", "voters", "context", "conversation", "where")
_MARKS = {
    **dict.fromkeys(("yes", "y", "true", "right", "correct", "1", "1.0"), True),
    **dict.fromkeys(("no", "n", "false", "wrong", "incorrect", "0", "0.0"), False),
}
_ADVICE = "save it as CSV in UTF-8"
_END = "\0"
"""A last row that no file can hold. It brings the header of a file whose rows were all deleted."""
_LONGEST_CONTEXT = 8000
_LONGEST_MESSAGE = 1200
_LONGEST_CELL = 30_000  # Excel's limit is 32,767


class _Column(Role):
    def missing(self, found: Iterable[str]) -> str:
        return "no header names the columns id and right; put them back, or move the file away"


_ROLES = [_Column(name, ((name,),)) for name in ("id", "right")]


class Sheet(NamedTuple):
    """What the file holds, and how it is written."""

    marks: Mapping[str, bool | None] = {}
    """By id. None for a row that has no label yet."""
    columns: tuple[str, ...] = _COLUMNS
    delimiter: str = ","
    encoding: str = "utf-8"


def read_sheet(path: Path) -> Sheet:
    if not (path.exists() and path.stat().st_size):
        return Sheet()
    marks: dict[str, bool | None] = {}
    lines: dict[str, int] = {}
    sheet = Sheet()
    try:
        with path.open("rb") as file:
            encoding = find_encoding(file, path, _ADVICE)
            for row in delimited_rows(lambda: chain(text_chunks(file, encoding, path, _ADVICE), "\n", _END), _ROLES):
                sheet = Sheet(marks, row.record.names, row.delimiter or ",", encoding)
                id_, mark = _label_in(row)
                if mark is not None and marks.get(id_) is (not mark):
                    other = _row_at(lines[id_], path, sheet)
                    raise BadLine(row.line, f"{id_} has the opposite label in row {other}; keep one")
                if id_ and marks.get(id_) is None:
                    marks[id_], lines[id_] = mark, row.line
    except BadLine as error:
        raise InputError(f"{path}, row {_row_at(error.line, path, sheet)}: {error.cause}.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    return sheet


def _row_at(line: int, path: Path, sheet: Sheet) -> int:
    """A spreadsheet's number for the row that starts on this line. One cell may take many lines."""
    with path.open(encoding=sheet.encoding, errors="replace") as file:
        return 1 + sum(1 for _ in csv.reader(islice(file, line - 1), delimiter=sheet.delimiter, skipinitialspace=True))


def _label_in(row: Row) -> tuple[str, bool | None]:
    if row.fault:
        raise BadLine(row.line, row.fault)
    cells = []
    for role in _ROLES:
        if (count := len(row.record.names.positions.get(role.name, ()))) != 1:
            raise BadLine(row.record.names.line or 1, f"the header must name one column {role.name}, and names {count}")
        cells.append(str(row.record.first(role.name) or "").strip().casefold())
    id_, mark = ("", "") if row.record.values == [_END] else cells
    if (id_ or mark) and not re.fullmatch(ID_PATTERN, id_):
        raise BadLine(row.line, f"{id_[:40]!r} is not the id of a call; put the id back, or delete the row")
    if mark and mark not in _MARKS:
        raise BadLine(row.line, f"the column right of {id_} holds {mark[:40]!r}; write yes or no, or leave it empty")
    return id_, _MARKS.get(mark)


def add_rows(path: Path, sheet: Sheet, calls: Iterable[tuple[Case, CaseCall]], set_ups: Sequence[str]) -> None:
    """All that the file holds stays as it is. A character that its encoding lacks is written as an escape."""
    with replacing(path, private=True) as file:
        cast(Any, file).reconfigure(encoding=sheet.encoding, errors="backslashreplace")
        writer = csv.writer(file, delimiter=sheet.delimiter)
        if sheet.columns is _COLUMNS:
            file.write("\ufeff")  # without it, Excel does not read UTF-8
            writer.writerow(_COLUMNS)
        else:
            _copy(path, sheet.encoding, file)
        for case, call in calls:
            cells = _cells(case, call, set_ups)
            writer.writerow(_inert(cells.get(folded(name), "")) for name in sheet.columns)


def _copy(path: Path, encoding: str, to: IO[str]) -> None:
    line = ""
    with path.open(encoding=encoding, newline="") as old:
        for line in old:
            to.write(line)
    if not line.endswith(("\n", "\r")):
        to.write("\r\n")


def _cells(case: Case, call: CaseCall, set_ups: Sequence[str]) -> dict[str, str]:
    votes = {name: vote for name, vote in zip(set_ups, case.votes, strict=True) if isinstance(vote, Vote)}
    outcomes = {name: vote.outcomes[case.calls.index(call)] for name, vote in votes.items()}
    ballots = dict.fromkeys(ballot for vote in votes.values() for ballot in vote.ballots)
    beside = [f"in the same step: {other.spelled}" for other in case.calls if other != call]
    return {
        "id": call.id,
        "tool": call.tool,
        "call": call.spelled,
        "outcome": "\n".join(f"{name}: {one}" if len(set_ups) > 1 else one for name, one in outcomes.items()),
        "voters": "\n".join(f"{who}: {' '.join(text.split())}" for who, text in ballots),
        "context": "\n".join([*reversed(list(_latest_first(case))), *beside]),
        "conversation": case.conversation,
        "where": case.where,
    }


def _latest_first(case: Case) -> Iterator[str]:
    """Each message is one line that starts with its speaker."""
    room = _LONGEST_CONTEXT
    for left, (who, text) in reversed(list(enumerate(case.messages, 1))):
        if room <= 0:
            yield f"({left:,} earlier messages are in report.html)"
            return
        text = " ".join(text.split())
        rest = " (see report.html)" * (len(text) > _LONGEST_MESSAGE)
        yield (line := f"{who}: {clipped(text, _LONGEST_MESSAGE)}{rest}")
        room -= len(line)


def _inert(text: str) -> str:
    """A spreadsheet would run a text that begins like a formula. An apostrophe makes it text."""
    return clipped(text if re.match(r"\w|\(|$", text) else f"'{text}", _LONGEST_CELL)
