"""Turning a row into a question, once it is known what each column is for."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pacer_graph.problems import cells
from pacer_graph.problems.cells import BadCell
from pacer_graph.problems.gold import final_answer
from pacer_graph.problems.names import Role
from pacer_graph.problems.options import GoldForm, Options, options_from, options_in
from pacer_graph.problems.rows import BadLine, Record, Row, quoted
from pacer_graph.settings import MAX_QUESTION_BYTES

_DECIMAL_COMMA = re.compile(r"[-\u2212]?(?:0,\d+|[\d.'\s]*\d,(?:\d\d?|\d{4,})|\d{1,3}(?:[.'\s]\d{3})+,\d{3})")
_TOTAL = re.compile(r"(?i)(?:grand |sub)?totals?:?|sum:?|summe|gesamt")
_FORMS: dict[GoldForm, str] = {
    "letter": "the letter of an option",
    "text": "the text of an option",
    "from-0": "the position from 0 of an option",
    "from-1": "the position from 1 of an option",
}


class Question(NamedTuple):
    text: str
    gold: str | None
    """None when gold answers were not asked for."""
    has_options: bool


@dataclass(frozen=True)
class Layout:
    """Which columns make up a question and its answer."""

    questions: tuple[str, ...]
    answers: tuple[str, ...] = ()
    contexts: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    """One column that holds them all, or a column for each."""
    only_wrong_options: bool = False
    """Whether the answer is one more option, to be shuffled in among the others."""
    dotted_letters: bool = False
    """Whether the file letters its options A., B. and so on. If not, the A. of "A. Lincoln" is an initial."""
    left_out: tuple[str, ...] = ()
    with_gold: bool = True
    gold_form: GoldForm = "letter"
    gold_in_list: bool = False
    """Whether each answer is a list of one that was exported as text."""
    keeps_gold_text: bool = False
    """Whether an answer that is an option's text stays so, and does not become its letter."""

    def question(self, row: Row) -> Question:
        """Raises `BadLine` for a row that cannot be used, which does not affect other rows."""
        try:
            if row.fault:
                raise BadCell(row.fault)
            text, options = self.stem(row), self.options_of(row)
            text = options.shown_after(text) if options else text
            gold = self._gold(row, text, options) if self.with_gold else None
            if len(text.encode()) > MAX_QUESTION_BYTES:
                raise BadCell("the question is above the limit of 1 MB")
            (gold or "").encode()
        except BadCell as error:
            raise BadLine(row.line, str(error)) from None
        except UnicodeEncodeError:
            raise BadLine(row.line, "half of a Unicode character (a lone surrogate)") from None
        return Question(text, gold, options is not None)

    def describe(self) -> str:
        """One line that says which columns are used, and which are left out."""
        answer = quoted(self.answers)
        answer += f" ({_FORMS[self.gold_form]})" if self.options else ""
        options = quoted(self.options) + " (shuffled)" * self.only_wrong_options
        options += " (A., B. and so on taken for their letters)" * self.dotted_letters
        parts = [
            f"question {quoted(self.questions)}",
            f"context {quoted(self.contexts)}" if self.contexts else "",
            f"options {options}" if self.options else "",
            f"answer {answer}" if self.with_gold or self.only_wrong_options else "",
        ]
        return f"Columns: {'; '.join(filter(None, parts))}. Left out: {quoted(self.left_out)}."

    def stem(self, row: Row) -> str:
        """The question with its story, and without its options."""
        asked = _agreed(row.record, "question", self.questions, cells.question_text)
        parts = [asked]
        for path in reversed(self.contexts):
            for value in cells.values_at(row.record, path):
                story = cells.passage_text(value, f"the context {path!r} (--ignore-column leaves it out)")
                if story and not any(cells.holds(part, story) for part in parts):
                    parts.insert(0, story)
        return "\n\n".join(parts)

    def lacks_context(self, row: Row) -> bool:
        """Whether the file has stories, and this row has none."""
        values = (value for path in self.contexts for value in cells.values_at(row.record, path))
        return bool(self.contexts) and all(map(cells.is_empty, values))

    def options_of(self, row: Row) -> Options | None:
        if (typed := self.typed_options(row)) is None:
            return None
        options = typed.without_letters(even_initials=self.dotted_letters)
        return options.shuffled(self.stem(row)) if self.only_wrong_options else options

    def typed_options(self, row: Row) -> Options | None:
        values = [value for path in self.options for value in cells.values_at(row.record, path) or [None]]
        if not self.only_wrong_options:
            return options_in(values[0]) if len(values) == 1 else options_from(values)
        listed = cells.structured(values[0]) if len(values) == 1 else None
        wrong = [value for value in (listed if isinstance(listed, list) else values) if not cells.is_empty(value)]
        return options_from([self.typed_gold(row), *wrong])

    def typed_gold(self, row: Row) -> str:
        return _agreed(row.record, "answer", self.answers, self._answer_text)

    def _answer_text(self, value: object) -> str:
        value = cells.structured(value) if self.gold_in_list else value
        if isinstance(value, list) and value and value.count(value[0]) == len(value):
            value = value[0]
        return cells.text_of(value, "the answer")

    def _gold(self, row: Row, text: str, options: Options | None) -> str:
        typed = self.typed_gold(row)
        if options is None:
            if _TOTAL.fullmatch(text):
                raise BadCell(f"{text!r} looks like a row of totals and not a question; remove it")
            if row.delimiter == ";" and _DECIMAL_COMMA.fullmatch(typed):
                advice = "use a point, or a space after the comma"
                raise BadCell(f"the answer {typed!r} could be a decimal or a list; {advice}")
            if not (gold := final_answer(typed)):
                raise BadCell("the box in the answer is empty")
            return gold
        readings = options.readings(typed) or options.readings(final_answer(typed))
        # A file may mix letters and texts. Positions mix with nothing, since a number could be either.
        forms: list[GoldForm] = [self.gold_form]
        forms += [] if self.gold_form.startswith("from") else ["letter", "text"]
        if (form := next((form for form in forms if form in readings), None)) is None:
            expected = f"{_FORMS[self.gold_form]}, of which there are {len(options.texts)}"
            raise BadCell(f"the answer {typed[:40]!r} is not {expected}; see --gold-form and --ignore-column")
        return final_answer(typed) if form == "text" and self.keeps_gold_text else readings[form]


def _agreed(record: Record, role: str, paths: Sequence[str], read: Callable[[object], str]) -> str:
    """The one text that these columns hold."""
    found = [(path, value) for path in paths for value in cells.values_at(record, path)]
    if not found:
        raise BadCell(Role(role, (tuple(paths),)).missing(record.names))
    texts = {read(value) for _, value in found} - {""}
    if len(texts) > 1:  # a chat is often the plain question with an instruction added
        plain = {read(value) for _, value in found if not cells.is_chat(value)} - {""}
        texts = plain if len(plain) == 1 and all(cells.holds(text, *plain) for text in texts) else texts
    if len(texts) > 1:
        names = " and ".join(repr(path) for path, _ in found[:4])
        raise BadCell(f"{names} hold different {role}s; keep one, or use --{role}-column")
    if not texts:
        raise BadCell(f"the {role} is empty")
    return texts.pop()
