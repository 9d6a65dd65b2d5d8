"""CSV and TSV."""

import csv
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from pacer_graph.apps.problems.formats.header import LINES_BEFORE_HEADER, Header, find_header, is_filler
from pacer_graph.apps.problems.formats.limits import MAX_ROW_SIZE, ROW_TOO_LARGE
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.rows import BadLine, Names, Record, Row

_DELIMITERS = ",\t;|"
_LONGEST_HEADER = 1_000_000
_BAD_QUOTE = "a quote is not closed, or is not doubled inside a quoted field"


def delimited_rows(chunks: Callable[[], Iterator[str]], roles: Sequence[Role]) -> Iterator[Row]:
    """`chunks` gives the text from its start each time that it is called."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_SIZE))
    header = find_header(_possible_headers(_lines(chunks())), roles)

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
        elif row.fault or not is_filler(cells, header):
            yield row


def _is_misquoted(row: Row) -> bool:
    """Whether quotes break a row of a TSV file, or make one row of lines that are each a whole row."""
    lines, tabs = "\t".join(map(str, row.record.values)).split("\n"), len(row.record.names) - 1
    return bool(row.fault) or (len(lines) > 1 and tabs > 0 and all(line.count("\t") == tabs for line in lines if line))


def _possible_headers(lines: Iterator[str]) -> Iterator[Header]:
    for number, line in enumerate(islice(lines, LINES_BEFORE_HEADER), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True), [])
            yield Header(number, Names(cells), delimiter)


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


def _parsed(lines: Iterator[str], header: Header, quotes: bool) -> Iterator[Row]:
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
