"""Writing the user's rows back, with the answers in four more columns."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from pacer_graph.errors import InputError
from pacer_graph.files import replacing
from pacer_graph.hosts.batch.journal import Result, SavedAnswers
from pacer_graph.hosts.batch.source import Asked, Source, columns_of
from pacer_graph.problems.rows import Number, Record

COLUMNS = tuple(f"pacer_{name}" for name in Result._fields)

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".jsonl": None, ".ndjson": None}
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_JSON_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_NOT_ASKED = Result(error="not asked yet: run the command again")


def check_suffix(out: Path) -> None:
    if out.suffix.lower() not in _DELIMITERS:
        raise InputError(f"{out}: the name must end in .csv, .tsv or .jsonl, which says what to write.")


def write_rows(out: Path, source: Source, journal: SavedAnswers) -> None:
    rows = ((asked.row.record, _result(asked, journal)) for asked in source)
    with replacing(out) as file:
        if delimiter := _DELIMITERS[out.suffix.lower()]:
            _write_table(file, delimiter, source, rows)
        else:
            for record, result in rows:
                own = ((name, value) for name, value in record.items() if name not in COLUMNS)
                file.write(_as_json(Record.of([*own, *zip(COLUMNS, result, strict=True)])) + "\n")


def _result(asked: Asked, journal: SavedAnswers) -> Result:
    result = Result(error=asked.fault) if asked.question is None else journal.get(asked.question) or _NOT_ASKED
    return result._replace(confidence=result.confidence and round(result.confidence, 3))


def _write_table(file: TextIO, delimiter: str, source: Source, rows: Iterable[tuple[Record, Result]]) -> None:
    columns = [column for column in source.columns if column[0] not in COLUMNS]
    table = csv.writer(file, delimiter=delimiter)
    table.writerow([*(name for name, _ in columns), *COLUMNS])
    for record, result in rows:
        cells = dict(zip(columns_of(record), record.values, strict=False))
        # Cells beyond the header have no column, and go last so that they are not lost.
        beyond = record.values[len(record.names) :]
        table.writerow([*(_as_cell(cells.get(column)) for column in columns), *_inert(result), *map(_as_cell, beyond)])


def _inert(result: Result) -> Iterator[object]:
    """A spreadsheet would run a model's text that begins like a formula. An apostrophe makes it text."""
    for value in result:
        is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
        yield f"'{value}" if is_formula else value


def _as_cell(value: object) -> str:
    return "" if value is None else _as_json(value) if isinstance(value, Record | list | bool) else str(value)


def _as_json(value: object) -> str:
    """As it was typed: numbers keep their digits, and objects their order and repeated names."""
    if isinstance(value, Record):
        return "{" + ", ".join(f"{_as_json(name)}: {_as_json(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_json, value)) + "]"
    if isinstance(value, Number):
        return str(value) if _JSON_NUMBER.fullmatch(value) else "null"
    return json.dumps(value, ensure_ascii=False, default=str)
