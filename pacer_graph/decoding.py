"""Turning bytes into text, in the encodings that people save files in."""

import codecs
import io
import logging
import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import IO

from pacer_graph.errors import InputError

_ADVICE = "save it as UTF-8"
_CHUNK_BYTES = 1 << 16
_SAMPLE_BYTES = 2048
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_MAX_CHAOS = 0.2  # the library's own default
_WHOLE_CHARACTER = re.compile(rb"[^\xd8-\xdb][\0-\x7f]")  # in UTF-8 and in UTF-16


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
