"""Opening a file of questions, and refusing one whose layout would leave out a part of the question."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.apps.problems.chats import is_chat
from pacer_graph.apps.problems.formats import read_rows
from pacer_graph.apps.problems.gold import word_count
from pacer_graph.apps.problems.guessing import guess_layout
from pacer_graph.apps.problems.layout import Hints, Layout
from pacer_graph.apps.problems.options import is_letters, shows_options
from pacer_graph.apps.problems.questions import RowQuestion, lacks_context, question_in
from pacer_graph.apps.problems.rows import (
    SPREADSHEET_ERROR,
    BadLine,
    Record,
    Row,
    UnsavedFormula,
    folded,
    holds,
    is_empty,
    plain,
    quoted,
    structured,
    values_at,
)
from pacer_graph.apps.problems.tables import MAX_ROW_SIZE
from pacer_graph.errors import InputError

_SURVEYED_ROWS = 1000


class QuestionFile(NamedTuple):
    layout: Layout
    """`question_in(layout, row)` makes a question of each row."""
    rows: Iterator[Row]
    surveyed: int
    """How many of the first rows the layout was chosen from."""


class GoldProblem(NamedTuple):
    question: str
    answer: str
    line: int
    messages: list[dict[str, Any]] | None = None
    """A conversation in OpenAI's chat form. `question` is then a readable part of it, which others may share."""
    request: Mapping[str, Any] = {}
    """The row's own `tools`, `tool_choice`, `parallel_tool_calls` and `response_format`."""
    structured: bool = False
    """Whether `answer` is the JSON text of an object, or of a list of `{"name", "arguments"}`."""
    row: Mapping[str, Any] = {}
    """The whole row, for the user's grader."""
    is_logged: bool = False


class Problems(NamedTuple):
    problems: list[GoldProblem]
    layout: Layout
    lines_without_context: list[int]


@contextmanager
def open_questions(path: Path, hints: Hints, *, with_gold: bool) -> Iterator[QuestionFile]:
    """Choose a layout from the first rows, and then give all rows one at a time.

    A `BadLine` that the caller does not catch leaves as an `InputError` that names the file.
    """
    try:
        with closing(read_rows(path, hints.roles, hints.encoding)) as rows:
            first_rows = list(_first_rows(rows))
            if not first_rows:
                raise BadLine(1, "no problems in the file")
            if not (sound := [row for row in first_rows if not row.fault]):
                raise BadLine(first_rows[0].line, str(first_rows[0].fault))
            layout = guess_layout([*sound, *_rows_with_named_columns(path, hints, sound)], hints, with_gold=with_gold)
            _check_left_out(layout, sound, hints)
            later = _with_late_faults(rows, sound, layout, hints)
            yield QuestionFile(layout, chain(first_rows, later), len(first_rows))
    except BadLine as error:
        raise InputError(f"{path}, {error}.") from None


def read_problems(path: Path, hints: Hints, limit: int | None = None) -> Problems:
    """The problems of an evaluation. Any bad row stops it, since a score would not show that the row is missing."""
    with open_questions(path, hints, with_gold=True) as (layout, rows, surveyed):
        problems, lines_without_context = [], []
        for row in islice(rows, limit and max(limit, surveyed)):
            problems.append(_problem(layout, row))
            if lacks_context(layout, row) and len(problems) <= (limit or len(problems)):
                lines_without_context.append(row.line)
    return Problems(problems[:limit], layout, lines_without_context)


def _problem(layout: Layout, row: Row) -> GoldProblem:
    asked = question_in(layout, row)
    try:
        whole = plain(row.record)
    except RecursionError:
        raise BadLine(row.line, "JSON nested too deeply") from None
    return GoldProblem(asked.text, str(asked.gold), row.line, asked.messages, asked.request, asked.structured, whole)


def _rows_with_named_columns(path: Path, hints: Hints, first_rows: Sequence[Row]) -> Iterator[Row]:
    """For each column that the user has named and the first rows lack, the first row that has it."""
    for name in (*hints.context_columns, *hints.options_columns):
        if not any(values_at(row.record, name) for row in first_rows):
            with closing(read_rows(path, hints.roles, hints.encoding)) as rows:
                yield from islice((row for row in rows if not row.fault and values_at(row.record, name)), 1)


def _first_rows(rows: Iterator[Row]) -> Iterator[Row]:
    size = 0
    for row in islice(rows, _SURVEYED_ROWS):
        yield row
        if (size := size + row.size) > MAX_ROW_SIZE:
            return


_SAMPLES = 20
# These match a name in small letters, with one space between its words and no number at its end.
_MEDIA = re.compile(r"(?:.* )?(?:image|img|figure|diagram|picture|audio|video)s?(?: (?:path|url|file))?")
_OPTIONS = re.compile(
    r"(?:.* )?(?:option|choice|candidate|distractor|alternative)s?(?: (?:list|text|[a-j]))?|target scores|mc targets"
)
_STORY = re.compile(
    r"(?:.* )?(?:context|passage|story|stories|body|paragraph|para|article|premise|hypothesis|table|document|dialogue"
    r"|scenario|background|preamble|setup|stem|excerpt)s?(?: (?:text|md|html))?"
    r"|(?:(?:pre|post|question|problem) )?(?:text|input|instruction|intro|statement|sentence|code)s?"
    r"|(?:question|problem) description|starter code"
    r"|(?:(?:known|given) )?(?:facts|clues|givens|rules|constraints|conditions|assumptions)"
    r"|(?:chat|conversation|message) history"
)
_HEADINGS = ("subject", "title", "headline")
_NEVER_ASKED = re.compile(
    r"solution|expla|rationale|reason|answer|response|output|generat|predict|thought|\bcot\b|step|proof|hint|note"
    r"|comment|remark|source|title|url|tag|topic|categor|subject|skill|keyword|equation|formula|licen[cs]e|author"
)
_BOOKKEEPING = re.compile(r"(?:.* )?(?:[a-z]{0,2}id|idx|index|key|name|level|type|split|date)")
_TAG = re.compile(r"[\w./:-]*", re.ASCII)
_NOTHING = re.compile(r"(?i)\s*(?:true|false|yes|no|none|null|nan|n/a|-|\[\]|\{\}|-?[\d.]+)\s*")


class _Sample(NamedTuple):
    line: int
    value: object
    question: RowQuestion


def _check_left_out(layout: Layout, rows: Sequence[Row], hints: Hints) -> None:
    """Raise `BadLine` if a column that was left out looks like part of the question."""
    if layout.template:  # it says what the question is made of
        return
    skipped = set(map(folded, hints.ignored_columns))
    # A column `question` says that it is the whole of it. A ticket's `text` does not.
    is_partial = not hints.question_column and folded(layout.questions[0]) == "text"
    for path, samples in _samples(layout, rows).items():
        if folded(path) not in skipped and (found := _resemblance(path, samples, is_partial)):
            line, resemblance = found
            column = repr(path[:40])
            advice = f"or leave it out with --ignore-column {column}"
            raise BadLine(line, f"the column {column} looks like {resemblance}, {advice}")


def _resemblance(path: str, samples: Sequence[_Sample], is_partial: bool) -> tuple[int, str] | None:
    """The line on which a column looks like part of the question, and what to say about it."""
    name = " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", path.rpartition(".")[2]).lower()))
    if name.startswith(("solution", "explanation", "correct", "gold")):
        return None
    if _MEDIA.fullmatch(name):
        return samples[0].line, "a picture or a recording for the question, and only text is sent; remove such rows"
    is_named = bool(_STORY.fullmatch(name)) or (is_partial and name in _HEADINGS)
    is_named |= name == "history" and isinstance(structured(samples[0].value), list)
    if _NEVER_ASKED.search(name) and not (is_named or _OPTIONS.fullmatch(name) or name == "answers"):
        return None
    if found := [sample for sample in samples if _are_options(name, sample.value, sample.question)]:
        return found[0].line, "the question's options; name them with --options-column"
    is_story = _is_unseen_text if is_named else _has_the_numbers
    found = [sample for sample in samples if is_story(sample.value, sample.question)]
    if not found and not _BOOKKEEPING.fullmatch(name) and _decides_the_answer(samples):
        found = list(samples)
    if len(found) > (0 if is_named else len(samples) / 2):
        return found[0].line, f"part of the question; add it with --context-column {path[:40]!r}"
    return None


def _samples(layout: Layout, rows: Sequence[Row]) -> dict[str, list[_Sample]]:
    """A few values of each column that was left out, with their lines and questions."""
    samples: dict[str, list[_Sample]] = {path: [] for path in layout.left_out}
    nested = [path for path in layout.left_out if "." in path]
    for row in rows if samples else ():
        with suppress(BadLine):  # it is reported when the row is read
            question = question_in(layout, row)
            inner = [(path, value) for path in nested[:_SAMPLES] for value in values_at(row.record, path)]
            for path, value in (*row.record.items(), *inner):
                found = samples.get(path.strip())
                if found is not None and len(found) < _SAMPLES and not _says_nothing(value):
                    found.append(_Sample(row.line, value, question))
    return {path: found for path, found in samples.items() if found}


def _says_nothing(value: object) -> bool:
    if isinstance(value, str) and (_NOTHING.fullmatch(value) or SPREADSHEET_ERROR.fullmatch(value)):
        return True
    return is_empty(value) or isinstance(value, bool | UnsavedFormula)


def _texts(value: object, depth: int = 4) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif depth and isinstance(value, list | Record):
        for part in (value.values if isinstance(value, Record) else value)[:_SAMPLES]:
            yield from _texts(part, depth - 1)


def _are_options(name: str, value: object, question: RowQuestion) -> bool:
    if question.options or shows_options(question.text):
        return False
    if _OPTIONS.fullmatch(name):
        return True
    value = structured(value)
    if not isinstance(value, list) or len(value) < 2 or is_chat(value) or question.gold is None:
        return False
    is_position = name == "answers" and question.gold.isdigit() and question.gold not in value
    return is_position or is_letters(question.gold)


def _is_unseen_text(value: object, question: RowQuestion) -> bool:
    texts = [text for text in _texts(value) if not isinstance(value, str) or not _TAG.fullmatch(text)]
    # A text that holds the question is the same problem written out, often with its solution.
    return any(not holds(question.text, text) and not holds(text, question.text) for text in texts)


def _decides_the_answer(samples: Sequence[_Sample]) -> bool:
    """Whether most rows ask what another row asks, and have another answer and another value in this column."""

    def has_a_twin(one: _Sample) -> bool:
        twins = (other for other in samples if other.question.asks_the_same(one.question))
        return any(other.question.gold != one.question.gold and other.value != one.value for other in twins)

    return sum(map(has_a_twin, samples)) > len(samples) / 2


def _has_the_numbers(value: object, question: RowQuestion) -> bool:
    """Whether the answer is a number, and the numbers to work it out from are in this cell and not the question."""
    listed = structured(value)
    is_list = isinstance(listed, list) and not is_chat(listed)
    value = " ".join(_texts(listed)) if is_list else value
    if not isinstance(value, str) or not re.fullmatch(r"-?[\d.,/]+", question.gold or ""):
        return False
    numbers = set(re.findall(r"\d+(?:\.\d+)?", value))
    if not numbers or re.search(r"\d", question.text) or (question.gold or "").removesuffix(".0") in numbers:
        return False
    return (is_list or word_count(value) >= 3) and " " in value and _is_unseen_text(value, question)


_MOST_LOOKS = 200
"""A column that has been harmless in this many rows is not looked at again."""
_BLANK = re.compile(r"(?i)none|null|nan|n/a|-|\[\]|\{\}")


def _with_late_faults(rows: Iterable[Row], surveyed: Sequence[Row], layout: Layout, hints: Hints) -> Iterator[Row]:
    """Each of `rows`, with a fault if it fills a column that the first rows left empty, and so would lose a part."""
    known = {path for row in surveyed for path in _filled_in(row.record, layout.parent)}
    used = set(map(folded, [*layout.parts, *layout.system, *layout.request, *layout.questions, *hints.ignored_columns]))
    looks: Counter[str] = Counter()
    for row in rows:
        late = [path for path in _filled_in(row.record, layout.parent, known) if folded(path) not in used]
        if late and not row.fault:
            if fault := _late_fault(row, late, surveyed, layout, hints):
                row = row._replace(fault=fault)
            else:
                looks.update(late)
                known.update(path for path in late if looks[path] >= _MOST_LOOKS)
        yield row


def _filled_in(record: Record, parent: str, skipped: Container[str] = ()) -> Iterator[str]:
    inner = map(structured, values_at(record, parent)) if parent else ()
    for prefix, part in [("", record), *((f"{parent}.", part) for part in inner if isinstance(part, Record))]:
        for name, value in part.items():
            if prefix + name not in skipped and not _is_blank(value):
                yield (prefix + name).strip()


def _is_blank(value: object) -> bool:
    return is_empty(value) or (isinstance(value, str) and bool(_BLANK.fullmatch(value)))


def _late_fault(row: Row, late: Sequence[str], surveyed: Sequence[Row], layout: Layout, hints: Hints) -> str | None:
    """The row is judged as it would have been among the first."""
    with suppress(BadLine):  # it is reported when the row is read
        own = guess_layout([*surveyed[:2], row], hints, with_gold=False)
        if parts := [path for path in own.parts if folded(path) in map(folded, late)]:
            flag = "--options-column" if parts[0] in own.options else "--context-column"
            advice = f"move such a row to the top, name the column with {flag}, or leave it out with --ignore-column"
            return f"{quoted(parts)} would be dropped, since the first {len(surveyed):,} rows have none; {advice}"
    try:
        _check_left_out(replace(layout, left_out=tuple(late), with_gold=False), [row], hints)
    except BadLine as error:
        return error.cause
    return None
