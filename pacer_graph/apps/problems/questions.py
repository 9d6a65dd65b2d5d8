"""Turning a row into a question, as its file's layout says."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from pacer_graph.apps.problems import chats
from pacer_graph.apps.problems.gold import enveloped_part, final_answer, structured_answer, without_assertion
from pacer_graph.apps.problems.layout import GOLD_FORMS, PLACEHOLDER, TOOL_LISTS, Layout, Role, columns_in
from pacer_graph.apps.problems.messages import NOT_A_CALL, Message, text_in, turns_in
from pacer_graph.apps.problems.options import GoldForm, Options, is_letters, options_from, options_in, with_letters
from pacer_graph.apps.problems.rows import (
    BadCell,
    BadLine,
    Record,
    Row,
    check_no_errors,
    check_readable,
    filled_at,
    folded,
    holds,
    is_empty,
    passage_text,
    plain,
    quoted,
    shown,
    structured,
    text_of,
    values_at,
)
from pacer_graph.apps.problems.tools import Tool, are_tools, response_format_in, tools_in
from pacer_graph.settings import MAX_QUESTION_BYTES

CALLS_WITHOUT_TOOLS = "it has tool calls, but no tools to call; give them in a JSON file with --tools"

_DECIMAL_COMMA = re.compile(r"[-\u2212]?(?:0,\d+|[\d.'\s]*\d,(?:\d\d?|\d{4,})|\d{1,3}(?:[.'\s]\d{3})+,\d{3})")
_TOTAL = re.compile(r"(?i)(?:grand |sub)?totals?:?|sum:?|summe|gesamt")


class RowQuestion(NamedTuple):
    text: str
    gold: str | None
    """None when gold answers were not asked for."""
    options: Options | None
    messages: list[Message] | None = None
    """Set for a conversation, of which `text` is then only a readable part."""
    request: Mapping[str, Any] = {}
    structured: bool = False
    """Whether `gold` is the JSON text of an object or of tool calls."""

    @property
    def is_plain(self) -> bool:
        return self.messages is None and not self.request

    def asks_the_same(self, other: "RowQuestion") -> bool:
        return (self.text, self.messages, self.request) == (other.text, other.messages, other.request)


def question_in(layout: Layout, row: Row) -> RowQuestion:
    """The question that a row asks. One that cannot be used raises `BadLine`, which does not affect other rows."""
    with faults_at(row.line):
        if row.fault:
            raise BadCell(row.fault)
        text, options, request = _stem(layout, row), options_of(layout, row), _request(layout, row)
        text = options.shown_after(text) if options else text
        if layout.letters_numbered_options and not options and _may_number_its_options(layout, row):
            text, options = with_letters(text) or (text, None)
        if len(text.encode()) > MAX_QUESTION_BYTES:
            raise BadCell("the question is above the limit of 1 MB")
        messages = _messages(layout, row, text, request)
        whole = _structured_gold(layout, row, request) if layout.with_gold and options is None else None
        gold = whole or (_gold(layout, row, text, options) if layout.with_gold else None)
        json.dumps([gold, messages, request], ensure_ascii=False).encode()
    return RowQuestion(text, gold, options, messages, request, whole is not None)


@contextmanager
def faults_at(line: int) -> Iterator[None]:
    """Turn whatever is wrong with a row's cells into a `BadLine`."""
    try:
        yield
    except BadCell as error:
        raise BadLine(line, str(error)) from None
    except UnicodeEncodeError:
        raise BadLine(line, "half of a Unicode character (a lone surrogate)") from None
    except RecursionError:
        raise BadLine(line, "JSON nested too deeply") from None


def _stem(layout: Layout, row: Row) -> str:
    """The question with its story, and without its options."""
    check_no_errors(row.record, [*layout.questions, *layout.inputs, *layout.contexts])
    if layout.template:
        parts = [_filled_template(layout.template, row.record)]
    else:
        for value in filled_at(row.record, *_asked_in(layout, row)) if layout.has_chats else ():
            check_readable(value, "the chat")
        parts = [_agreed(row.record, "question", _asked_in(layout, row), chats.question_text)]
    parts += [shown(value, "the input") for value in filled_at(row.record, *layout.inputs)]
    for path in reversed(layout.contexts):
        for value in values_at(row.record, path):
            if path in layout.named_contexts:
                if text := shown(value, f"the context {path!r}"):
                    parts.insert(0, f"{path}: {text}")
                continue
            story = passage_text(value, f"the context {path!r} (--ignore-column leaves it out)")
            if story and not any(holds(part, story) for part in parts):
                parts.insert(0, story)
    return "\n\n".join(parts)


def _may_number_its_options(layout: Layout, row: Row) -> bool:
    """Beside a gold letter, (1) and (2) are statements and not options."""
    return chat_in(layout, row) is None and (not layout.with_gold or typed_gold(layout, row).isdigit())


def _asked_in(layout: Layout, row: Row) -> tuple[str, ...]:
    return (
        layout.spare_chats if layout.spare_chats and not filled_at(row.record, *layout.questions) else layout.questions
    )


def chat_in(layout: Layout, row: Row) -> object:
    """The chat that a row asks with. One beside a plain question only repeats it."""
    values = [] if layout.template else filled_at(row.record, *_asked_in(layout, row))
    return values[0] if values and all(map(chats.is_chat, values)) else None


def _messages(layout: Layout, row: Row, text: str, request: Mapping[str, Any]) -> list[Message] | None:
    chat, system = chat_in(layout, row), filled_at(row.record, *layout.system)
    instructions, turns = filled_at(row.record, *layout.instructions), turns_in(chat)
    if chat is None:
        history = [value for value in filled_at(row.record, *layout.history) if structured(value) != []]
        if history and not chats.is_chat(history[0]):
            raise BadCell(f"{quoted(layout.history)} is not a list of messages that each have a role and a content")
        # Beside a plain question, a column `system` may be a tag, so only the first rows can show what it is.
        system = filled_at(row.record, *layout.seen(layout.system))
        if not (history or system or instructions):
            return None
        turns = chats.continued(history[0] if history else None, text)
    elif not (request or system or instructions or layout.holds_requests or chats.has_history(chat)):
        if not layout.has_conversations or text != chats.question_text(chat):
            return None
    elif text != chats.question_text(chat):
        added = quoted([*layout.contexts, *layout.inputs, *layout.options])
        raise BadCell(f"{added} cannot be added to a conversation; put it into a message, or use --ignore-column")
    messages = chats.messages_in(turns)
    if system and messages[0]["role"] not in ("system", "developer"):
        messages.insert(0, _system_message(system[0]))
    if instructions and text_in(added_first := _system_message(instructions[0])) != text_in(messages[0]):
        messages.insert(0, added_first)
    return messages


def _system_message(value: object) -> Message:
    """Anthropic and OpenTelemetry give it in parts, which a table holds as JSON."""
    parts = structured(value)
    is_parts = isinstance(parts, list) and all(isinstance(one, Record) and one.first("type") == "text" for one in parts)
    content = parts if is_parts and parts else value
    return {"role": "system", "content": chats.joined_text(content, "the system message")}


def _request(layout: Layout, row: Row) -> dict[str, Any]:
    given = {folded(path.rpartition(".")[2]): value for path in layout.request for value in filled_at(row.record, path)}
    request: dict[str, Any] = {}
    if tools := layout.tools or _own_tools(layout, given):
        request["tools"] = tools
        if "toolchoice" in given:
            request["tool_choice"] = plain(structured(given["toolchoice"]))
        if "paralleltoolcalls" in given:
            request["parallel_tool_calls"] = str(given["paralleltoolcalls"]).lower() in ("true", "1")
    if response_format := response_format_in(given.get("responseformat")):
        request["response_format"] = response_format
    return request


def _own_tools(layout: Layout, given: Mapping[str, object]) -> list[Tool]:
    listed = next(filter(are_tools, map(given.get, TOOL_LISTS)), None)
    try:
        return tools_in(listed) if listed else []
    except BadCell as error:
        remedy = "give the tools with --tools" if layout.with_gold or layout.is_log else "use --ignore-column"
        raise BadCell(f"{error}; mend it, or {remedy}") from None


def _structured_gold(layout: Layout, row: Row, request: Mapping[str, Any]) -> str | None:
    may_call = layout.has_calls or ("tools" in request and request.get("tool_choice") != "none")
    is_json = None if layout.answer_format in (None, "auto") else layout.answer_format == "json"
    is_json = "response_format" in request or is_json
    values = values_at(row.record, *layout.answers)
    values = [value for value in values if value == [] or not is_empty(value)]
    values = [without_assertion(value) if isinstance(value, str) else value for value in values]
    golds = {
        structured_answer(value, may_call=may_call, is_json=is_json)
        for value in (values if layout.answers else [chat_in(layout, row)])
    }
    if len(golds) > 1:
        raise BadCell(f"{quoted(layout.answers)} hold different answers; keep one, or use --answer-column")
    gold = next(iter(golds), None)
    if "tools" in request and may_call and not is_json and not (gold or "").startswith("["):
        _check_are_no_calls(values, request["tools"])
    if gold and not is_json:
        _check_is_an_answer(layout, structured(gold), has_tools="tools" in request or layout.sends_tools)
    return gold


def _check_are_no_calls(values: Sequence[object], tools: Sequence[Tool]) -> None:
    """Raise if an answer is calls in a form that we do not know. It would pass for a reply that makes none."""
    names = "|".join(re.escape(tool["function"]["name"]) for tool in tools)
    for value in values:
        text = value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False)
        if re.match(rf"""[\s"\[]*(?:\{{(?:[^:]*:)?[\s\\"']+(?:{names})[\\"']|(?:{names})\()""", text):
            raise BadCell(f"the answer looks like a call, but {NOT_A_CALL}")


def _check_is_an_answer(layout: Layout, gold: object, *, has_tools: bool) -> None:
    """Raise if no reply could match a list or an object, since nothing asks the model for it."""
    if not has_tools and gold and any(map(chats.is_call, gold if isinstance(gold, list) else [gold])):
        raise BadCell(CALLS_WITHOUT_TOOLS)
    if not isinstance(gold, Record) or not layout.answers:
        return
    column = layout.answers[0]
    if folded(column) == "answers":
        raise BadCell("'answers' is an object; name its part, as in --answer-column answers.text.0")
    if part := enveloped_part(gold, has_tools=has_tools):
        advice = f"name its part, as in --answer-column {column}.{part[:40]}, or give --answer-format json"
        raise BadCell(f"the answer is an envelope of JSON around {quoted(gold.names)}; {advice}")


def lacks_context(layout: Layout, row: Row) -> bool:
    """Whether the file has stories, and this row has none."""
    return bool(layout.contexts) and not filled_at(row.record, *layout.contexts)


def options_of(layout: Layout, row: Row) -> Options | None:
    if (typed := typed_options(layout, row)) is None:
        return None
    options = typed.without_letters(even_initials=layout.dotted_letters)
    if layout.only_wrong_options:
        return options.shuffled(_stem(layout, row))
    return options.named_by(layout.options) if len(layout.options) > 1 else options


def typed_options(layout: Layout, row: Row) -> Options | None:
    values = [value for path in layout.options for value in values_at(row.record, path) or [None]]
    if not layout.only_wrong_options:
        return options_in(values[0]) if len(values) == 1 else options_from(values)
    listed = structured(values[0]) if len(values) == 1 else None
    wrong = [value for value in (listed if isinstance(listed, list) else values) if not is_empty(value)]
    return options_from([typed_gold(layout, row), *wrong])


def typed_gold(layout: Layout, row: Row) -> str:
    if layout.answers:
        typed = _agreed(row.record, "answer", layout.answers, partial(_answer_text, layout))
        return without_assertion(typed, may_assert=layout.answers[0].startswith("__"))
    if not (reply := chats.reply_in(chat_in(layout, row))) or not reply[0]:
        raise BadCell("no reply ends the chat, and there is no answer column; name it with --answer-column")
    return reply[0]


def _answer_text(layout: Layout, value: object) -> str:
    if reply := chats.reply_in(structured(value)):
        return reply[0]
    value = structured(value) if layout.gold_in_list else value
    if isinstance(value, list) and value and value.count(value[0]) == len(value):
        value = value[0]
    return text_of(value, "the answer")


def _gold(layout: Layout, row: Row, text: str, options: Options | None) -> str:
    typed = typed_gold(layout, row)
    if options is None:
        if _TOTAL.fullmatch(text):
            raise BadCell(f"{text!r} looks like a row of totals and not a question; remove it")
        if typed.lower() == "nan":
            raise BadCell(r"the answer is NaN, as a missing value is saved; remove the row, or write \boxed{NaN}")
        if row.delimiter == ";" and _DECIMAL_COMMA.fullmatch(typed):
            advice = "use a point, or a space after the comma"
            raise BadCell(f"the answer {typed!r} could be a decimal or a list; {advice}")
        if not (gold := final_answer(typed)):
            raise BadCell("the box in the answer is empty")
        return gold
    readings = options.readings(typed) or options.readings(final_answer(typed))
    # A file may mix letters with texts or with positions, but not those two, since a number could be either.
    forms: list[GoldForm] = [layout.gold_form]
    forms += [] if layout.gold_form.startswith("from") else ["letter", "text"]
    forms += ["letter"] if is_letters(typed) else []
    if (form := next((form for form in forms if form in readings), None)) is None:
        expected = f"{GOLD_FORMS[layout.gold_form]}, of which there are {len(options.texts)}"
        raise BadCell(f"the answer {typed[:40]!r} is not {expected}; see --gold-form and --ignore-column")
    stays_text = form == "text" and layout.answer_format not in (None, "choice")
    return final_answer(typed) if stays_text else readings[form]


def _agreed(record: Record, role: str, paths: Sequence[str], read: Callable[[object], str]) -> str:
    """The one text that these columns hold."""
    found = [(path, value) for path in paths for value in values_at(record, path)]
    if not found:
        raise BadCell(Role(role, (tuple(paths),)).missing(record.names))
    texts = {read(value) for _, value in found} - {""}
    if len(texts) > 1:  # a chat is often the plain question with an instruction added
        bare = {read(value) for _, value in found if not chats.is_chat(value)} - {""}
        texts = bare if len(bare) == 1 and all(holds(text, *bare) for text in texts) else texts
    if len(texts) > 1:
        names = " and ".join(repr(path) for path, _ in found[:4])
        raise BadCell(f"{names} hold different {role}s; keep one, or use --{role}-column")
    if not texts:
        raise BadCell(f"the {role} is empty")
    return texts.pop()


def _filled_template(template: str, record: Record) -> str:
    """The template with a row's cells. It is filled in one pass, so braces in a cell stay text."""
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
    return PLACEHOLDER.sub(lambda found: texts[found[1].strip()], template).strip()
