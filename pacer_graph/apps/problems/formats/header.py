"""Finding the header of a table, which may have titles and notes above it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pacer_graph.apps.problems.formats.limits import MAX_COLUMNS, check_count
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.rows import BadLine, Names

LINES_BEFORE_HEADER = 50


class Header(NamedTuple):
    line: int
    names: Names
    delimiter: str = ""


def find_header(candidates: Iterable[Header], roles: Sequence[Role]) -> Header:
    """The first line that names the most roles. It must name the first role, the question."""
    best, best_score = Header(1, Names()), (0, 0)
    for header in candidates:
        check_count(len(header.names), MAX_COLUMNS, "columns", header.line)
        header.names.line = header.line
        named = sum(role.best_rank(header.names) is not None for role in roles)
        if named == len(roles):
            return header
        if (score := (named, min(2, sum(bool(name.strip()) for name in header.names)))) > best_score:
            best, best_score = header, score
    if roles[0].best_rank(best.names) is not None:
        return best
    cause = roles[0].missing(best.names)
    if not best_score[0]:
        cause = f"the header row is missing, or has other names than we know: {cause}, or add a header"
    raise BadLine(best.line, cause)


def is_filler(cells: Sequence[object], header: Header) -> bool:
    """Whether a row is blank, a Markdown fence, or the header again, as in files that were joined."""
    if len(cells) == 1 and cells[0] == "```":
        return True
    if len(cells) == len(header.names) and tuple(cells[1:]) == header.names[1:]:
        first = str(cells[0]).lstrip("\ufeff").strip('"')  # each file may have brought its byte-order mark
        return first == header.names[0]
    return not any(cell is not None and str(cell).strip() for cell in cells if cell != "")
