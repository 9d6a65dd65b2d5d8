"""Turning a row into a question, once it is known what each column is for."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pacer_graph.apps.problems import cells, chats
from pacer_graph.apps.problems.cells import BadCell, filled_at
from pacer_graph.apps.problems.gold import final_answer, structured_answer, without_assertion
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.option_cells import options_from, options_in
from pacer_graph.apps.problems.options import GoldForm, Options, is_letters, with_letters
from pacer_graph.apps.problems.rows import BadLine, Record, Row, folded, quoted
from pacer_graph.apps.problems.template import filled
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
    options: Options | None
    messages: list[chats.Message] | None = None
    """Set for a conversation, of which `text` is then only a readable part."""
    request: Mapping[str, Any] = {}
    structured: bool = False
    """Whether `gold` is the JSON text of an object or of tool calls."""

    @property
    def is_plain(self) -> bool:
        return self.messages is None and not self.request

    def asks_the_same(self, other: "Question") -> bool:
        return (self.text, self.messages, self.request) == (other.text, other.messages, other.request)


@dataclass(frozen=True)
class Layout:
    """Which columns make up a question and its answer."""

    questions: tuple[str, ...]
    answers: tuple[str, ...] = ()
    contexts: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    """What an instruction is to be applied to. It is shown after the instruction."""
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
    named_contexts: tuple[str, ...] = ()
    """Those of `contexts` that are shown with their column's name."""
    letters_numbered_options: bool = False
    """Whether a question that lists its own options as (1), (2) and so on gets letters in their place."""
    has_chats: bool = False
    has_conversations: bool = False
    """Whether the first rows show a file of conversations or tool calls. Its plainest rows are then such, too."""
    template: str | None = None
    """If there is one, `questions` are the columns that it names."""
    spare_chats: tuple[str, ...] = ()
    """Where the rows that have no question keep their conversation."""
    system: tuple[str, ...] = ()
    """The column of the system message, if it stands apart."""
    history: tuple[str, ...] = ()
    """The column of the turns that came before a plain question."""
    request: tuple[str, ...] = ()
    """The columns of a row's own tools, response format and the like."""
    unseen: tuple[str, ...] = ()
    """Those of `system` and `request` that the first rows have no use for. A later row still may."""
    has_calls: bool = False
    """Whether the gold answers are tool calls, so that an empty list means no call."""
    is_json: bool | None = None
    """Whether the user's answer format is that of objects. None if none was given."""

    @property
    def holds_requests(self) -> bool:
        """Whether it is OpenAI's batch file, whose messages were written to be sent as they are."""
        return folded(self.questions[0]) == "body.messages"

    @property
    def parts(self) -> tuple[str, ...]:
        """The columns that are sent beside the question."""
        return (*self.seen(self.system), *self.history, *self.contexts, *self.inputs, *self.options)

    @property
    def parent(self) -> str:
        """The object that the question lies in, if any. Its other fields count as columns."""
        return "" if self.template else self.questions[0].rpartition(".")[0]

    def seen(self, paths: Sequence[str]) -> list[str]:
        return [path for path in paths if path not in self.unseen]

    def question(self, row: Row) -> Question:
        """Raises `BadLine` for a row that cannot be used, which does not affect other rows."""
        try:
            if row.fault:
                raise BadCell(row.fault)
            text, options, request = self.stem(row), self.options_of(row), self._request(row)
            text = options.shown_after(text) if options else text
            if self.letters_numbered_options and not options and self._may_number_its_options(row):
                text, options = with_letters(text) or (text, None)
            if len(text.encode()) > MAX_QUESTION_BYTES:
                raise BadCell("the question is above the limit of 1 MB")
            messages = self._messages(row, text, request)
            whole = self._structured_gold(row, request) if self.with_gold and options is None else None
            gold = whole or (self._gold(row, text, options) if self.with_gold else None)
            json.dumps([gold, messages, request], ensure_ascii=False).encode()
        except BadCell as error:
            raise BadLine(row.line, str(error)) from None
        except UnicodeEncodeError:
            raise BadLine(row.line, "half of a Unicode character (a lone surrogate)") from None
        except RecursionError:
            raise BadLine(row.line, "JSON nested too deeply") from None
        return Question(text, gold, options, messages, request, whole is not None)

    def describe(self) -> str:
        """One line that says which columns are used, and which are left out."""
        answer = quoted(self.answers) if self.answers else "the last reply"
        answer += f" ({_FORMS[self.gold_form]})" if self.options else ""
        options = quoted(self.options) + " (shuffled)" * self.only_wrong_options
        options += " (A., B. and so on taken for their letters)" * self.dotted_letters
        system, request = self.seen(self.system), self.seen(self.request)
        parts = [
            f"question {quoted([*system, *self.history, *self.questions, *self.inputs, *self.spare_chats])}",
            f"request {quoted(request)}" if request else "",
            f"context {quoted(self.contexts)}" if self.contexts else "",
            f"options {options}" if self.options else "",
            f"answer {answer}" if self.with_gold or self.only_wrong_options else "",
        ]
        return f"Columns: {'; '.join(filter(None, parts))}. Left out: {quoted(self.left_out)}."

    def stem(self, row: Row) -> str:
        """The question with its story, and without its options."""
        cells.check_no_errors(row.record, [*self.questions, *self.inputs, *self.contexts])
        if self.template:
            parts = [filled(self.template, row.record)]
        else:
            for value in filled_at(row.record, *self._asked_in(row)) if self.has_chats else ():
                cells.check_readable(value, "the chat")
            parts = [_agreed(row.record, "question", self._asked_in(row), chats.question_text)]
        parts += [cells.shown(value, "the input") for value in filled_at(row.record, *self.inputs)]
        for path in reversed(self.contexts):
            for value in cells.values_at(row.record, path):
                if path in self.named_contexts:
                    if text := cells.shown(value, f"the context {path!r}"):
                        parts.insert(0, f"{path}: {text}")
                    continue
                story = cells.passage_text(value, f"the context {path!r} (--ignore-column leaves it out)")
                if story and not any(cells.holds(part, story) for part in parts):
                    parts.insert(0, story)
        return "\n\n".join(parts)

    def _may_number_its_options(self, row: Row) -> bool:
        """Beside a gold letter, (1) and (2) are statements and not options."""
        return self._chat(row) is None and (not self.with_gold or self.typed_gold(row).isdigit())

    def _asked_in(self, row: Row) -> tuple[str, ...]:
        return self.spare_chats if self.spare_chats and not filled_at(row.record, *self.questions) else self.questions

    def _chat(self, row: Row) -> object:
        """The chat that a row asks with. One beside a plain question only repeats it."""
        values = [] if self.template else filled_at(row.record, *self._asked_in(row))
        return values[0] if values and all(map(chats.is_chat, values)) else None

    def _messages(self, row: Row, text: str, request: Mapping[str, Any]) -> list[chats.Message] | None:
        chat, system = self._chat(row), filled_at(row.record, *self.system)
        if chat is None:
            history = [value for value in filled_at(row.record, *self.history) if cells.structured(value) != []]
            if history and not chats.is_chat(history[0]):
                raise BadCell(f"{quoted(self.history)} is not a list of messages that each have a role and a content")
            # Beside a plain question, a column `system` may be a tag, so only the first rows can show what it is.
            system = filled_at(row.record, *self.seen(self.system))
            if not (history or system):
                return None
            chat = chats.continued(history[0] if history else None, text)
        elif not (request or system or self.holds_requests or chats.has_history(chat)):
            if not self.has_conversations or text != chats.question_text(chat):
                return None
        elif text != chats.question_text(chat):
            added = quoted([*self.contexts, *self.inputs, *self.options])
            raise BadCell(f"{added} cannot be added to a conversation; put it into a message, or use --ignore-column")
        messages = chats.messages_in(chat)
        if system and messages[0]["role"] not in ("system", "developer"):
            messages.insert(0, {"role": "system", "content": cells.text_of(system[0], "the system message")})
        return messages

    def _request(self, row: Row) -> dict[str, Any]:
        given = {
            folded(path.rpartition(".")[2]): value for path in self.request for value in filled_at(row.record, path)
        }
        request: dict[str, Any] = {}
        if tools := next(filter(chats.are_tools, map(given.get, ["tools", "functions"])), None):
            request["tools"] = chats.tools_in(tools)
            if "toolchoice" in given:
                request["tool_choice"] = cells.plain(cells.structured(given["toolchoice"]))
            if "paralleltoolcalls" in given:
                request["parallel_tool_calls"] = str(given["paralleltoolcalls"]).lower() in ("true", "1")
        if response_format := chats.response_format_in(given.get("responseformat")):
            request["response_format"] = response_format
        return request

    def _structured_gold(self, row: Row, request: Mapping[str, Any]) -> str | None:
        may_call = self.has_calls or ("tools" in request and request.get("tool_choice") != "none")
        is_json = "response_format" in request or self.is_json
        values = cells.values_at(row.record, *self.answers)
        values = [value for value in values if value == [] or not cells.is_empty(value)]
        values = [without_assertion(value) if isinstance(value, str) else value for value in values]
        golds = {
            structured_answer(value, may_call=may_call, is_json=is_json)
            for value in (values if self.answers else [self._chat(row)])
        }
        if len(golds) > 1:
            raise BadCell(f"{quoted(self.answers)} hold different answers; keep one, or use --answer-column")
        gold = next(iter(golds), None)
        if gold and gold.startswith("{") and self.answers and folded(self.answers[0]) == "answers" and not is_json:
            raise BadCell("'answers' is an object; name its part, as in --answer-column answers.text.0")
        return gold

    def lacks_context(self, row: Row) -> bool:
        """Whether the file has stories, and this row has none."""
        return bool(self.contexts) and not filled_at(row.record, *self.contexts)

    def options_of(self, row: Row) -> Options | None:
        if (typed := self.typed_options(row)) is None:
            return None
        options = typed.without_letters(even_initials=self.dotted_letters)
        if self.only_wrong_options:
            return options.shuffled(self.stem(row))
        return options.named_by(self.options) if len(self.options) > 1 else options

    def typed_options(self, row: Row) -> Options | None:
        values = [value for path in self.options for value in cells.values_at(row.record, path) or [None]]
        if not self.only_wrong_options:
            return options_in(values[0]) if len(values) == 1 else options_from(values)
        listed = cells.structured(values[0]) if len(values) == 1 else None
        wrong = [value for value in (listed if isinstance(listed, list) else values) if not cells.is_empty(value)]
        return options_from([self.typed_gold(row), *wrong])

    def typed_gold(self, row: Row) -> str:
        if self.answers:
            typed = _agreed(row.record, "answer", self.answers, self._answer_text)
            return without_assertion(typed, may_assert=self.answers[0].startswith("__"))
        if not (reply := chats.reply_in(self._chat(row))) or not reply[0]:
            raise BadCell("no reply ends the chat, and there is no answer column; name it with --answer-column")
        return reply[0]

    def _answer_text(self, value: object) -> str:
        if reply := chats.reply_in(cells.structured(value)):
            return reply[0]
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
        # A file may mix letters with texts or with positions, but not those two, since a number could be either.
        forms: list[GoldForm] = [self.gold_form]
        forms += [] if self.gold_form.startswith("from") else ["letter", "text"]
        forms += ["letter"] if is_letters(typed) else []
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
        plain = {read(value) for _, value in found if not chats.is_chat(value)} - {""}
        texts = plain if len(plain) == 1 and all(cells.holds(text, *plain) for text in texts) else texts
    if len(texts) > 1:
        names = " and ".join(repr(path) for path, _ in found[:4])
        raise BadCell(f"{names} hold different {role}s; keep one, or use --{role}-column")
    if not texts:
        raise BadCell(f"the {role} is empty")
    return texts.pop()
