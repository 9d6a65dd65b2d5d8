"""Noticing that many different rows ask one question, because what tells them apart is left out."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from pacer_graph.apps.batch.source import Source
from pacer_graph.apps.problems.cells import values_at
from pacer_graph.apps.problems.rows import Row, folded, quoted

_MANY = 0.2
_REMEMBERED_SIZE = 4_000_000
_ROW_OVERHEAD = 1000


def repeats_warning(source: Source, ignored: Sequence[str]) -> str | None:
    """Only some thousands of questions are remembered at a time, so the count is a lower bound."""
    harmless = set(map(folded, [*ignored, *source.layout.answers]))
    paths = [path for path in source.layout.left_out if folded(path) not in harmless]
    firsts: dict[int, Row] = {}
    differing: Counter[str] = Counter()
    size, repeats, example = 0, 0, ""
    for asked in source if paths else ():
        if (question := asked.question) is None:
            continue
        if size > _REMEMBERED_SIZE:
            firsts, size = {}, 0
        row = asked.row
        first = firsts.setdefault(hash(repr([question.text, question.messages, question.request])), row)
        if first is row:
            size += row.size + _ROW_OVERHEAD
            continue
        with suppress(RecursionError):  # cells that are nested too deeply to compare
            if found := [path for path in paths if values_at(row.record, path) != values_at(first.record, path)]:
                differing.update(found)
                repeats, example = repeats + 1, example or f"line {row.line} does that of line {first.line}"
    if repeats <= _MANY * source.size:
        return None
    return (
        f"Warning: {repeats:,} of {source.size:,} rows repeat an earlier row's question, as {example}, and get the "
        f"same answer. They differ in {quoted(path for path, _ in differing.most_common())}, which the model never "
        "sees. Add a column with --context-column, or confirm that it does not matter with --ignore-column."
    )
