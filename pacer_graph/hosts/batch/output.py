"""Writing the user's rows back, with the answers in more columns."""

import csv
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from pacer_graph.errors import InputError
from pacer_graph.files import replacing
from pacer_graph.hosts.batch import workbook
from pacer_graph.hosts.batch.journal import SavedAnswers
from pacer_graph.hosts.batch.results import Result, fields_of
from pacer_graph.hosts.batch.source import Source, columns_of
from pacer_graph.problems.rows import Number, Record

COLUMNS = ("pacer_answer", "pacer_confidence", "pacer_tokens", "pacer_error")

_MOST_FIELDS = 200
_OURS = re.compile(r"pacer_(?:confidence|tokens|error|(?:answer|agreement)(?:\..*)?)", re.DOTALL)
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_JSON_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_NOT_ASKED = Result(error="not asked yet: run the command again")


def check_suffix(out: Path) -> None:
    if out.suffix.lower() not in (*_DELIMITERS, ".xlsx", ".jsonl", ".ndjson"):
        raise InputError(f"{out}: the name must end in .csv, .tsv, .xlsx or .jsonl, which says what to write.")


def check_width(out: Path, source: Source) -> None:
    if out.suffix.lower() == ".xlsx" and len(source.columns) + len(COLUMNS) + 2 * _MOST_FIELDS > workbook.MAX_COLUMNS:
        raise InputError(f"{out}: a workbook has no room for {len(source.columns):,} columns; write .csv or .jsonl.")


def write_rows(out: Path, source: Source, journal: SavedAnswers) -> list[str]:
    """Gives back a sentence about each thing that the format had no room for."""
    suffix, notes = out.suffix.lower(), []
    with replacing(out) as file:
        if suffix in (".jsonl", ".ndjson"):
            file.writelines(_json_line(*pair) for pair in _results(source, journal))
            return []
        fields = _field_names(source, journal)
        if len(fields) > _MOST_FIELDS:
            notes.append(f"Only {_MOST_FIELDS} fields of the answers got a column. pacer_answer has them all.")
        fields = sorted(fields[:_MOST_FIELDS])
        if suffix in _DELIMITERS:
            rows = _table(source, journal, fields, _inert)
            csv.writer(file, delimiter=_DELIMITERS[suffix]).writerows(map(_as_text, row) for row in rows)
        elif cut := workbook.write_workbook(file.buffer, _table(source, journal, fields, lambda value: value)):
            notes.append(
                f"Text was cut to a cell's {workbook.LONGEST_CELL:,} characters in {len(cut):,} of the rows, first in "
                f"row {cut[0]}. For all of it, copy {out}.progress to {out.with_suffix('.csv')}.progress and run "
                f"again with --out {out.with_suffix('.csv')}."
            )
    return notes


def _results(source: Source, journal: SavedAnswers) -> Iterator[tuple[Record, Result]]:
    for asked in source:
        result = Result(error=asked.fault) if asked.question is None else journal.get(asked) or _NOT_ASKED
        yield asked.row.record, result._replace(confidence=result.confidence and round(result.confidence, 3))


def _value(result: Result) -> object:
    if result.answer is not None and result.agreement is not None:
        with suppress(ValueError):
            if isinstance(value := json.loads(result.answer), dict | list):
                return value
    return result.answer


def _json_line(record: Record, result: Result) -> str:
    own = ((name, value) for name, value in record.items() if not _OURS.fullmatch(name))
    added = zip(COLUMNS, [_value(result), result.confidence, result.tokens, result.error], strict=True)
    agreement = [("pacer_agreement", result.agreement)] if result.agreement else []
    return _as_json(Record.of([*own, *added, *agreement])) + "\n"


def _field_names(source: Source, journal: SavedAnswers) -> list[str]:
    """With no schema, every row may have fields of its own, so the search ends once there are too many."""
    names: dict[str, object] = {}
    for _, result in _results(source, journal) if journal.may_hold_objects else ():
        names.update(fields_of(_value(result)))
        if len(names) > _MOST_FIELDS:
            break
    return list(names)


def _table(
    source: Source, journal: SavedAnswers, fields: list[str], guard: Callable[[object], object]
) -> Iterator[list[object]]:
    """The header and the rows. Every cell that a model or a server wrote goes through `guard`."""
    columns = [column for column in source.columns if not _OURS.fullmatch(column[0])]
    of_fields = [f"pacer_{part}.{name}" for name in fields for part in ("answer", "agreement")]
    yield [*(name for name, _ in columns), *COLUMNS, *of_fields]
    for record, result in _results(source, journal):
        cells = dict(zip(columns_of(record), record.values, strict=False))
        values, agreement = dict(fields_of(_value(result))), result.agreement or {}
        added = [result.answer, result.confidence, result.tokens, result.error]
        added += [part.get(name) for name in fields for part in (values, agreement)]
        # Cells beyond the header have no column, and go last so that they are not lost.
        row = [*map(cells.get, columns), *map(guard, added), *record.values[len(record.names) :]]
        yield [_as_json(value) if isinstance(value, Record | dict | list) else value for value in row]


def _inert(value: object) -> object:
    """A spreadsheet would run a model's text that begins like a formula. An apostrophe makes it text."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def _as_text(value: object) -> str:
    return "" if value is None else _as_json(value) if isinstance(value, bool) else str(value)


def _as_json(value: object) -> str:
    """As it was typed: numbers keep their digits, and objects their order and repeated names."""
    if isinstance(value, Record):
        return "{" + ", ".join(f"{_as_json(name)}: {_as_json(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_json, value)) + "]"
    if isinstance(value, Number):
        return str(value) if _JSON_NUMBER.fullmatch(value) else "null"
    return json.dumps(value, ensure_ascii=False, default=str)
