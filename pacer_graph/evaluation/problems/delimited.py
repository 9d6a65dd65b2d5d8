"""CSV and TSV."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from pacer_graph.evaluation.problems.columns import BadLine, Columns, Row

_DELIMITERS = ",\t;|"
_LINES_BEFORE_HEADER = 50
_DECIMAL_COMMA = re.compile(r"-?(?:0,\d+|[\d.]+,(?:\d\d?|\d{4,}))")


def delimited_rows(text: str, columns: Columns) -> Iterator[Row]:
    lines = io.StringIO(text).readlines()
    header_at, delimiter, header = _find_header(lines, columns)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    try:
        records = list(_records(lines, header_at + 1, delimiter, csv.QUOTE_MINIMAL))
    except BadLine:
        if delimiter != "\t":
            raise
        records = list(_records(lines, header_at + 1, delimiter, csv.QUOTE_NONE))  # many TSV files quote nothing
    for line, cells in records:
        if not any(cell.strip() for cell in cells) or cells == header:
            continue
        if any(cell.strip() for cell in cells[len(header) :]):
            raise BadLine(
                line, f"{len(cells)} fields under a header of {len(header)}; quote any that holds {delimiter!r}"
            )
        row = Row(line, list(zip(header, [*cells, *[""] * len(header)], strict=False)))
        if delimiter == ";" and _DECIMAL_COMMA.fullmatch(answer := columns.answer.text_in(row)):
            raise BadLine(
                line, f"the answer {answer!r} could be a decimal or a list; use a point, or a space after the comma"
            )
        yield row


def _records(lines: list[str], start: int, delimiter: str, quoting: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[start:], delimiter=delimiter, quoting=quoting, strict=True, skipinitialspace=True)  # type: ignore[arg-type]
    while True:
        line = start + reader.line_num + 1
        try:
            yield line, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            raise BadLine(line, f"a quote is not closed, or is not doubled inside a quoted field ({error})") from None


def _find_header(lines: list[str], columns: Columns) -> tuple[int, str, list[str]]:
    """The first line that names both columns. Titles and notes may stand above it."""
    best: tuple[tuple[int, int], int, list[str]] = ((0, 0), 0, [])
    for index, line in enumerate(islice(lines, _LINES_BEFORE_HEADER)):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            named = sum(any(map(column.matches, cells)) for column in columns)
            if named == len(columns):
                return index, delimiter, cells
            if (score := (named, min(2, sum(bool(cell.strip()) for cell in cells)))) > best[0]:
                best = score, index, cells
    _, index, cells = best
    lacking = next(column for column in columns if not any(map(column.matches, cells)))
    raise BadLine(index + 1, lacking.missing(cells))
