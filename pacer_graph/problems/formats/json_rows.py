"""JSON and JSON Lines, read through a window so that a long file takes no more memory than a short one."""

import json
import re
from collections.abc import Callable, Iterator, Sequence

from pacer_graph.problems.formats import limits
from pacer_graph.problems.names import CONTEXTS, Role
from pacer_graph.problems.rows import BadLine, Number, Record, Row, folded

_BETWEEN = re.compile(r"[\s,:\ufeff]*")
_NEXT_LINE = re.compile(r"\n(?:[^\S\n]*\n)*+(.?)")
_LIST_OF_OBJECTS = re.compile(r"\[\s*\{")
_LOOK_AHEAD = 1000
_SHARED_TEXTS = {*map(folded, CONTEXTS), "taskprefix"}


def decoder(make_record: Callable[[list[tuple[str, object]]], Record] = Record.of) -> json.JSONDecoder:
    """A decoder that keeps numbers as they were typed."""
    return json.JSONDecoder(object_pairs_hook=make_record, parse_int=Number, parse_float=Number, parse_constant=Number)


class _TooLarge(BadLine):
    pass


class _Window:
    """A place in a text, of which only the part near that place is in memory."""

    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self.text, self.at, self.line = "", 0, 1
        self._objects = self._steps = 0
        self._decoder = decoder(self._counted_record)

    def _counted_record(self, pairs: list[tuple[str, object]]) -> Record:
        self._objects += 1
        if self._objects > limits.MAX_OBJECTS_IN_ROW:
            raise _TooLarge(self.line, f"a row has more than the limit of {limits.MAX_OBJECTS_IN_ROW:,} objects")
        limits.check_count(len(pairs), limits.MAX_COLUMNS, "columns", self.line)
        return Record.of(pairs)

    def widen(self) -> bool:
        """Double what lies ahead. False at the end of the text."""
        parts = [self.text[self.at :]]
        missing = max(len(parts[0]), _LOOK_AHEAD)
        while missing > 0 and (text := next(self._chunks, None)) is not None:
            parts.append(text)
            missing -= len(text)
        if len(parts) > 1:
            self.text, self.at = "".join(parts), 0
        return len(parts) > 1

    def move_to(self, at: int) -> None:
        self.line, self.at = self.line + self.text.count("\n", self.at, at), at

    def next_character(self) -> str:
        """Move to the next value or bracket, and return its first character. It is empty at the end."""
        self._steps += 1  # empty lists give no rows, so the limit on rows has to count them here
        limits.check_count(self._steps, limits.MAX_ROWS, "rows", self.line)
        while True:
            if found := _BETWEEN.match(self.text, self.at):
                self.move_to(found.end())
            if len(self.text) - self.at > _LOOK_AHEAD or not self.widen():
                return self.text[self.at : self.at + 1]

    def peek(self) -> tuple[object, int]:
        """The value that starts here, and where it ends."""
        while True:
            self._objects = 0
            try:
                return self._decoder.raw_decode(self.text, self.at)
            except RecursionError:
                raise BadLine(self.line, "JSON nested too deeply") from None
            except json.JSONDecodeError as error:
                # No token holds a line end, so an error before one is not caused by the edge of the window.
                may_be_cut = self.text.find("\n", error.pos) < 0
                if may_be_cut and len(self.text) - self.at > limits.MAX_ROW_SIZE:
                    raise _TooLarge(self.line, f"{limits.ROW_TOO_LARGE}, or is not valid JSON") from None
                if not (may_be_cut and self.widen()):
                    line = self.line + self.text[self.at : error.pos + 1].rstrip().count("\n")
                    raise BadLine(line, f"not valid JSON ({error.msg.removesuffix(' at')})") from None

    def take(self) -> object:
        value, end = self.peek()
        self.move_to(end)
        return value

    def row(self, value: object, end: int) -> Row:
        line, size = self.line, end - self.at
        self.move_to(end)
        if size > limits.MAX_ROW_SIZE:
            raise BadLine(line, limits.ROW_TOO_LARGE)
        if isinstance(value, Record):
            return Row(line, value, size)
        return Row(line, Record.of([]), size, "not a JSON object")

    def inside(self, closing: str) -> Iterator[None]:
        """Step into a list or an object, and stop at each of its parts, which the caller must take."""
        self.move_to(self.at + 1)
        while (character := self.next_character()) != closing:
            if not character:
                raise BadLine(self.line, f"not valid JSON (the file ends before its closing {closing})")
            yield
        self.move_to(self.at + 1)


def json_rows(chunks: Iterator[str], roles: Sequence[Role]) -> Iterator[Row]:
    """One object a line, a list of objects, or an object that holds one such list."""
    window = _Window(chunks)
    while character := window.next_character():
        if character == "[":
            yield from _listed(window)
            continue
        try:
            value, end = window.peek()
        except _TooLarge as error:
            if character != "{":
                raise
            yield from _wrapped(window, roles, error)
        except BadLine as error:
            yield _broken_line(window, error)
        else:
            yield from _wrapped(window, roles) if _is_wrapper(value, roles) else [window.row(value, end)]


def _listed(window: _Window) -> Iterator[Row]:
    for _ in window.inside("]"):
        yield window.row(*window.peek())


def _is_wrapper(value: object, roles: Sequence[Role]) -> bool:
    if not isinstance(value, Record):
        return False
    lists = (part for part in value.values if isinstance(part, list) and part)
    inner = [part[0] for part in lists if isinstance(part[0], Record)]
    if not inner or _names_a_problem(value.names, roles):
        return False
    # Under a rarer name, such as `instruction`, the list decides: it may be of problems, or of options or messages.
    question = roles[0]
    return question.best_rank(value.names) is None or any(question.best_rank(one.names) is not None for one in inner)


def _names_a_problem(names: Sequence[str], roles: Sequence[Role]) -> bool:
    return any(role.best_rank(names) == 0 for role in roles)


def _wrapped(window: _Window, roles: Sequence[Role], too_large: BadLine | None = None) -> Iterator[Row]:
    """The rows of the list in an object. One that is `too_large` to look at first may turn out to be a row itself."""
    has_list = False
    for _ in window.inside("}"):
        name = str(window.take())
        if too_large and _names_a_problem([name], roles):
            raise too_large
        if window.next_character() != "[" or not _LIST_OF_OBJECTS.match(window.text, window.at):
            line, value = window.line, window.take()
            if folded(name) in _SHARED_TEXTS and isinstance(value, str) and " " in value.strip():
                advice = "put it into each of them, or remove it"
                raise BadLine(line, f"{name!r} stands outside the problems, and looks like part of them; {advice}")
        elif has_list:
            raise BadLine(window.line, "a second list of objects; keep only the list of problems")
        else:
            has_list = True
            yield from _listed(window)
    if too_large and not has_list:
        raise too_large


def _broken_line(window: _Window, error: BadLine) -> Row:
    """Step over a broken line of JSON Lines. In any other JSON, there is no telling where the next row starts."""
    found = _NEXT_LINE.search(window.text, window.at)
    if not (found and found[1]) and len(window.text) - window.at < limits.MAX_ROW_SIZE and window.widen():
        return _broken_line(window, error)
    end = found.start() if found else len(window.text)
    if found and (found[1].isspace() or window.text[window.at : end].strip() == "{"):
        raise error
    return window.row(None, end)._replace(fault=error.cause)
