"""A batch's progress file: the results so far, kept in SQLite beside the output, so that a run can be resumed."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from pacer_graph.errors import InputError, PacerError
from pacer_graph.files import create_private
from pacer_graph.settings import Settings

_MIGRATIONS = {
    1: "CREATE TABLE IF NOT EXISTS results (key PRIMARY KEY, answer, confidence, tokens, error);",
    2: "ALTER TABLE results ADD COLUMN agreement;",
    3: """
        ALTER TABLE results ADD COLUMN warnings;
        ALTER TABLE results ADD COLUMN origin;
        CREATE TABLE IF NOT EXISTS output (id PRIMARY KEY, digest, shape, rows, answered);
    """,
}
"""For each format, what makes it of the one before."""
JOURNAL_FORMAT = max(_MIGRATIONS)

# Only results of format 1 have no agreement at all. Their questions were worded by a layout with these fields.
_IS_FORMAT_1 = "agreement IS NULL"
_LAYOUT_OF_FORMAT_1 = {"named_contexts": (), "letters_numbered_options": False}

# Users have paid for what is filed under a key, so these two are spelled out, and follow no default of `Settings`.
_SETTINGS_IN_KEY: dict[str, tuple[str | None, ...]] = {
    "answer_format": (None, "math"),
    "solve_prompt": ("auto",),
    "labels": (None,),
    "answer_schema": (None,),
}
"""The settings that are part of a key, each with the values for which it is left out."""
_REQUEST_FIELDS_IN_KEY = ("tools", "tool_choice", "parallel_tool_calls", "response_format")

# These concern screening and reviews, or what the confidence or a row's error already shows.
_HARMLESS_WARNINGS = {
    *("no_logprobs", "missing_logprobs", "no_threshold", "window_not_filled"),
    *("review_shrunk", "prompt_cut", "truncated_reviews", "failed_reviews", "budget"),
    *("failed_attempts", "broken_streams", "small_pool", "identical_traces", "unsure"),
    *("field_reworded", "free_text_unknown", "run_not_kept"),
}
_UNKNOWN_ORIGIN = "[]"


class RowResult(NamedTuple):
    answer: str | None = None
    confidence: float | None = None
    tokens: int | None = None
    error: str | None = None
    """Beside an answer, it says what the vote had to do without. Either way, the next run asks again."""
    agreement: dict[str, float] | None = None
    """Set if `answer` is JSON. For an object, it has the share of attempts that agree on each field."""
    warnings: Mapping[str, str] = {}
    """A message for each code."""
    origin: str = _UNKNOWN_ORIGIN
    """An `Origin` as JSON."""

    @property
    def doubts(self) -> list[str]:
        """The codes of the warnings that cast doubt on the answer."""
        return [code for code in self.warnings if code not in _HARMLESS_WARNINGS]


class Origin(NamedTuple):
    """What made a result. It is empty if that is not known, as before format 3."""

    run: str = ""
    settings: str = ""
    """A digest of all that may change an answer, but for the voters' names."""
    voters: Sequence[str | None] = ()
    """None for a model whose server has not been asked for its name."""

    def differs_from(self, now: "Origin") -> bool:
        is_renamed = any(new not in (None, old) for old, new in zip(self.voters, now.voters, strict=False) if old)
        return self.settings != now.settings or is_renamed


class Subject(NamedTuple):
    """What a row asks, as far as its key depends on it."""

    question: str | list[dict[str, Any]]
    """A text, or a conversation in OpenAI's chat form."""
    request: Mapping[str, Any] = {}
    answer_format: str | None = None
    """Set if the row does not take the batch's format."""

    @property
    def is_plain(self) -> bool:
        return isinstance(self.question, str) and not self.request and not self.answer_format


class AskedRow(Protocol):
    def subject(self, **layout: Any) -> Subject | None:
        """What the row asks, once these fields of its file's layout are changed. None if it cannot be asked."""


class SavedAnswers:
    """Results are filed under their question, so rows may be added, mended or moved between two runs."""

    def __init__(self, db: sqlite3.Connection, shape: Mapping[str, Any]) -> None:
        self._db = db
        self._shape = json.dumps(shape, sort_keys=True)
        asks_for_json = "answer_schema" in shape or "response_format" in shape or shape.get("answer_format") == "json"
        self._is_json = asks_for_json and "labels" not in shape
        self._has_format_1 = self._has_result(_IS_FORMAT_1)

    @property
    def may_hold_objects(self) -> bool:
        return self._is_json or self._has_result("agreement LIKE '{%'")

    def key(self, asked: AskedRow) -> str:
        subject = asked.subject()
        assert subject is not None
        return self._digest(subject)

    def get(self, asked: AskedRow) -> RowResult | None:
        query = "SELECT answer, confidence, tokens, error, agreement, warnings, origin FROM results WHERE key = ?"
        found = self._db.execute(query, [self.key(asked)]).fetchone()
        # A key cannot be migrated when the file is opened, since only the row knows its former wording.
        if not found and self._has_format_1 and (former := asked.subject(**_LAYOUT_OF_FORMAT_1)) and former.is_plain:
            found = self._db.execute(f"{query} AND {_IS_FORMAT_1}", [self._digest(former)]).fetchone()
        if not found:
            return None
        answer, confidence, tokens, error, agreement, warnings, origin = found
        if (agreement := json.loads(agreement or "null")) is None and self._is_json:
            agreement = {}
        warnings = json.loads(warnings or "{}")
        return RowResult(answer, confidence, tokens, error, agreement, warnings, origin or _UNKNOWN_ORIGIN)

    def put(self, asked: AskedRow, result: RowResult) -> None:
        texts = (value.encode(errors="replace").decode() if isinstance(value, str) else value for value in result[:4])
        row = [self.key(asked), *texts, json.dumps(result.agreement), json.dumps(result.warnings), result.origin]
        self._db.execute("REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def has_superseded(self, digest: str, rows: int, answered: int) -> bool:
        """Whether the file of this digest is the last output, and one with these counts holds as much."""
        query = "SELECT 1 FROM output WHERE digest = ? AND shape = ? AND rows <= ? AND answered <= ?"
        return bool(self._db.execute(query, [digest, self._shape, rows, answered]).fetchone())

    def note_output(self, digest: str, rows: int, answered: int) -> None:
        self._db.execute("REPLACE INTO output VALUES (1, ?, ?, ?, ?)", [digest, self._shape, rows, answered])

    def _has_result(self, condition: str) -> bool:
        return bool(self._db.execute(f"SELECT 1 FROM results WHERE {condition}").fetchone())

    def _digest(self, subject: Subject) -> str:
        text = subject.question if subject.is_plain else "\0" + json.dumps(subject, sort_keys=True)
        return hashlib.sha256(f"{self._shape}\n{text}".encode()).hexdigest()[:32]


@contextmanager
def open_journal(
    out: Path, settings: Settings, request: Mapping[str, Any], functions: Mapping[str, str]
) -> Iterator[SavedAnswers]:
    """Open and lock the progress file of the output `out`. `functions` are the versions of the user's functions."""
    path = out.with_name(f"{out.name}.progress")
    create_private(path)
    try:
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as db:
            _migrate(db, path)
            yield SavedAnswers(db, {**_shape_of_answers(settings, request), **functions})
    except sqlite3.Error as error:
        if error.sqlite_errorname == "SQLITE_BUSY":
            raise InputError(f"{out}: another batch is writing it.") from None
        raise PacerError(f"{path}: cannot be used to keep the answers so far ({error}).") from None


def _shape_of_answers(settings: Settings, request: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a key that all rows share."""
    values = {name: getattr(settings, name) for name in _SETTINGS_IN_KEY}
    shape = {name: value for name, value in values.items() if value not in _SETTINGS_IN_KEY[name]}
    return shape | {name: request[name] for name in _REQUEST_FIELDS_IN_KEY if name in request}


def _migrate(db: sqlite3.Connection, path: Path) -> None:
    db.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
    if (stored := db.execute("PRAGMA user_version").fetchone()[0]) > JOURNAL_FORMAT:
        raise InputError(f"{path}: written by a newer pacer-graph; upgrade to resume it.")
    steps = "".join(step for number, step in _MIGRATIONS.items() if number > stored)
    # Even with no step this is a write, which takes the lock.
    db.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {JOURNAL_FORMAT}; COMMIT;")
