"""Excel workbooks (xlsx). A row's number is its line."""

import re
import warnings
import zipfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import IO, Any

from pacer_graph.apps.problems.formats import limits
from pacer_graph.apps.problems.formats.header import LINES_BEFORE_HEADER, Header, find_header, is_filler
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.rows import BadLine, FormattedNumber, Names, Number, Record, Row, UnsavedFormula, quoted

_LAST_ROW = 1_048_576
_ESCAPE = re.compile("_x(00[01][0-9A-F]|005F)_")
_PADDED = re.compile(r'0(?:[-\\" ]*0)+')
_NO_RESULT = object()
"""A cell that is in the file with no value. It has only a style, or a formula that was never worked out."""

_Cells = tuple[int, list[object]]


def workbook_rows(file: IO[bytes], roles: Sequence[Role], xml_limit: int) -> Iterator[Row]:
    import openpyxl

    with _reading():
        with zipfile.ZipFile(file) as archive:
            parts = [part for part in archive.infolist() if not re.search(r"\.(png|jpe?g|gif|emf)$", part.filename)]
        limits.check_unpacked(sum(part.file_size for part in parts), xml_limit)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheet, header = _sheet_of_problems(book, roles)
        asked = [number for number, name in enumerate(header.names) if roles[0].best_rank([name]) is not None]
        with closing(_with_formulas(_sheet_rows(sheet), file, sheet.title)) as rows:
            for line, values in islice(rows, header.line, None):
                # A formula that was filled down beyond the last question makes no row.
                said = [None if isinstance(v, UnsavedFormula) and n not in asked else v for n, v in enumerate(values)]
                if not is_filler(said, header):
                    names = header.names
                    if len(values) > len(names):
                        names = Names([*names, *[""] * (len(values) - len(names))])
                        names.line = header.line
                    size = len(values) + sum(len(value) for value in values if isinstance(value, str))
                    yield Row(line, Record(names, values), size)


def _with_formulas(rows: Iterator[_Cells], file: IO[bytes], title: str) -> Generator[_Cells, None, None]:
    """openpyxl gives either results or formulas, so from the first cell with no result the sheet is read twice."""
    import openpyxl

    with ExitStack() as stack:
        typed: Iterator[tuple[int, Sequence[Any]]] | None = None
        for line, values in rows:
            if _NO_RESULT in values:
                with _reading():
                    if typed is None:
                        book = stack.enter_context(closing(openpyxl.load_workbook(file, True, keep_links=False)))
                        book[title].reset_dimensions()
                        typed = enumerate(book[title].iter_rows(), 1)
                    cells = next(cells for number, cells in typed if number == line)
                values = [_formula(cells[n]) if value is _NO_RESULT else value for n, value in enumerate(values)]
            yield line, _trimmed(values)


def _formula(cell: Any) -> UnsavedFormula | None:
    return UnsavedFormula(getattr(cell.value, "text", cell.value)) if cell.data_type == "f" else None


def _trimmed(values: list[object]) -> list[object]:
    while values and values[-1] is None:
        values.pop()
    return values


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
        first = islice(_sheet_rows(sheet), LINES_BEFORE_HEADER)
        top = ((line, _trimmed([None if v is _NO_RESULT else v for v in values])) for line, values in first)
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


def _sheet_rows(sheet: Any) -> Iterator[_Cells]:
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
            yield line, values


def _value(cell: Any) -> object:
    value = cell.value
    if value is None and cell.data_type == "n":  # a formula whose result is the empty text has another type
        return _NO_RESULT
    if isinstance(value, str):
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if re.fullmatch(r"[0#.,]+ ?%", cell.number_format):
        shown = FormattedNumber(f"{value * 100:.15g}%")
    elif isinstance(value, int) and value >= 0 and _PADDED.fullmatch(cell.number_format):
        shown = FormattedNumber(_padded(value, re.sub(r'[\\"]', "", cell.number_format)))
    else:  # a spreadsheet shows 15 digits, and those after them are noise of binary arithmetic
        return Number(value if isinstance(value, int) else f"{value:.15g}")
    shown.number, shown.number_format = value, cell.number_format
    return Number(value) if shown == str(value) else shown


def _padded(value: int, form: str) -> str:
    """A code as the sheet shows it, such as a zip code under the form 00000 or 00000-0000."""
    digits = list(str(value).zfill(form.count("0")))
    shown = [digits.pop() if mark == "0" else mark for mark in reversed(form)]
    return "".join([*digits, *reversed(shown)])
