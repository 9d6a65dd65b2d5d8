"""Columns that are empty in the first rows, from which the layout was chosen, and filled further down."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from pacer_graph.apps.problems.cells import is_empty, structured, values_at
from pacer_graph.apps.problems.columns import Hints, choose_layout
from pacer_graph.apps.problems.layout import Layout
from pacer_graph.apps.problems.left_out import check_left_out
from pacer_graph.apps.problems.rows import BadLine, Record, Row, folded, quoted

_MOST_LOOKS = 200
"""A column that has been harmless in this many rows is not looked at again."""
_BLANK = re.compile(r"(?i)none|null|nan|n/a|-|\[\]|\{\}")


def with_late_faults(rows: Iterable[Row], surveyed: Sequence[Row], layout: Layout, hints: Hints) -> Iterator[Row]:
    """Each of `rows`, with a fault if the layout would drop a part of its question."""
    known = {path for row in surveyed for path in _filled_in(row.record, layout.parent)}
    used = set(map(folded, [*layout.parts, *layout.system, *layout.request, *layout.questions, *hints.ignored_columns]))
    looks: Counter[str] = Counter()
    for row in rows:
        late = [path for path in _filled_in(row.record, layout.parent, known) if folded(path) not in used]
        if late and not row.fault:
            if fault := _fault(row, late, surveyed, layout, hints):
                row = row._replace(fault=fault)
            else:
                looks.update(late)
                known.update(path for path in late if looks[path] >= _MOST_LOOKS)
        yield row


def _filled_in(record: Record, parent: str, skipped: Container[str] = ()) -> Iterator[str]:
    inner = map(structured, values_at(record, parent)) if parent else ()
    for prefix, part in [("", record), *((f"{parent}.", part) for part in inner if isinstance(part, Record))]:
        for name, value in part.items():
            if prefix + name not in skipped and not _is_blank(value):
                yield (prefix + name).strip()


def _is_blank(value: object) -> bool:
    return is_empty(value) or (isinstance(value, str) and bool(_BLANK.fullmatch(value)))


def _fault(row: Row, late: Sequence[str], surveyed: Sequence[Row], layout: Layout, hints: Hints) -> str | None:
    """The row is judged as it would have been among the first."""
    with suppress(BadLine):  # it is reported when the row is read
        own = choose_layout([*surveyed[:2], row], hints, with_gold=False)
        if parts := [path for path in own.parts if folded(path) in map(folded, late)]:
            flag = "--options-column" if parts[0] in own.options else "--context-column"
            advice = f"move such a row to the top, name the column with {flag}, or leave it out with --ignore-column"
            return f"{quoted(parts)} would be dropped, since the first {len(surveyed):,} rows have none; {advice}"
    try:
        check_left_out(replace(layout, left_out=tuple(late), with_gold=False), [row], hints)
    except BadLine as error:
        return error.cause
    return None
