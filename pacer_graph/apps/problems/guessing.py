"""Filling in what the user's hints leave open of a layout, from the names and the first rows of a file."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from string import ascii_lowercase
from typing import TypeVar

from pacer_graph.apps.problems import chats
from pacer_graph.apps.problems.gold import are_calls, final_answer, solves_a_problem
from pacer_graph.apps.problems.layout import (
    CHATS,
    CONTEXTS,
    DOUBTFUL_OPTION_PREFIXES,
    HISTORIES,
    OPTION_LISTS,
    OPTION_PREFIXES,
    OUTPUTS,
    PLACEHOLDER,
    REQUEST,
    SHORT_OPTION_PREFIXES,
    SOLUTIONS,
    SYSTEMS,
    TOOL_LISTS,
    TRACED_REQUEST,
    TRACED_SYSTEMS,
    WRONG_OPTION_LISTS,
    WRONG_OPTION_PREFIXES,
    Hints,
    Layout,
    Role,
)
from pacer_graph.apps.problems.messages import opens_as_chat
from pacer_graph.apps.problems.options import GoldForm, is_label_run, shows_options
from pacer_graph.apps.problems.questions import options_of, typed_gold, typed_options
from pacer_graph.apps.problems.rows import (
    BadCell,
    BadLine,
    Number,
    Record,
    Row,
    UnsavedFormula,
    filled_at,
    folded,
    is_empty,
    quoted,
    structured,
    values_at,
)
from pacer_graph.apps.problems.tools import are_tools, response_format_in
from pacer_graph.errors import InputError

_Item = TypeVar("_Item")
_Read = TypeVar("_Read")
_SERIES = (ascii_lowercase, [str(n) for n in range(26)], [str(n) for n in range(1, 27)])
_SENTENCE = re.compile(r"\S\s+[a-z]+\s+\S|\s\S+[.!]\s*$|[\u3002\uff01]")
_STOCK_SYSTEM = re.compile(r"(?i)\s*you are an? (?:helpful )?(?:ai )?assistant\.?\s*")
_SINGLE_BRACES = re.compile(r"(?P<latex>\\[A-Za-z]{2,})?\{(?P<name>[^{}\n]+)\}")
_LIST_OF_ONE_TEXT = re.compile(r"""\s*\[\s*['"].*['"]\s*\]\s*""")


def guess_layout(rows: Sequence[Row], hints: Hints, *, with_gold: bool, as_log: bool = False) -> Layout:
    """The layout of a file. `rows` are its first sound rows, and there is at least one."""
    survey = _Survey(rows, hints.ignored_columns)
    layout = _with_hints(survey, hints, with_gold=with_gold)
    layout = _with_conversations(layout, survey, hints)
    layout = _with_options(layout, survey, hints)
    layout = _with_log(layout, survey, hints, as_log=as_log)
    layout = _with_contexts(layout, survey)
    layout = _with_gold_form(layout, survey, hints)
    answers = layout.answers if with_gold or layout.is_log or layout.only_wrong_options else ()
    used = [*layout.questions, *answers, *layout.parts, *layout.spare_chats, *layout.seen(layout.request)]
    return replace(layout, left_out=survey.left_out(used))


class _Survey:
    """The first rows, looked at by column. `taken` are the columns that have a purpose, or are to be ignored."""

    def __init__(self, rows: Sequence[Row], ignored: Sequence[str]) -> None:
        self.rows = rows
        self.spellings: dict[str, str] = {}
        for header in {id(row.record.names): row.record.names for row in rows}.values():
            for name in header:
                self.spellings.setdefault(folded(name), name.strip())
        self._ignored = set(map(folded, ignored))
        self.taken = set(self._ignored)

    def is_ignored(self, path: str) -> bool:
        return folded(path) in self._ignored or folded(path.partition(".")[0]) in self._ignored

    def values(self, *paths: str) -> Iterator[object]:
        for path in paths:
            if folded(path) in self.spellings or folded(path.partition(".")[0]) in self.spellings:
                for row in self.rows:
                    yield from values_at(row.record, path)

    def present(self, paths: Sequence[str]) -> tuple[str, ...]:
        """Those of `paths` that the file has and that are still free, as the file spells them."""
        free = [path for path in paths if folded(path) not in self.taken]
        return tuple(self.spellings.get(folded(path), path) for path in free if any(True for _ in self.values(path)))

    def filled(self, paths: Sequence[str]) -> tuple[str, ...]:
        return tuple(path for path in self.present(paths) if not all(map(is_empty, self.values(path))))

    def take(self, paths: tuple[str, ...]) -> tuple[str, ...]:
        self.taken.update(map(folded, paths))
        return paths

    def required(self, paths: Sequence[str], flag: str) -> tuple[str, ...]:
        if lacking := [path for path in paths if not any(True for _ in self.values(path))]:
            among = quoted(self.spellings.values())
            raise BadLine(self.rows[0].line, f"{flag} names {quoted(lacking)}, which is not among {among}")
        return self.take(tuple(paths))

    def holder_of(self, role: Role) -> tuple[str, ...]:
        """The best-named columns that hold values. Failing that, empty ones or objects, for an error to name."""
        for paths in role.ranks:
            values = self.values(*self.present(paths))
            if any(not is_empty(value) and not (role.name == "question" and _wraps(value)) for value in values):
                return self.present(paths)
        return next(filter(None, map(self.present, role.ranks)), ())

    def series(self, prefix: str, fewest: int = 2) -> tuple[str, ...]:
        """Columns such as choice0, choice1 and so on, or A to D."""
        plain = {re.sub(r"[().:#]", "", key): name for key, name in self.spellings.items() if key not in self.taken}
        for suffixes in _SERIES:
            found = [plain.get(prefix + suffix) for suffix in suffixes]
            if found[0] and sum(map(bool, found)) >= fewest:
                run = tuple(filter(None, found))
                if all(found[: len(run)]) and self.filled(run):
                    return run
        return ()

    def first_series(self, prefixes: Sequence[str], fewest: int = 2) -> tuple[str, ...]:
        return next(filter(None, (self.series(prefix, fewest) for prefix in prefixes)), ())

    def left_out(self, used: Sequence[str]) -> tuple[str, ...]:
        """The other columns, and the other fields of objects that are used in part."""
        keys = set(map(folded, used))
        parents = {path.rpartition(".")[0] for path in used if folded(path) not in self.spellings} - {""}
        paths = [name for name in self.spellings.values() if name]
        for parent in sorted(parents):
            records = (value for value in map(structured, self.values(parent)) if isinstance(value, Record))
            paths += dict.fromkeys(f"{parent}.{name}" for record in records for name in record.names)
        keys.update(folded(parent.rsplit(".", n)[0]) for parent in parents for n in range(parent.count(".") + 1))
        return tuple(path for path in paths if folded(path) not in keys)


def _wraps(value: object) -> bool:
    """Whether a value is an object, in which the question may lie."""
    record = structured(value)
    return isinstance(record, Record) and (record is value or bool(record.first("stem", "messages")))


def _readable(read: Callable[[_Item], _Read], items: Iterable[_Item]) -> Iterator[_Read]:
    """What `read` makes of each sound item. A bad one is reported later, when its row is read."""
    for item in items:
        with suppress(BadCell):
            yield read(item)


def _with_hints(survey: _Survey, hints: Hints, *, with_gold: bool) -> Layout:
    """A layout of the columns that the user has named, and of those of the question and the answer."""
    (question, answer), template = hints.roles, hints.question_template
    contexts = survey.required(hints.context_columns, "--context-column")
    options = survey.required(hints.options_columns, "--options-column")
    if template:
        questions = survey.required(question.ranks[0], "--question-template")
        _check_braces(template, survey)
    else:
        questions = survey.take(survey.holder_of(question))
    answers = survey.take(survey.holder_of(answer))

    header_line = survey.rows[0].record.names.line or survey.rows[0].line
    if not questions:
        raise BadLine(header_line, question.missing(survey.spellings.values()))
    ends_in_reply = not hints.answer_column and not template and any(map(opens_as_chat, survey.values(*questions)))
    if with_gold and not answers and not ends_in_reply:
        raise BadLine(header_line, answer.missing(survey.spellings.values()))
    if template:  # it may show the options, which the gold answers still have to be matched with
        survey.taken -= set(map(folded, questions)) - set(map(folded, hints.ignored_columns))

    parent, dot, name = questions[0].rpartition(".")
    golds = (value for value in survey.values(*answers) if not is_empty(value))
    return Layout(
        questions,
        template=template,
        contexts=contexts,
        named_contexts=contexts if hints.names_contexts else (),
        inputs=survey.present([f"{parent}{dot}input"]) if not template and folded(name) == "instruction" else (),
        options=options,
        with_gold=with_gold,
        answers=answers,
        answer_format=hints.answer_format,
        gold_in_list=all(isinstance(gold, str) and _LIST_OF_ONE_TEXT.fullmatch(gold) for gold in golds),
    )


def _check_braces(template: str, survey: _Survey) -> None:
    """Raise if a column's name stands in single braces. Other names in them are only text."""
    for found in _SINGLE_BRACES.finditer(PLACEHOLDER.sub(" ", template)):
        name = found["name"].strip()
        if not found["latex"] and survey.spellings.keys() & {folded(name), folded(name.partition(".")[0])}:
            raise InputError(f"--question-template would send {found[0]} as it is; write {{{{{name}}}}}.")


def _beside_the_question(layout: Layout, columns: Sequence[str]) -> list[str]:
    """These columns of the row itself, and then those of the object that the question lies in."""
    return [*columns, *(f"{layout.parent}.{name}" for name in columns if layout.parent)]


def _with_conversations(layout: Layout, survey: _Survey, hints: Hints) -> Layout:
    scopes = dict.fromkeys(["", *("".join(path.rpartition(".")[:2]) for path in layout.questions)])

    def free(columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(scope + name for scope in scopes for name in columns if folded(scope + name) not in survey.taken)

    def not_asked(columns: Sequence[str]) -> tuple[str, ...]:
        """What a template puts into the question is not sent a second time."""
        asked = [f"{folded(path)}." for path in layout.questions]
        return tuple(path for path in free(columns) if not any(one.startswith(f"{folded(path)}.") for one in asked))

    def holding(paths: Sequence[str], fits: Callable[[object], object]) -> tuple[str, ...]:
        return tuple(path for path in survey.filled(paths) if any(map(fits, survey.values(path))))

    lacks_question = any(not filled_at(row.record, *layout.questions) for row in survey.rows)
    needs_spare = lacks_question and not layout.template and not hints.question_column
    spare = holding(free(CHATS), chats.is_chat)[:1] if needs_spare else ()
    asked = survey.values(*layout.questions, *spare)
    found = [] if layout.template else list(filter(chats.is_chat, asked))
    is_named_a_chat = not layout.template and folded(layout.questions[0].rpartition(".")[2]) in CHATS
    replaced = [*["response_format"] * hints.has_schema, *TOOL_LISTS * bool(hints.tools)]
    traced = [path for path in TRACED_REQUEST if not survey.is_ignored(path)]
    request = tuple(path for path in (*traced, *free(REQUEST)) if not path.endswith(tuple(replaced)))

    def requested(*names: str) -> list[str]:
        return [path for path in request if path.endswith(names)]

    if found:
        system, history = free([*SYSTEMS, *TRACED_SYSTEMS]), tuple[str, ...]()
    else:
        system = holding(not_asked(SYSTEMS[1:]), _instructs)
        system += holding(not_asked(["system"]), lambda value: _instructs(value) and _SENTENCE.search(str(value)))
        history = holding(not_asked(HISTORIES), chats.is_chat)[:1]
    tools = holding(requested(*TOOL_LISTS), are_tools)
    tools += holding(requested("tool_choice", "parallel_tool_calls"), lambda _: True) if tools or hints.tools else ()
    shaping = tools + holding(requested("response_format"), response_format_in)
    # Only the Responses form, whose chat is its `input`, has `instructions` that are a system message.
    is_responses = not layout.template and layout.questions[0].endswith("input")
    is_responses &= bool(found) or any(map(chats.response_turns, map(structured, survey.values(*layout.answers))))
    seen = (*survey.filled(system), *shaping)
    # With a format or gold answers, it is known that a chat is only a way to write a question.
    may_be_talk = hints.answer_format is None and not survey.filled(layout.answers)
    is_talk = may_be_talk and _are_talk(found, has_system=bool(survey.filled(system)))
    return replace(
        layout,
        spare_chats=spare,
        has_chats=bool(found) or is_named_a_chat,
        has_conversations=any([shaping, hints.tools, history, is_talk, layout.holds_requests])
        or any(map(chats.has_history, found)),
        system=system,
        instructions=survey.filled(free(["instructions"])) if is_responses else (),
        tools=hints.tools,
        sends_tools=hints.sends_tools,
        history=history,
        request=request,
        unseen=tuple(path for path in (*system, *request) if folded(path) not in map(folded, seen)),
        has_calls=layout.with_gold and any(_readable(are_calls, survey.values(*layout.answers or layout.questions))),
    )


def _with_log(layout: Layout, survey: _Survey, hints: Hints, *, as_log: bool) -> Layout:
    """Unless the user says that the file is a log, it is one only if no column holds answers that someone has given."""
    if not as_log and (hints.answer_column or layout.options or not layout.with_gold):
        return layout
    if not as_log and not layout.answers:
        return replace(layout, is_log=True)
    values = {path: list(map(structured, survey.values(path))) for path in OUTPUTS if not survey.is_ignored(path)}
    outputs = [path for path in values if any(map(chats.response_turns, values[path]))]
    if as_log:  # an object in an unknown form may hold calls, so its row must be refused
        outputs += [path for path in values if any(isinstance(one, list | Record) for one in values[path])]
        answers = survey.required([hints.answer_column], "--answer-column") if hints.answer_column else outputs[:1]
        if not (answers or layout.has_chats or any(map(opens_as_chat, survey.values(*layout.questions)))):
            cause = f"{quoted(layout.questions)} holds no messages; name their column with --question-column"
            raise BadLine(survey.rows[0].line, cause)
        return replace(layout, is_log=True, has_conversations=True, answers=tuple(answers))
    has_tools = layout.tools or any(path.endswith(TOOL_LISTS) for path in layout.seen(layout.request))
    has_calls = any(turn.calls for path in outputs[:1] for one in values[path] for turn in chats.response_turns(one))
    if outputs and (has_tools or has_calls) and folded(layout.answers[0]) in map(folded, OUTPUTS):
        return replace(layout, is_log=True, answers=(outputs[0],))
    return layout


def _instructs(value: object) -> bool:
    return isinstance(value, str) and not is_empty(value) and not _STOCK_SYSTEM.fullmatch(value)


def _are_talk(found: Sequence[object], *, has_system: bool) -> bool:
    """Whether chats ask for a reply, as those of a fine-tuning file do, and not for a problem's answer."""
    finals = [reply for reply in _readable(chats.reply_in, found) if reply and any(reply)]
    replies = [not calls and solves_a_problem(text) for text, calls in finals]
    return 2 * sum(replies) <= len(replies) if replies else bool(found) and has_system


def _with_options(layout: Layout, survey: _Survey, hints: Hints) -> Layout:
    layout = _with_lettering(layout if layout.options else _with_option_columns(layout, survey), survey)
    if layout.options and not hints.answer_column and layout.answers and folded(layout.answers[0]) in SOLUTIONS:
        layout = replace(layout, answers=survey.filled(["label"]) or layout.answers)
    if hints.answer_format != "choice":
        return layout
    lettered = sum(isinstance(value, str) and shows_options(value) for value in survey.values(*layout.questions))
    return replace(layout, letters_numbered_options=lettered > len(survey.rows) / 2)


def _with_option_columns(layout: Layout, survey: _Survey) -> Layout:
    for path in survey.filled(_beside_the_question(layout, OPTION_LISTS)):
        if not all(is_empty(structured(value)) for value in survey.values(path)):
            return replace(layout, options=(path,))
    if series := survey.first_series(OPTION_PREFIXES):
        return replace(layout, options=series)
    wrong = survey.filled(WRONG_OPTION_LISTS)[:1] or survey.first_series(WRONG_OPTION_PREFIXES, fewest=1)
    if wrong and layout.answers:
        return replace(layout, options=wrong, only_wrong_options=True)
    # These names are taken at their word. If a gold answer then names no option, its row says so.
    capitals = tuple(sorted(survey.filled(list("ABCDEFGHIJK"))))
    capitals = survey.series("") or (capitals if is_label_run("".join(capitals)) else ())
    if len(capitals) > 2 and capitals[0].isupper():
        return replace(layout, options=capitals)
    if series := survey.first_series(SHORT_OPTION_PREFIXES):
        return replace(layout, options=series)
    # Columns a and b may be the numbers of a sum, so most gold answers have to bear these out.
    for prefix in DOUBTFUL_OPTION_PREFIXES:
        if series := survey.series(prefix):
            tried = _with_lettering(replace(layout, options=series), survey)
            fits = Counter(form for _, readings in _readings(tried, survey) for form in readings)
            if max(fits["letter"], fits["from-0"], fits["from-1"]) > len(survey.rows) / 2 and (
                prefix or fits["letter"]
            ):
                return tried
    return layout


def _with_lettering(layout: Layout, survey: _Survey) -> Layout:
    """One row cannot show whether A. and B. are letters or initials. They are letters if most rows have them."""
    typed = _readable(partial(typed_options, layout), survey.rows if layout.options else ())
    dotted = [options.may_be_initials for options in typed if options]
    return replace(layout, dotted_letters=sum(dotted) > len(dotted) / 2)


def _with_contexts(layout: Layout, survey: _Survey) -> Layout:
    if layout.template:  # it says what the question is made of
        return layout
    paths = _beside_the_question(layout, CONTEXTS)
    paths += ["text"] if layout.options else []  # LogiQA 2; elsewhere the name says too little
    paths = [path for path in paths if folded(path) != folded(layout.parent)]
    # Beside a conversation even one word counts, since nothing shows that it is only a tag.
    is_talk = layout.has_chats and layout.has_conversations
    stories = [path for path in survey.filled(paths) if is_talk or _is_story(survey, path)]
    return replace(layout, contexts=(*layout.contexts, *stories))


def _is_story(survey: _Survey, path: str) -> bool:
    """Whether a column is more than a tag or a number, as a `context` of "algebra" is not."""
    values = [value for value in survey.values(path) if not is_empty(value) and not isinstance(value, bool)]
    # A tag would be on most rows.
    is_sparse = folded(path).endswith(("passage", "paragraph", "story")) and 2 * len(values) <= len(survey.rows)
    return any(
        not isinstance(value, str)
        or isinstance(value, UnsavedFormula)
        or " " in value.strip()
        or not value.isascii()
        or (is_sparse and value.isalpha() and value.lower() not in ("none", "null", "nan", "na"))
        for value in values
    )


def _with_gold_form(layout: Layout, survey: _Survey, hints: Hints) -> Layout:
    if layout.only_wrong_options:
        return replace(layout, gold_form="text")
    if layout.options and layout.with_gold:
        return replace(layout, gold_form=hints.gold_form or _best_gold_form(layout, survey))
    return layout


def _readings(layout: Layout, survey: _Survey) -> Iterator[tuple[Row, dict[GoldForm, str]]]:
    for row in survey.rows:
        with suppress(BadCell):  # it is reported when the row is read
            if options := options_of(layout, row):
                gold = typed_gold(layout, row)
                yield row, options.readings(gold) or options.readings(final_answer(gold))


def _best_gold_form(layout: Layout, survey: _Survey) -> GoldForm:
    """The form that fits the most rows. One answer, 2, may be the text "2", the second option or the third."""
    readings = list(_readings(layout, survey))
    fits = Counter(form for _, found in readings for form in found)
    forms = {form for form, count in fits.items() if count == max(fits.values())}
    if not forms:
        return "letter"
    if "letter" in forms and (form := _form_of_numbered_rows(readings)):
        return form
    if "letter" in forms:  # options may themselves be letters, as blood groups are
        forms &= {"letter", "text"}
    first_column, answer_column = layout.options[0], folded("".join(layout.answers[:1]))
    if {"from-0", "from-1"} <= forms:  # no answer is 0 or the last number
        if len(layout.options) == 1 or first_column.endswith("0"):
            forms.remove("from-1")
        elif first_column.endswith("1") and answer_column != "label":
            forms.remove("from-0")
    if len(forms) > 1 and layout.answers and _names_a_position(layout, survey):
        forms.discard("text")
    for row, found in readings:
        # A file may mix letters and texts, so there only a row that fits both is in doubt.
        if len({found.get(form) for form in forms if form in found or "letter" not in forms}) > 1:
            meanings = " or ".join(f"{found[form]} (--gold-form {form})" for form in sorted(forms & found.keys()))
            raise BadLine(
                row.line, f"the answer {typed_gold(layout, row)[:40]!r} could be option {meanings}; say which"
            )
    return min(forms)


def _form_of_numbered_rows(readings: Sequence[tuple[Row, dict[GoldForm, str]]]) -> GoldForm | None:
    """A file of letters may number the options of a few rows, as ARC does."""
    numbered = [(row, found) for row, found in readings if found and not found.keys() & {"letter", "text"}]
    counts: list[GoldForm] = ["from-0", "from-1"]
    fitting = [form for form in counts if all(form in found for _, found in numbered)]
    if numbered and len(fitting) > 1:
        advice = "say how they are counted with --gold-form from-0 or from-1"
        raise BadLine(numbered[0][0].line, f"some answers are numbers, and the others letters; {advice}")
    return fitting[0] if numbered and fitting else None


def _names_a_position(layout: Layout, survey: _Survey) -> bool:
    if re.search("index|idx|label|cop|num", folded(layout.answers[0])):
        return True
    # In MMLU the answer is a number, while options are texts even if they spell numbers.
    listed = [item for value in survey.values(layout.options[0]) if isinstance(value, list) for item in value]
    are_numbers = all(isinstance(value, Number) for value in survey.values(layout.answers[0]))
    return are_numbers and bool(listed) and not any(isinstance(item, Number) for item in listed)
