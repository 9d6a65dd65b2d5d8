"""Reading text as people save it, and writing files so that a crash leaves no half of one."""

import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from pacer_graph.decoding import decode_text as decode_text
from pacer_graph.errors import InputError, PacerError


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit_mb * 10**6 + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > limit_mb * 10**6:
        raise InputError(f"{path}: larger than the limit of {limit_mb} MB.")
    return data


def check_writable(path: Path) -> None:
    """Try what `write_text` will do, short of replacing the file. Commands call this before any token is spent."""
    try:
        target = _replaceable(path)
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise OSError(0, "it is a folder" if path.is_dir() else "it is read-only")
        if target:
            with _draft_of(target) as draft:
                draft.write_bytes(b"\n")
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
        with _draft_of(target) as draft:
            if private or target.exists():
                draft.touch(0o600)
            with _opened(draft) as file:
                yield file
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise PacerError(f"{path}: could not be written ({error.strerror}).") from None


def _opened(path: Path) -> TextIO:
    return path.open("w", encoding="utf-8", errors="replace", newline="")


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


@contextmanager
def _draft_of(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".pacer-{uuid.uuid4().hex[:12]}")
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()
