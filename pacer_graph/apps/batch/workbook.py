"""Writing a table as an Excel workbook (xlsx), a row at a time."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

from pacer_graph.apps.problems.rows import FormattedNumber, Number

MAX_COLUMNS = 16_384
LONGEST_CELL = 32_767

# XML cannot hold these characters, so Excel spells them as _x001B_. Text that looks like that needs it too.
_NEEDS_ESCAPE = re.compile(r"[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_NO_CHARACTER = re.compile("[\ud800-\udfff\ufffe\uffff]")
_EXACT_NUMBER = re.compile(r"-?(?=(?:\.?\d){1,15}(?:e|$))\d+(?:\.\d+)?(?:e[-+]?\d\d?)?", re.IGNORECASE)


def write_workbook(file: IO[bytes], rows: Iterable[Sequence[object]]) -> list[int]:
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
        if any(isinstance(value, str) and len(value) > LONGEST_CELL for value in values):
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
