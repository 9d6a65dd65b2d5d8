"""The rows of a table, in CSV, TSV, xlsx or Parquet, and the limits on what any file may hold."""

import csv
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal
from itertools import islice
from typing import IO, Any, NamedTuple

from pacer_graph.apps.problems.layout import Role
from pacer_graph.apps.problems.rows import BadLine, FormattedNumber, Names, Number, Record, Row, UnsavedFormula, quoted
from pacer_graph.errors import InputError

# How much a problem file may hold. A few compressed bytes can stand for more than any memory.
MB = 10**6
MAX_FILE_BYTES = 100 * MB
MAX_ROW_SIZE = 10 * MB
MAX_LINES = 5_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 20_000
MAX_OBJECTS_IN_ROW = 100_000
MAX_CELLS = 20_000_000

ROW_TOO_LARGE = f"a row is above the limit of {MAX_ROW_SIZE // MB} MB"


def unpacked_limit(file_bytes: int) -> int:
    return max(200 * MB, 10 * file_bytes)


def workbook_xml_limit(file_bytes: int) -> int:
    """Lower than `unpacked_limit`, because parsed XML takes many times its size in memory."""
    return max(10 * MB, min(20 * file_bytes, unpacked_limit(file_bytes)))


def check_unpacked(size: int, limit: int, line: int = 1) -> None:
    if size > limit:
        raise BadLine(line, f"the file unpacks to more than the limit of {limit // MB:,} MB; split it")


def check_count(count: int, limit: int, things: str, line: int = 1) -> None:
    if count > limit:
        raise BadLine(line, f"the file has more than the limit of {limit:,} {things}")


_LINES_BEFORE_HEADER = 50


class _Header(NamedTuple):
    line: int
    names: Names
    delimiter: str = ""


def _find_header(candidates: Iterable[_Header], roles: Sequence[Role]) -> _Header:
    """The first line that names the most roles. It must name the first role, the question."""
    best, best_score = _Header(1, Names()), (0, 0)
    for header in candidates:
        check_count(len(header.names), MAX_COLUMNS, "columns", header.line)
        header.names.line = header.line
        named = sum(role.best_rank(header.names) is not None for role in roles)
        if named == len(roles):
            return header
        if (score := (named, min(2, sum(bool(name.strip()) for name in header.names)))) > best_score:
            best, best_score = header, score
    if roles[0].best_rank(best.names) is not None:
        return best
    cause = roles[0].missing(best.names)
    if not best_score[0]:
        cause = f"the header row is missing, or has other names than we know: {cause}, or add a header"
    raise BadLine(best.line, cause)


def _is_filler(cells: Sequence[object], header: _Header) -> bool:
    """Whether a row is blank, a Markdown fence, or the header again, as in files that were joined."""
    if len(cells) == 1 and cells[0] == "```":
        return True
    if len(cells) == len(header.names) and tuple(cells[1:]) == header.names[1:]:
        first = str(cells[0]).lstrip("\ufeff").strip('"')  # each file may have brought its byte-order mark
        return first == header.names[0]
    return not any(cell is not None and str(cell).strip() for cell in cells if cell != "")


_DELIMITERS = ",\t;|"
_LONGEST_HEADER = 1_000_000
_BAD_QUOTE = "a quote is not closed, or is not doubled inside a quoted field"


def delimited_rows(chunks: Callable[[], Iterator[str]], roles: Sequence[Role]) -> Iterator[Row]:
    """The rows of a CSV or TSV file. `chunks` gives the text from its start each time that it is called."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_SIZE))
    header = _find_header(_possible_headers(_lines(chunks())), roles)

    def parsed(*, quotes: bool) -> Iterator[Row]:
        return _parsed(islice(_lines(chunks()), header.line, None), header, quotes)

    # Many TSV files quote nothing, so that a quote in them is only text.
    has_quotes = header.delimiter != "\t" or any('"' in text for text in chunks())
    quotes = header.delimiter != "\t" or (has_quotes and not any(map(_is_misquoted, parsed(quotes=True))))
    for row in parsed(quotes=quotes):
        cells, width = row.record.values, len(header.names)
        if any(str(cell).strip() for cell in cells[width:]):
            advice = f"quote any that holds {header.delimiter!r}"
            yield row._replace(fault=f"{len(cells)} fields under a header of {width}; {advice}")
        elif row.fault or not _is_filler(cells, header):
            yield row


def _is_misquoted(row: Row) -> bool:
    """Whether quotes break a row of a TSV file, or make one row of lines that are each a whole row."""
    lines, tabs = "\t".join(map(str, row.record.values)).split("\n"), len(row.record.names) - 1
    return bool(row.fault) or (len(lines) > 1 and tabs > 0 and all(line.count("\t") == tabs for line in lines if line))


def _possible_headers(lines: Iterator[str]) -> Iterator[_Header]:
    for number, line in enumerate(islice(lines, _LINES_BEFORE_HEADER), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True), [])
            yield _Header(number, Names(cells), delimiter)


def _lines(chunks: Iterable[str]) -> Iterator[str]:
    count, unfinished = 0, ""
    for text in chunks:
        *finished, rest = text.split("\n")
        for line in finished:
            yield f"{unfinished}{line}\n"
            unfinished = ""
        count, unfinished = count + len(finished), unfinished + rest
        if len(unfinished) > MAX_ROW_SIZE:
            raise BadLine(count + 1, ROW_TOO_LARGE)
    if unfinished:
        yield unfinished


class _Feed:
    """Lines for the csv module. Those of the current row are kept, so that reading can go on after a broken one."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self.again: deque[str] = deque()
        self.taken: list[str] = []
        self.size = 0

    def __iter__(self) -> "_Feed":
        return self

    def __next__(self) -> str:
        if self.size > MAX_ROW_SIZE:
            raise csv.Error(ROW_TOO_LARGE)
        line = self.again.popleft() if self.again else next(self._lines)
        self.taken.append(line)
        self.size += len(line)
        return line


def _parsed(lines: Iterator[str], header: _Header, quotes: bool) -> Iterator[Row]:
    feed, line, delimiter = _Feed(lines), header.line + 1, header.delimiter
    reader = csv.reader(
        feed,
        delimiter=delimiter,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        strict=True,
        skipinitialspace=True,
    )
    while True:
        feed.taken, feed.size = [], 0
        try:
            if "".join(cells := next(reader)).strip():
                yield Row(line, Record(header.names, cells), feed.size, None, delimiter)
            line += len(feed.taken)
        except StopIteration:
            return
        except csv.Error as error:
            as_typed = Record(header.names, [feed.taken[0].rstrip("\n")])
            yield Row(line, as_typed, feed.size, f"{_BAD_QUOTE} ({error})", delimiter)
            feed.again.extendleft(reversed(feed.taken[1:]))
            line += 1


_LAST_ROW = 1_048_576
_ESCAPE = re.compile("_x(00[01][0-9A-F]|005F)_")
_PADDED = re.compile(r'0(?:[-\\" ]*0)+')
_NO_RESULT = object()
"""A cell that is in the file with no value. It has only a style, or a formula that was never worked out."""

_Cells = tuple[int, list[object]]


def workbook_rows(file: IO[bytes], roles: Sequence[Role], xml_limit: int) -> Iterator[Row]:
    """The rows of an Excel workbook (xlsx). A row's number is its line."""
    import openpyxl

    with _reading():
        with zipfile.ZipFile(file) as archive:
            parts = [part for part in archive.infolist() if not re.search(r"\.(png|jpe?g|gif|emf)$", part.filename)]
        check_unpacked(sum(part.file_size for part in parts), xml_limit)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheet, header = _sheet_of_problems(book, roles)
        asked = [number for number, name in enumerate(header.names) if roles[0].best_rank([name]) is not None]
        with closing(_with_formulas(_sheet_rows(sheet), file, sheet.title)) as rows:
            for line, values in islice(rows, header.line, None):
                # A formula that was filled down beyond the last question makes no row.
                typed = [None if isinstance(v, UnsavedFormula) and n not in asked else v for n, v in enumerate(values)]
                if not _is_filler(typed, header):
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


def _sheet_of_problems(book: Any, roles: Sequence[Role]) -> tuple[Any, _Header]:
    found, errors = [], []
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        sheet.reset_dimensions()  # the declared ones are often wrong
        first = islice(_sheet_rows(sheet), _LINES_BEFORE_HEADER)
        top = ((line, _trimmed([None if v is _NO_RESULT else v for v in values])) for line, values in first)
        try:
            header = _find_header((_Header(line, Names(str(v or "") for v in values)) for line, values in top), roles)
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
            check_count(line, _LAST_ROW, "rows", line)
            check_count(cell_count, MAX_CELLS, "cells", line)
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


_BATCH_ROWS = 256
_BYTES_A_VALUE = 16
"""What a value counts as beside its text, so that millions of empty ones are not free."""


def parquet_rows(file: IO[bytes], limit: int) -> Iterator[Row]:
    """The rows of a Parquet file, which are counted as lines."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "Parquet needs the extra `eval`: in the project's folder, run pip install '.[eval]'."
        ) from None
    line = 1
    try:
        metadata = pyarrow.parquet.read_metadata(file)
        batch_rows, as_dictionaries = _plan(metadata, limit)
        table = pyarrow.parquet.ParquetFile(file, metadata=metadata, read_dictionary=as_dictionaries, pre_buffer=False)
        names, total = Names(table.schema_arrow.names), 0
        for batch in _batches(table, batch_rows):
            total += sum(map(_unpacked_size, batch.columns))
            check_unpacked(total, limit)
        for batch in _batches(table, batch_rows):
            for part, size in _in_parts(batch, line):
                for values in zip(*map(_values, part.columns), strict=True):
                    yield Row(line, Record(names, values), size // part.num_rows)
                    line += 1
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise BadLine(line, f"not a readable Parquet file ({error})") from None


def _plan(metadata: Any, limit: int) -> tuple[int, list[str]]:
    """Check the sizes that the file declares. Return how many rows to read at once, and which columns as dictionaries.

    A dictionary holds a repeated text once, so that it can be measured before it is unpacked.
    """
    check_count(metadata.num_columns, MAX_COLUMNS, "columns")
    total, largest_row, prefixed = 0, 1, set()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        row_bound = 0
        for index in range(group.num_columns):
            chunk, width = group.column(index), metadata.schema.column(index).length
            total += chunk.total_uncompressed_size + chunk.num_values * max(width, _BYTES_A_VALUE)
            if total <= limit and chunk.total_uncompressed_size > max(1, group.num_rows) * MAX_ROW_SIZE:
                raise BadLine(1, ROW_TOO_LARGE)
            if any(encoding.startswith("DELTA") and "BYTE" in encoding for encoding in chunk.encodings):
                prefixed.add(chunk.path_in_schema)
            if "DELTA_BYTE_ARRAY" in chunk.encodings:  # each value may repeat all of the one before it
                row_bound += chunk.total_uncompressed_size * (chunk.num_values - group.num_rows + 1)
        largest_row = max(largest_row, row_bound)
    check_unpacked(max(total, largest_row), limit)
    texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    return max(1, min(_BATCH_ROWS, limit // largest_row)), [path for path in texts if path not in prefixed]


def _batches(table: Any, batch_rows: int) -> Iterator[Any]:
    # Nested dictionaries cannot be read across two groups of rows.
    for group in range(table.num_row_groups):
        yield from table.iter_batches(batch_rows, row_groups=[group], use_threads=False)


def _unpacked_size(array: Any) -> int:
    import pyarrow
    from pyarrow import compute, types

    kind = array.type
    if isinstance(array, pyarrow.ExtensionArray):
        return _unpacked_size(array.storage)
    if types.is_struct(kind):
        return sum(map(_unpacked_size, array.flatten()))
    if types.is_map(kind):
        return _unpacked_size(array.cast(pyarrow.list_(pyarrow.struct([kind.key_field, kind.item_field]))))
    if types.is_nested(kind):
        return _unpacked_size(array.flatten())
    values = array.dictionary if types.is_dictionary(kind) else array
    if str(values.type).removeprefix("large_") not in ("string", "binary"):
        return max(int(array.nbytes), len(array) * _BYTES_A_VALUE)
    lengths = compute.binary_length(values)
    used = lengths.take(array.indices) if types.is_dictionary(kind) else lengths
    return int(compute.sum(used).as_py() or 0) + len(array) * _BYTES_A_VALUE


def _in_parts(batch: Any, line: int) -> Iterator[tuple[Any, int]]:
    """The batch in parts that are small enough to turn into Python's objects, each with its size."""
    size, half = sum(map(_unpacked_size, batch.columns)), batch.num_rows // 2
    if size <= MAX_ROW_SIZE:
        yield batch, size
    elif not half:
        raise BadLine(line, ROW_TOO_LARGE)
    else:
        yield from _in_parts(batch.slice(0, half), line)
        yield from _in_parts(batch.slice(half), line + half)


def _values(column: Any) -> list[object]:
    try:
        return [_as_typed(value) for value in column.to_pylist()]
    except UnicodeError:
        raise
    except (ValueError, OverflowError):  # such as times in nanoseconds, which Python has no type for
        return [column.slice(index, 1).to_string(skip_new_lines=True).strip("[]") for index in range(len(column))]


def _as_typed(value: object) -> object:
    if isinstance(value, dict):
        return Record.of((name, _as_typed(part)) for name, part in value.items())
    if isinstance(value, list):
        if value and isinstance(value[0], tuple):  # a map
            return Record.of((str(name), _as_typed(part)) for name, part in value)
        return [_as_typed(part) for part in value]
    return Number(value) if isinstance(value, int | float | Decimal) and not isinstance(value, bool) else value
