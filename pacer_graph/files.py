"""Reading text as people save it, and writing files so that a crash leaves no half of one."""

import codecs
import os
import re
from pathlib import Path

from pacer_graph.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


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
    """UTF-8, UTF-16 or Windows-1252, with line ends as `\\n`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _guess_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(f"{source}, line {line}: not valid {encoding} text; save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: binary data and not text.")
    return text


def _guess_encoding(data: bytes) -> str:
    head = data[:400]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return name
    lenient = data.decode(errors="surrogateescape")
    # If it also holds real UTF-8, it is damaged UTF-8, and Windows-1252 would garble it silently.
    broken, real = re.search("[\udc80-\udcff]", lenient), re.search("[^\0-\x7f\udc80-\udcff]", lenient)
    return "cp1252" if broken and not real else "utf-8"


def check_writable(path: Path) -> None:
    """Called before any token is spent."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written; name a file in a folder that exists.")


def write_text(path: Path, text: str) -> None:
    special = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if special else path.with_name(f".{path.name}.{os.getpid()}")
    draft.write_text(text, encoding="utf-8", errors="replace")
    if not special:
        draft.replace(path)
