"""A question that is built from several columns."""

import re

from pacer_graph.errors import InputError
from pacer_graph.problems.cells import BadCell, shown, values_at
from pacer_graph.problems.rows import Record

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]+)\}\}")


def columns_in(template: str) -> tuple[str, ...]:
    if not (columns := tuple(dict.fromkeys(name.strip() for name in _PLACEHOLDER.findall(template)))):
        raise InputError("--question-template names no column; put each in double braces, as in {{subject}}.")
    return columns


def filled(template: str, record: Record) -> str:
    """It is filled in one pass, so braces in a cell stay text."""
    texts = {}
    for column in columns_in(template):
        found = {shown(value, f"the column {column!r}") for value in values_at(record, column)} - {""}
        if len(found) > 1:
            raise BadCell(f"two columns are named {column!r}, and they differ; rename one")
        texts[column] = found.pop() if found else ""
    if not any(texts.values()):
        raise BadCell("the question is empty")
    return _PLACEHOLDER.sub(lambda found: texts[found[1].strip()], template).strip()
