"""Printing, such that no text of a model or a user acts as markup or as an escape code."""

import contextlib
import re
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str | None, width: int = 60) -> str:
    flat = " ".join(harmless("none" if text is None else text).split())
    return flat if len(flat) <= width else flat[: width - 3] + "..."


def console(*, stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=None if stream.isatty() else 200)


def say(text: str = "", style: str = "") -> None:
    console().print(Text(harmless(text), style), soft_wrap=True)


def note(text: str) -> None:
    """To standard error, which leaves standard output to the result."""
    with contextlib.suppress(OSError, SystemExit):  # rich exits on a closed pipe, which must not end a run
        console(stderr=True).print(Text(harmless(text)), soft_wrap=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(Text(harmless(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(harmless(cell)) for cell in row))
    say()
    console().print(table)
