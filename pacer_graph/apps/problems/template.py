"""A question that is built from several columns."""

import re
from collections.abc import Collection

from pacer_graph.apps.problems.cells import BadCell, is_empty, shown, values_at
from pacer_graph.apps.problems.rows import Record, folded
from pacer_graph.errors import InputError

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]+)\}\}")
_SINGLE_BRACES = re.compile(r"(?P<latex>\\[A-Za-z]{2,})?\{(?P<name>[^{}\n]+)\}")


def columns_in(template: str) -> tuple[str, ...]:
    if not (columns := tuple(dict.fromkeys(name.strip() for name in _PLACEHOLDER.findall(template)))):
        raise InputError("--question-template names no column; put each in double braces, as in {{subject}}.")
    return columns


def check_braces(template: str, columns: Collection[str]) -> None:
    """`columns` are the file's, folded. Other names in single braces are only text."""
    for found in _SINGLE_BRACES.finditer(_PLACEHOLDER.sub(" ", template)):
        name = found["name"].strip()
        if not found["latex"] and (folded(name) in columns or folded(name.partition(".")[0]) in columns):
            raise InputError(f"--question-template would send {found[0]} as it is; write {{{{{name}}}}}.")


def filled(template: str, record: Record) -> str:
    """It is filled in one pass, so braces in a cell stay text."""
    texts = {}
    for column in columns_in(template):
        values = values_at(record, column)
        parent = column.rpartition(".")[0]
        if not values and not (parent and any(map(is_empty, values_at(record, parent)))):
            raise BadCell(f"the row has no {column!r}, which --question-template names; give it null if it is empty")
        found = {shown(value, f"the column {column!r}") for value in values} - {""}
        if len(found) > 1:
            raise BadCell(f"two columns are named {column!r}, and they differ; rename one")
        texts[column] = found.pop() if found else ""
    if not any(texts.values()):
        raise BadCell("the question is empty")
    return _PLACEHOLDER.sub(lambda found: texts[found[1].strip()], template).strip()
