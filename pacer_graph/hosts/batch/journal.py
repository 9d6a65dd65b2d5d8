"""The answers so far, kept in a SQLite file beside the output, so that a run can be resumed."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.errors import InputError, PacerError
from pacer_graph.models.base import SHAPING_FIELDS
from pacer_graph.settings import Settings

JOURNAL_FORMAT = 1
_SHAPE_THE_ANSWER = {"answer_format", "labels", "answer_schema", "solve_prompt"}


class Result(NamedTuple):
    answer: str | None = None
    confidence: float | None = None
    tokens: int | None = None
    error: str | None = None


class SavedAnswers:
    """Results are filed under their question, so rows may be added, mended or moved between two runs."""

    def __init__(self, connection: sqlite3.Connection, settings: Settings, request: Mapping[str, Any]) -> None:
        self._db = connection
        shape = settings.model_dump(include=_SHAPE_THE_ANSWER, exclude_defaults=True)
        shape |= {name: request[name] for name in SHAPING_FIELDS if name in request}
        self._shape = json.dumps(shape, sort_keys=True)

    def get(self, question: str) -> Result | None:
        query = "SELECT answer, confidence, tokens, error FROM results WHERE key = ?"
        found = self._db.execute(query, [self._key(question)]).fetchone()
        return found and Result(*found)

    def put(self, question: str, result: Result) -> None:
        texts = (value.encode(errors="replace").decode() if isinstance(value, str) else value for value in result)
        self._db.execute("REPLACE INTO results VALUES (?, ?, ?, ?, ?)", [self._key(question), *texts])

    def _key(self, question: str) -> str:
        return hashlib.sha256(f"{self._shape}\n{question}".encode()).hexdigest()[:32]


@contextmanager
def open_journal(out: Path, settings: Settings, request: Mapping[str, Any]) -> Iterator[SavedAnswers]:
    path = out.with_name(f"{out.name}.progress")
    try:
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as connection:
            _prepare(connection, path)
            yield SavedAnswers(connection, settings, request)
    except sqlite3.Error as error:
        if error.sqlite_errorname == "SQLITE_BUSY":
            raise InputError(f"{out}: another batch is writing it.") from None
        raise PacerError(f"{path}: cannot be used to keep the answers so far ({error}).") from None


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    connection.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
    if connection.execute("PRAGMA user_version").fetchone()[0] > JOURNAL_FORMAT:
        raise InputError(f"{path}: written by a newer pacer-graph; upgrade to resume it.")
    connection.executescript(f"""
        PRAGMA user_version = {JOURNAL_FORMAT};
        CREATE TABLE IF NOT EXISTS results (key PRIMARY KEY, answer, confidence, tokens, error);
    """)
