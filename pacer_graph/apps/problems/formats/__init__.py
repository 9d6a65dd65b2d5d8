"""The rows of a file, one at a time and as they were typed. Each format has a module."""

import gzip
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

from pacer_graph.apps.problems.formats import limits
from pacer_graph.apps.problems.formats.delimited import delimited_rows
from pacer_graph.apps.problems.formats.json_rows import json_rows
from pacer_graph.apps.problems.formats.parquet import parquet_rows
from pacer_graph.apps.problems.formats.workbook import workbook_rows
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.rows import BadLine, Row
from pacer_graph.errors import InputError
from pacer_graph.files import find_encoding, text_chunks

_ENCODING_ADVICE = "save it as UTF-8, or name its encoding with --encoding"
_OTHER_PACKINGS = (b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"\x1f\x8b")


def read_rows(path: Path, roles: Sequence[Role], encoding: str | None = None) -> Generator[Row, None, None]:
    """The rows of a file. `roles` tell its header from a title above it, and a problem from a wrapper around many.

    A broken row comes with a `fault`. What leaves the rest of the file unreadable raises `InputError`.
    """
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not path.is_file():  # a pipe can be read only once
                file = _copy(file, limits.MAX_FILE_BYTES, stack)
            if (size := file.seek(0, 2)) > limits.MAX_FILE_BYTES:
                raise InputError(f"{path}: larger than the limit of {limits.MAX_FILE_BYTES // limits.MB} MB.")
            total, limit = 0, limits.unpacked_limit(size)
            for count, row in enumerate(_rows(_unzipped(file, limit, stack), path, size, roles, encoding), 1):
                total += row.size
                limits.check_unpacked(total, limit, row.line)
                limits.check_count(count, limits.MAX_ROWS, "rows", row.line)
                yield row
    except BadLine as error:
        raise InputError(f"{path}, {error}.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _rows(file: IO[bytes], path: Path, size: int, roles: Sequence[Role], encoding: str | None) -> Iterator[Row]:
    start, suffix = _start_of(file), Path(path.name.lower().removesuffix(".gz")).suffix
    if start.startswith(b"PAR1") or suffix == ".parquet":
        return parquet_rows(file, limits.unpacked_limit(size))
    if start.startswith(b"PK\x03\x04"):
        return workbook_rows(file, roles, limits.workbook_xml_limit(size))
    if start.startswith(_OTHER_PACKINGS):
        raise BadLine(1, "an old or locked workbook, or an archive; save or unpack it as xlsx, CSV or JSON Lines")
    encoding = _known(encoding) if encoding else find_encoding(file, path, _ENCODING_ADVICE)
    chunks = partial(text_chunks, file, encoding, path, _ENCODING_ADVICE)
    # This first pass finds bad bytes before any row is used.
    first_character, lines = "", 0
    for text in chunks():
        first_character, lines = first_character or text.lstrip()[:1], lines + text.count("\n")
        limits.check_count(lines, limits.MAX_LINES, "lines")
    if not first_character:
        return iter(())
    if suffix in (".json", ".jsonl", ".ndjson") or (suffix not in (".csv", ".tsv") and first_character in "[{"):
        return json_rows(chunks(), roles)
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
    if not _start_of(file).startswith(b"\x1f\x8b"):
        return file
    try:
        unpacked = _copy(stack.enter_context(gzip.GzipFile(fileobj=file)), limit, stack)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise BadLine(1, f"a damaged gzip file ({error})") from None
    limits.check_unpacked(unpacked.tell(), limit)
    return unpacked


def _copy(source: IO[bytes] | gzip.GzipFile, limit: int, stack: ExitStack) -> IO[bytes]:
    """A temporary copy, which ends once it is above the limit."""
    copy = stack.enter_context(SpooledTemporaryFile(max_size=limits.MB))  # noqa: SIM115
    while copy.tell() <= limit and (data := source.read(1 << 16)):
        copy.write(data)
    return copy
