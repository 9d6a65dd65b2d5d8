"""The rows of a file, one at a time and as they were typed: unpacking it, telling its format, and reading JSON."""

import codecs
import gzip
import json
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, cast

from pacer_graph.apps.problems.layout import CONTEXTS, Role
from pacer_graph.apps.problems.rows import BadLine, Record, Row, decoder, folded
from pacer_graph.apps.problems.tables import (
    MAX_COLUMNS,
    MAX_FILE_BYTES,
    MAX_LINES,
    MAX_OBJECTS_IN_ROW,
    MAX_ROW_SIZE,
    MAX_ROWS,
    MB,
    ROW_TOO_LARGE,
    check_count,
    check_unpacked,
    delimited_rows,
    parquet_rows,
    unpacked_limit,
    workbook_rows,
    workbook_xml_limit,
)
from pacer_graph.errors import InputError
from pacer_graph.files import find_encoding, text_chunks

_ENCODING_ADVICE = "save it as UTF-8, or name its encoding with --encoding"
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_OTHER_PACKINGS = (b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", _GZIP)


def read_rows(
    path: Path, roles: Sequence[Role], encoding: str | None = None, *, any_length: bool = False
) -> Generator[Row, None, None]:
    """The rows of a file. `roles` tell its header from a title above it, and a problem from a wrapper around many.

    A broken row comes with a `fault`. What leaves the rest of the file unreadable raises `InputError`.
    A caller that keeps no rows may take JSON Lines of `any_length`.
    """
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not path.is_file():  # a pipe can be read only once
                file = _copy(file, MAX_FILE_BYTES, stack)
            if any_length and path.is_file() and (lines := _as_json_lines(file, path, stack)):
                yield from _json_rows(_text(lines, path, encoding)(), roles, most_rows=sys.maxsize)
                return
            if (size := file.seek(0, 2)) > MAX_FILE_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // MB} MB.")
            total, limit = 0, unpacked_limit(size)
            for count, row in enumerate(_rows(_unzipped(file, limit, stack), path, size, roles, encoding), 1):
                total += row.size
                check_unpacked(total, limit, row.line)
                check_count(count, MAX_ROWS, "rows", row.line)
                yield row
    except BadLine as error:
        raise InputError(f"{path}, {error}.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}, line 1: a damaged gzip file ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _as_json_lines(file: IO[bytes], path: Path, stack: ExitStack) -> IO[bytes] | None:
    """The file, unpacked as it is read, if it is JSON Lines."""
    if _start_of(file).startswith(_GZIP):
        file = cast("IO[bytes]", stack.enter_context(gzip.GzipFile(fileobj=file)))
    start = _start_of(file)
    is_named = _suffix(path) in (".jsonl", ".ndjson") and not start.startswith((b"PAR1", _ZIP, *_OTHER_PACKINGS))
    return file if is_named or start.removeprefix(codecs.BOM_UTF8).startswith(b'{"') else None


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _text(file: IO[bytes], path: Path, encoding: str | None) -> Callable[[], Iterator[str]]:
    """A function that gives the file's text from its start."""
    encoding = _known(encoding) if encoding else find_encoding(file, path, _ENCODING_ADVICE)
    return partial(text_chunks, file, encoding, path, _ENCODING_ADVICE)


def _rows(file: IO[bytes], path: Path, size: int, roles: Sequence[Role], encoding: str | None) -> Iterator[Row]:
    start, suffix = _start_of(file), _suffix(path)
    if start.startswith(b"PAR1") or suffix == ".parquet":
        return parquet_rows(file, unpacked_limit(size))
    if start.startswith(_ZIP):
        return workbook_rows(file, roles, workbook_xml_limit(size))
    if start.startswith(_OTHER_PACKINGS):
        raise BadLine(1, "an old or locked workbook, or an archive; save or unpack it as xlsx, CSV or JSON Lines")
    chunks = _text(file, path, encoding)
    # This first pass finds bad bytes before any row is used.
    first_character, lines = "", 0
    for text in chunks():
        first_character, lines = first_character or text.lstrip()[:1], lines + text.count("\n")
        check_count(lines, MAX_LINES, "lines")
    if not first_character:
        return iter(())
    if suffix in (".json", ".jsonl", ".ndjson") or (suffix not in (".csv", ".tsv") and first_character in "[{"):
        return _json_rows(chunks(), roles)
    return delimited_rows(chunks, roles)


def _known(encoding: str) -> str:
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"--encoding must name an encoding, such as cp1251 or gbk, not {encoding!r}.") from None
    return encoding


def _start_of(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return start


def _unzipped(file: IO[bytes], limit: int, stack: ExitStack) -> IO[bytes]:
    if not _start_of(file).startswith(_GZIP):
        return file
    unpacked = _copy(stack.enter_context(gzip.GzipFile(fileobj=file)), limit, stack)
    check_unpacked(unpacked.tell(), limit)
    return unpacked


def _copy(source: IO[bytes] | gzip.GzipFile, limit: int, stack: ExitStack) -> IO[bytes]:
    """A temporary copy, which ends once it is above the limit."""
    copy = stack.enter_context(SpooledTemporaryFile(max_size=MB))  # noqa: SIM115
    while copy.tell() <= limit and (data := source.read(1 << 16)):
        copy.write(data)
    return copy


# No JSON value has "}" before a line that starts with "{", so a file can be cut there without being parsed.
_BETWEEN_DOCUMENTS = re.compile(r"(?<=\})(?=\s*+(?<=\n)\{)")
_SEPARATORS = re.compile(r"[\s,:\ufeff]*")
# A line of JSON Lines is more than "{", and the line after it is not indented.
_JSON_LINE = re.compile(r"(?!\{[^\S\n]*\n).++(?=\s*+(?:\Z|(?<=\n)))")
_LIST_OF_OBJECTS = re.compile(r"\[\s*\{")
_LARGEST_DOCUMENT = 200 * MB
_SHARED_TEXTS = {*map(folded, CONTEXTS), "taskprefix"}


class _TooLarge(BadLine):
    pass


class _Cursor:
    """A place in a text, and its line."""

    def __init__(self) -> None:
        self.text, self.at, self.line = "", 0, 1
        self._objects = 0
        self._decoder = decoder(self._counted_record)

    def _counted_record(self, pairs: list[tuple[str, object]]) -> Record:
        self._objects += 1
        if self._objects > MAX_OBJECTS_IN_ROW:
            raise _TooLarge(self.line, f"a row has more than the limit of {MAX_OBJECTS_IN_ROW:,} objects")
        check_count(len(pairs), MAX_COLUMNS, "columns", self.line)
        return Record.of(pairs)

    def skip(self, size: int) -> None:
        """Move over this many characters, and on to the next value or bracket."""
        end = found.end() if (found := _SEPARATORS.match(self.text, self.at + size)) else self.at
        self.line, self.at = self.line + self.text.count("\n", self.at, end), end

    def peek(self) -> tuple[object, int]:
        """The value that starts here, and its size. Only a slice is parsed, so that a huge row is refused quickly."""
        for most in (10_000, 300_000, MAX_ROW_SIZE):
            self._objects = 0
            try:
                return self._decoder.raw_decode(self.text[self.at : self.at + most])
            except RecursionError:
                raise BadLine(self.line, "JSON nested too deeply") from None
            except json.JSONDecodeError as error:
                if self.at + most >= len(self.text) or "\n" in error.doc[error.pos :]:  # the slice is not the cause
                    line = self.line + error.doc[: error.pos + 1].rstrip().count("\n")
                    raise BadLine(line, f"not valid JSON ({error.msg.removesuffix(' at')})") from None
        raise _TooLarge(self.line, f"{ROW_TOO_LARGE}, or is not valid JSON")

    def take(self) -> object:
        value, size = self.peek()
        self.skip(size)
        return value

    def row(self, value: object, size: int, fault: str = "not a JSON object") -> Row:
        if isinstance(value, Record):
            row = Row(self.line, value, size)
        else:  # a batch writes the row back
            row = Row(self.line, Record.of([("unreadable_row", self.text[self.at : self.at + size])]), size, fault)
        self.skip(size)
        return row

    def inside(self, closing: str) -> Iterator[None]:
        """Step into a list or an object, and stop at each of its parts, which the caller must take."""
        self.skip(1)
        while not self.text.startswith(closing, self.at):
            if self.at == len(self.text):
                raise BadLine(self.line, f"not valid JSON (a comma or the closing {closing} is missing)")
            yield
        self.skip(1)


def _json_rows(chunks: Iterator[str], roles: Sequence[Role], most_rows: int = MAX_ROWS) -> Iterator[Row]:
    """One object a line, a list of objects, or an object that holds one such list."""
    cursor, values = _Cursor(), 0
    for document in _documents(chunks, cursor):
        cursor.text, cursor.at = document, 0
        cursor.skip(0)
        while cursor.at < len(document):
            values += 1  # empty lists give no rows, so the limit on rows has to count them here
            check_count(values, most_rows, "rows", cursor.line)
            yield from _listed(cursor) if document[cursor.at] == "[" else _row_or_wrapped(cursor, roles)


def _documents(chunks: Iterator[str], cursor: _Cursor) -> Iterator[str]:
    """JSON Lines a line at a time, and a list or an object whole."""
    parts: list[str] = []
    size = 0
    for text in chunks:
        *ends, rest = _BETWEEN_DOCUMENTS.split(text)
        for end in ends:
            yield "".join([*parts, end])
            parts = []
        parts.append(rest)
        if (size := len(rest) + (0 if ends else size)) > _LARGEST_DOCUMENT:
            raise BadLine(cursor.line, f"one JSON value has more than {size // MB} MB; save one object a line")
    yield "".join(parts)


def _listed(cursor: _Cursor) -> Iterator[Row]:
    return (cursor.row(*cursor.peek()) for _ in cursor.inside("]"))


def _row_or_wrapped(cursor: _Cursor, roles: Sequence[Role]) -> Iterable[Row]:
    try:
        value, size = cursor.peek()
    except _TooLarge as error:
        if cursor.text[cursor.at] != "{":
            raise
        return _wrapped(cursor, roles, error)
    except BadLine as error:
        # Only in JSON Lines is it known where the next row starts.
        if line := _JSON_LINE.match(cursor.text, cursor.at):
            return [cursor.row(None, len(line[0]), error.cause)]
        raise
    if _holds_columns(value):
        raise BadLine(cursor.line, "the file holds columns, and not rows; in pandas, save it with orient='records'")
    return _wrapped(cursor, roles) if _is_wrapper(value, roles) else [cursor.row(value, size)]


def _holds_columns(value: object) -> bool:
    """Whether every field has its cells under row numbers, as pandas saves a table by default."""
    columns = value.values if isinstance(value, Record) else ()
    return bool(columns) and all(isinstance(one, Record) and "".join(one.names).isdigit() for one in columns)


def _is_wrapper(value: object, roles: Sequence[Role]) -> bool:
    if not isinstance(value, Record):
        return False
    lists = (part for part in value.values if isinstance(part, list) and part)
    inner = [part[0] for part in lists if isinstance(part[0], Record)]
    if not inner or _names_a_problem(value.names, roles):
        return False
    # Under a rarer name, such as `instruction`, the list decides: it may be of problems, or of options or messages.
    question = roles[0]
    if any(question.is_clearly_among(one.names) for one in inner):
        return True
    return question.best_rank(value.names) is None


def _names_a_problem(names: Sequence[str], roles: Sequence[Role]) -> bool:
    return any(role.best_rank(names) == 0 for role in roles)


def _wrapped(cursor: _Cursor, roles: Sequence[Role], too_large: BadLine | None = None) -> Iterator[Row]:
    """The rows of the list in an object. One that is `too_large` to look at first may turn out to be a row itself."""
    has_list = False
    for number, _ in enumerate(cursor.inside("}"), 1):
        check_count(number, MAX_COLUMNS, "columns", cursor.line)
        name = str(cursor.take())
        if too_large and _names_a_problem([name], roles):
            raise too_large
        if not _LIST_OF_OBJECTS.match(cursor.text, cursor.at):
            line, value = cursor.line, cursor.take()
            if folded(name) in _SHARED_TEXTS and isinstance(value, str) and " " in value.strip():
                advice = "put it into each of them, or remove it"
                raise BadLine(line, f"{name!r} stands outside the problems, and looks like part of them; {advice}")
        elif has_list:
            raise BadLine(cursor.line, "a second list of objects; keep only the list of problems")
        else:
            has_list = True
            yield from _listed(cursor)
    if too_large and not has_list:
        raise too_large
