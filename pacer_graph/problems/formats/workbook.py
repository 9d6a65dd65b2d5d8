"""Excel workbooks (xlsx). A row's number is its line."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from typing import IO, Any

from pacer_graph.problems.formats import limits
from pacer_graph.problems.formats.header import LINES_BEFORE_HEADER, Header, find_header, is_filler
from pacer_graph.problems.names import Role
from pacer_graph.problems.rows import BadLine, Names, Number, Record, Row, quoted

_LAST_ROW = 1_048_576
_ESCAPE = re.compile("_x(00[01][0-9A-F]|005F)_")


def workbook_rows(file: IO[bytes], roles: Sequence[Role], xml_limit: int) -> Iterator[Row]:
    import openpyxl

    with _reading():
        with zipfile.ZipFile(file) as archive:
            parts = [part for part in archive.infolist() if not re.search(r"\.(png|jpe?g|gif|emf)$", part.filename)]
        limits.check_unpacked(sum(part.file_size for part in parts), xml_limit)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheet, header = _sheet_of_problems(book, roles)
        for line, values in islice(_sheet_rows(sheet), header.line, None):
            if not is_filler(values, header):
                unnamed = len(values) - len(header.names)
                names = Names([*header.names, *[""] * unnamed]) if unnamed > 0 else header.names
                size = len(values) + sum(len(value) for value in values if isinstance(value, str))
                yield Row(line, Record(names, values), size)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # they are about styles and extensions, which we do not read
            yield
    except BadLine:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        cause = f"not a readable xlsx workbook ({error!s:.100}); save or unpack it as xlsx, CSV or JSON Lines"
        raise BadLine(1, cause) from None


def _sheet_of_problems(book: Any, roles: Sequence[Role]) -> tuple[Any, Header]:
    found, errors = [], []
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        sheet.reset_dimensions()  # the declared ones are often wrong
        top = islice(_sheet_rows(sheet), LINES_BEFORE_HEADER)
        try:
            header = find_header((Header(line, Names(str(v or "") for v in values)) for line, values in top), roles)
            found.append((sheet, header))
        except BadLine as error:
            errors.append(error)
    found = [pair for pair in found if roles[-1].best_rank(pair[1].names) is not None] or found
    # A sheet of notes may well have a column `text`.
    found = [pair for pair in found if roles[0].is_clearly_among(pair[1].names)] or found
    if len(found) > 1:
        titles = quoted(sheet.title for sheet, _ in found)
        raise BadLine(1, f"the sheets {titles} each hold problems; hide all but one, or save one as a file")
    if not found:
        raise errors[0] if errors else BadLine(1, "the workbook has no visible sheet")
    return found[0]


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[object]]]:
    from openpyxl.cell.read_only import EMPTY_CELL

    rows, line, cell_count = sheet.iter_rows(), 0, 0
    while True:
        with _reading():
            batch = [[None if c is EMPTY_CELL else _value(c) for c in cells] for cells in islice(rows, 64)]
        if not batch:
            return
        for values in batch:
            line, cell_count = line + 1, cell_count + len(values)
            limits.check_count(line, _LAST_ROW, "rows", line)
            limits.check_count(cell_count, limits.MAX_CELLS, "cells", line)
            while values and values[-1] is None:
                values.pop()
            yield line, values


def _value(cell: Any) -> object:
    value = cell.value
    if isinstance(value, str):
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if re.fullmatch(r"[0#.,]+ ?%", cell.number_format):
        return f"{value * 100:.15g}%"
    # A spreadsheet shows 15 digits. Those after them are noise of binary arithmetic.
    return Number(value if isinstance(value, int) else f"{value:.15g}")
