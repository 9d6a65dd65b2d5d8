"""Writing the user's rows back as CSV, TSV, xlsx or JSON Lines, with the answers in more columns."""

import csv
import datetime
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

from pacer_graph.apps.batch.results import fields_of
from pacer_graph.apps.batch.source import Source, columns_of
from pacer_graph.apps.problems.rows import FormattedNumber, Number, Record
from pacer_graph.errors import InputError, PacerError
from pacer_graph.files import replacing
from pacer_graph.stored.progress_files import RowResult, SavedAnswers

COLUMNS = ("pacer_answer", "pacer_confidence", "pacer_tokens", "pacer_error", "pacer_warnings")

_MOST_FIELDS = 200
_OURS = re.compile(r"pacer_(?:confidence|tokens|error|warnings|(?:answer|agreement)(?:\..*)?)", re.DOTALL)
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_JSON_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_NOT_ASKED = RowResult(error="not asked yet: run the command again")


def check_suffix(out: Path) -> None:
    if out.suffix.lower() not in (*_DELIMITERS, ".xlsx", ".jsonl", ".ndjson"):
        raise InputError(f"{out}: the name must end in .csv, .tsv, .xlsx or .jsonl, which says what to write.")


def check_width(out: Path, source: Source) -> None:
    if out.suffix.lower() == ".xlsx" and len(source.columns) + len(COLUMNS) + 2 * _MOST_FIELDS > _WORKBOOK_COLUMNS:
        raise InputError(f"{out}: a workbook has no room for {len(source.columns):,} columns; write .csv or .jsonl.")


def write_rows(out: Path, source: Source, journal: SavedAnswers, answered: int) -> list[str]:
    """Gives back a sentence about a file that was set aside, and each thing that the format had no room for."""
    notes = []
    try:
        if out.is_file() and out.stat().st_size and not journal.has_superseded(_digest(out), source.size, answered):
            notes.append(f"The earlier {out} is kept as {_keep_copy(out)}.")
        notes += _write(out, source, journal)
        if out.is_file():
            journal.note_output(_digest(out), source.size, answered)
    except OSError as error:
        raise PacerError(f"{out}: could not be replaced safely ({error.strerror}); run the command again.") from None
    return notes


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _keep_copy(out: Path) -> Path:
    """An earlier copy may be the only one of the user's own file, so it stays too."""
    names = (out.with_name(f"{out.name}{f'.{number}' * (number > 1)}.bak") for number in count(1))
    shutil.copy2(out, kept := next(name for name in names if not os.path.lexists(name)))
    return kept


def _write(out: Path, source: Source, journal: SavedAnswers) -> list[str]:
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
        elif cut := _write_workbook(file.buffer, _table(source, journal, fields, lambda value: value)):
            notes.append(
                f"Text was cut to a cell's {_LONGEST_CELL:,} characters in {len(cut):,} of the rows, first in "
                f"row {cut[0]}. For all of it, copy {out}.progress to {out.with_suffix('.csv')}.progress and run "
                f"again with --out {out.with_suffix('.csv')}."
            )
    return notes


def _results(source: Source, journal: SavedAnswers) -> Iterator[tuple[Record, RowResult]]:
    for asked in source:
        result = RowResult(error=asked.fault) if asked.question is None else journal.get(asked) or _NOT_ASKED
        result = asked.in_own_terms(result)
        yield asked.row.record, result._replace(confidence=result.confidence and round(result.confidence, 3))


def _value(result: RowResult) -> object:
    if result.answer is not None and result.agreement is not None:
        with suppress(ValueError):
            if isinstance(value := json.loads(result.answer), dict | list):
                return value
    return result.answer


def _warnings(result: RowResult) -> str | None:
    """Those that cast doubt come first, with their messages. The others may be on every row, so their codes do."""
    doubts = [f"{code}: {result.warnings[code]}" for code in result.doubts]
    return " ".join([*doubts, *(code for code in result.warnings if code not in result.doubts)]) or None


def _json_line(record: Record, result: RowResult) -> str:
    own: dict[str, object] = {}
    surplus = [("surplus_cells", list(cells))] if (cells := record.values[len(record.names) :]) and any(cells) else []
    for (name, repeats), value in zip(columns_of(record), record.values, strict=False):
        if not _OURS.fullmatch(name):
            # A reader of JSON keeps only one value of a repeated name.
            spares = (f"{name}_{number}" for number in count(repeats + 1))
            own[next(key for key in spares if key not in own and not record.named(key)) if repeats else name] = value
    values = [_value(result), result.confidence, result.tokens, result.error, _warnings(result)]
    agreement = [("pacer_agreement", result.agreement)] if result.agreement else []
    return _as_json(Record.of([*own.items(), *surplus, *zip(COLUMNS, values, strict=True), *agreement])) + "\n"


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
        added = [result.answer, result.confidence, result.tokens, result.error, _warnings(result)]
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


_WORKBOOK_COLUMNS = 16_384
_LONGEST_CELL = 32_767

# XML cannot hold these characters, so Excel spells them as _x001B_. Text that looks like that needs it too.
_NEEDS_ESCAPE = re.compile(r"[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_NO_CHARACTER = re.compile("[\ud800-\udfff\ufffe\uffff]")
_EXACT_NUMBER = re.compile(r"-?(?=(?:\.?\d){1,15}(?:e|$))\d+(?:\.\d+)?(?:e[-+]?\d\d?)?", re.IGNORECASE)


def _write_workbook(file: IO[bytes], rows: Iterable[Sequence[object]]) -> list[int]:
    """Gives back the numbers of the rows in which a text was too long for its cell, and was cut."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book, cut = openpyxl.Workbook(write_only=True), []
    sheet = book.create_sheet("answers")
    sheet.freeze_panes = "A2"

    def cell(value: object) -> Any:
        if not isinstance(value, str):
            return value
        if isinstance(value, FormattedNumber):
            made = WriteOnlyCell(sheet, value.number)
            made.number_format = value.number_format
        else:
            made = WriteOnlyCell(sheet, value)
            made.data_type = "s"  # and not a formula or an error, whatever it starts with
        return made

    for number, row in enumerate(rows, 1):
        values = list(map(_stored, row))
        if any(isinstance(value, str) and len(value) > _LONGEST_CELL for value in values):
            cut.append(number)
        sheet.append(list(map(cell, values)))
    book.save(file)
    return cut


def _stored(value: object) -> object:
    """A spreadsheet keeps 15 digits and no time zone, so values that need more become text."""
    if isinstance(value, bool | FormattedNumber) or value is None:
        return value
    if isinstance(value, Number | int | float) and _EXACT_NUMBER.fullmatch(str(value)):
        return float(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta) and not getattr(value, "tzinfo", None):
        return value
    text = _NO_CHARACTER.sub("\ufffd", str(value))
    return _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text) or None
