"""Reading text as people save it, and writing files so that a crash leaves no half of one."""

import codecs
import io
import logging
import math
import os
import re
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, TextIO

from boltons.fileutils import atomic_save

from pacer_graph.errors import InputError, PacerError

_ADVICE = "save it as UTF-8"
_CHUNK_BYTES = 1 << 16
_SAMPLE_BYTES = 2048
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_MAX_CHAOS = 0.2  # the library's own default
_WHOLE_CHARACTER = re.compile(rb"[^\xd8-\xdb][\0-\x7f]")  # in UTF-8 and in UTF-16


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit_mb * 10**6 + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > limit_mb * 10**6:
        raise InputError(f"{path}: larger than the limit of {limit_mb} MB.")
    return data


def decode_text(data: bytes, source: object) -> str:
    """UTF-8, UTF-16 or Windows-1252, with line ends as `\\n`. `source` names the data in messages."""
    file = io.BytesIO(data)
    return "".join(text_chunks(file, find_encoding(file, source), source))


def find_encoding(file: IO[bytes], source: object, advice: str = _ADVICE) -> str:
    """The encoding to read a file in. If none fits it is UTF-8, so that reading names the line at fault."""
    from charset_normalizer import from_bytes

    sample = _sample(file)
    # Left to itself, the library takes "Q?" for UTF-16, and drops valid UTF-8 that looks odd.
    allowed = _WIDE_ENCODINGS if sample.count(0) > len(sample) / 4 else _ENCODINGS
    matches = from_bytes(sample, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False)
    best = matches.best()
    is_utf_8 = any(match.encoding == "utf_8" for match in matches)
    if is_utf_8 or not best or (best.encoding == "cp1252" and best.chaos > _MAX_CHAOS):
        return "utf-8"
    encoding = codecs.lookup(best.encoding).name
    _warn_once(f"{source} is not UTF-8, and was read as {encoding}. If its text looks wrong, {advice}.")
    return encoding


def _sample(file: IO[bytes]) -> bytes:
    """The first part that is not ASCII, or else the last part. The whole of a large file would fill the memory."""
    file.seek(0)
    sample = bytearray(file.read(_SAMPLE_BYTES))
    while sample.isascii() and b"\0" not in sample and (part := file.read(_SAMPLE_BYTES)):
        sample[:] = part
    while not _WHOLE_CHARACTER.match(sample[-2:]) and (part := file.read(_SAMPLE_BYTES)):
        sample += part
    return bytes(sample)


@lru_cache
def _warn_once(message: str) -> None:
    logging.getLogger("pacer_graph").warning(message)


def text_chunks(file: IO[bytes], encoding: str, source: object, advice: str = _ADVICE) -> Iterator[str]:
    """The file's text from its start, a piece at a time, with line ends as `\\n`."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    file.seek(0)
    line, data, is_first = 1, file.read(_CHUNK_BYTES), True
    while data:
        following = file.read(_CHUNK_BYTES)
        try:
            text = decoder.decode(data, final=not following)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(encoding, errors="replace").count("\n")
            raise InputError(f"{source}, line {line}: not valid {encoding} text; {advice}.") from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InputError(f"{source}, line {line}: binary data and not text; {advice}.")
        text = text.lstrip("\ufeff") if is_first else text
        yield text if following else text.rstrip("\x1a")
        line, data, is_first = line + text.count("\n"), following, False


def check_writable(path: Path) -> None:
    """Try what `write_text` will do, short of replacing the file. Commands call this before any token is spent."""
    try:
        target = _replaceable(path)
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise OSError(0, "it is a folder" if path.is_dir() else "it is read-only")
        if target:
            with tempfile.TemporaryFile(dir=target.parent) as draft:
                draft.write(b"\n")
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); name a file in a folder that exists."
        ) from None


def write_text(path: Path, text: str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(text)


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[TextIO]:
    """Write the whole file or none of it. An earlier file keeps its permissions, and stays if the write fails.

    A new file that is `private` can be read only by its owner, as suits a conversation.
    """
    try:
        if (target := _replaceable(path)) is None:
            with _opened(path) as file:
                yield file
            return
        permissions = 0o600 if private and not target.exists() else None
        name = f".pacer-{uuid.uuid4().hex[:12]}"  # the target's own name may leave no room for a suffix
        # atomic_save leaves its draft behind if its own last flush fails, so the only buffer is ours.
        with (
            atomic_save(target, part_file=name, file_perms=permissions, buffering=0) as draft,
            _opened(draft.fileno()) as file,
        ):
            yield file
    except OSError as error:
        raise PacerError(f"{path}: could not be written ({error.strerror}).") from None


def _opened(file: Path | int) -> TextIO:
    return open(file, "w", encoding="utf-8", errors="replace", newline="", closefd=isinstance(file, Path))


def create_private(path: Path) -> None:
    """Make a new file that only its owner can read, for a database to fill."""
    with suppress(OSError):  # the write itself will say what is wrong
        path.touch(0o600, exist_ok=False)


def write_each(outputs: Iterable[tuple[Path, Callable[[], str]]], *, private: bool = False) -> list[PacerError]:
    """Write every file that can be written, and give back the errors of the others."""
    errors = []
    for path, content in outputs:
        try:
            write_text(path, content(), private=private)
        except PacerError as error:
            errors.append(error)
    return errors


def _replaceable(path: Path) -> Path | None:
    """The file behind any links, or None for a device or a pipe, which can only be written to."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return None
    except FileNotFoundError:
        pass
    # /dev/stdout may lead to a file, but one that the shell holds open.
    return None if path.absolute().parts[1:2] in (("dev",), ("proc",)) and path.is_symlink() else path.resolve()
