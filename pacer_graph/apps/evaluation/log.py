"""An append-only file of JSON lines that survives being killed in the middle of one."""

import os
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from pacer_graph.errors import InputError
from pacer_graph.files import write_text

T = TypeVar("T")


class Log(Generic[T]):
    def __init__(self, path: Path, kind: type[T]) -> None:
        self._path = path
        self._decode = msgspec.json.Decoder(kind).decode
        self._appending = threading.Lock()

    def scan(self) -> Iterator[tuple[int, T]]:
        """Each record with its offset. A half-written last line is removed."""
        if not self._path.exists():
            return
        offset = 0
        with self._path.open("rb", buffering=2**20) as file:
            for number, line in enumerate(file, 1):
                try:
                    record = self._decode(line) if line.strip() else None
                except (msgspec.DecodeError, UnicodeDecodeError) as error:
                    if file.read(1):
                        raise InputError(f"{self._path}, line {number}: damaged ({error}); delete that line.") from None
                    os.truncate(self._path, offset)
                    return
                if record is not None:
                    yield offset, record
                offset += len(line)
                if not line.endswith(b"\n"):
                    self._write(b"\n")
                    return

    def read(self, offset: int) -> T:
        with self._path.open("rb", buffering=2**20) as file:
            file.seek(offset)
            return self._decode(file.readline())

    def append(self, record: T) -> None:
        self._write(msgspec.json.encode(record) + b"\n")

    def write_all(self, records: Iterable[T]) -> None:
        """All of them or none."""
        write_text(self._path, "".join(msgspec.json.encode(record).decode() + "\n" for record in records))

    def _write(self, data: bytes) -> None:
        with self._appending, self._path.open("ab") as file:
            file.write(data)
