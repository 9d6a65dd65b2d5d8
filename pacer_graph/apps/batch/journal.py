"""The answers so far, kept in a SQLite file beside the output, so that a run can be resumed."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from pacer_graph.apps.batch.results import Result
from pacer_graph.apps.batch.source import Asked
from pacer_graph.errors import InputError, PacerError
from pacer_graph.files import create_private
from pacer_graph.models.fields import SHAPING_FIELDS
from pacer_graph.settings import Settings

JOURNAL_FORMAT = 3
_SHAPE_THE_ANSWER = {"answer_format", "labels", "answer_schema", "solve_prompt"}


class SavedAnswers:
    """Results are filed under their question, so rows may be added, mended or moved between two runs."""

    def __init__(
        self, db: sqlite3.Connection, settings: Settings, request: Mapping[str, Any], functions: Mapping[str, str]
    ) -> None:
        self._db = db
        shape = settings.model_dump(include=_SHAPE_THE_ANSWER, exclude_defaults=True)
        shape |= {name: request[name] for name in SHAPING_FIELDS if name in request}
        self._shape = json.dumps({**shape, **functions}, sort_keys=True)
        asks_for_json = "answer_schema" in shape or "response_format" in shape or settings.answer_format == "json"
        self._is_json = asks_for_json and not settings.labels

    @property
    def may_hold_objects(self) -> bool:
        return self._is_json or bool(self._db.execute("SELECT 1 FROM results WHERE agreement LIKE '{%'").fetchone())

    def get(self, asked: Asked) -> Result | None:
        query = "SELECT answer, confidence, tokens, error, agreement, warnings, origin FROM results WHERE key = ?"
        found = self._db.execute(query, [self.key(asked)]).fetchone()
        if not found and asked.former_text:  # only results of format 1 have no agreement at all
            found = self._db.execute(f"{query} AND agreement IS NULL", [self._digest(asked.former_text)]).fetchone()
        if not found:
            return None
        agreement = json.loads(found[4] or "null")
        agreement = {} if agreement is None and self._is_json else agreement
        return Result._make([*found[:4], agreement, json.loads(found[5] or "{}"), found[6]])

    def put(self, asked: Asked, result: Result) -> None:
        texts = (value.encode(errors="replace").decode() if isinstance(value, str) else value for value in result[:4])
        row = [self.key(asked), *texts, json.dumps(result.agreement), json.dumps(result.warnings), result.origin]
        self._db.execute("REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def has_superseded(self, digest: str, rows: int, answered: int) -> bool:
        """Whether the file of this digest is the last output, and one with these counts holds as much."""
        query = "SELECT 1 FROM output WHERE digest = ? AND shape = ? AND rows <= ? AND answered <= ?"
        return bool(self._db.execute(query, [digest, self._shape, rows, answered]).fetchone())

    def note_output(self, digest: str, rows: int, answered: int) -> None:
        self._db.execute("REPLACE INTO output VALUES (1, ?, ?, ?, ?)", [digest, self._shape, rows, answered])

    def key(self, asked: Asked) -> str:
        question = asked.question
        assert question is not None
        whole = [question.messages or question.text, question.request, asked.answer_format]
        is_usual = question.is_plain and not asked.answer_format
        return self._digest(question.text if is_usual else "\0" + json.dumps(whole, sort_keys=True))

    def _digest(self, question: str) -> str:
        return hashlib.sha256(f"{self._shape}\n{question}".encode()).hexdigest()[:32]


@contextmanager
def open_journal(
    out: Path, settings: Settings, request: Mapping[str, Any], functions: Mapping[str, str]
) -> Iterator[SavedAnswers]:
    """`functions` are the versions of the user's check and key."""
    path = out.with_name(f"{out.name}.progress")
    create_private(path)
    try:
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as connection:
            _prepare(connection, path)
            yield SavedAnswers(connection, settings, request, functions)
    except sqlite3.Error as error:
        if error.sqlite_errorname == "SQLITE_BUSY":
            raise InputError(f"{out}: another batch is writing it.") from None
        raise PacerError(f"{path}: cannot be used to keep the answers so far ({error}).") from None


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    connection.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
    if (stored := connection.execute("PRAGMA user_version").fetchone()[0]) > JOURNAL_FORMAT:
        raise InputError(f"{path}: written by a newer pacer-graph; upgrade to resume it.")
    connection.executescript(f"""
        BEGIN IMMEDIATE;
        CREATE TABLE IF NOT EXISTS results (key PRIMARY KEY, answer, confidence, tokens, error);
        {"ALTER TABLE results ADD COLUMN agreement;" if stored < 2 else ""}
        {"ALTER TABLE results ADD COLUMN warnings; ALTER TABLE results ADD COLUMN origin;" if stored < 3 else ""}
        CREATE TABLE IF NOT EXISTS output (id PRIMARY KEY, digest, shape, rows, answered);
        PRAGMA user_version = {JOURNAL_FORMAT};
        COMMIT;
    """)
