"""Choosing what each column is for, from the names and the first rows of a file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from string import ascii_lowercase

from pacer_graph.errors import InputError
from pacer_graph.problems import chats, names
from pacer_graph.problems.cells import BadCell, is_empty, structured, values_at
from pacer_graph.problems.gold import are_calls, final_answer, solves_a_problem
from pacer_graph.problems.layout import Layout
from pacer_graph.problems.names import Role
from pacer_graph.problems.options import GoldForm, is_letters, shows_options
from pacer_graph.problems.rows import BadLine, Number, Record, Row, UnsavedFormula, folded, quoted
from pacer_graph.problems.template import check_braces, columns_in

_SERIES = (ascii_lowercase, [str(n) for n in range(26)], [str(n) for n in range(1, 27)])
_SENTENCE = re.compile(r"\S\s+[a-z]+\s+\S|\s\S+[.!]\s*$|[\u3002\uff01]")
_STOCK_SYSTEM = re.compile(r"(?i)\s*you are an? (?:helpful )?(?:ai )?assistant\.?\s*")


@dataclass(frozen=True)
class Hints:
    """What the user said about a file. All the rest is worked out."""

    question_column: str | None = None
    answer_column: str | None = None
    context_columns: Sequence[str] = ()
    options_columns: Sequence[str] = ()
    ignored_columns: Sequence[str] = ()
    gold_form: GoldForm | None = None
    encoding: str | None = None
    answer_format: str | None = None
    question_template: str | None = None
    names_contexts: bool = False
    """Whether `context_columns` are shown with their names. An evaluation's folder is filed under the text without."""
    has_schema: bool = False
    """Whether the user gave the answers' schema, which takes the place of a row's own response format."""

    @property
    def roles(self) -> tuple[Role, Role]:
        question, answer = Role.both(self.question_column, self.answer_column)
        if self.question_template is None:
            return question, answer
        if self.question_column:
            raise InputError("Give --question-template or --question-column, not both.")
        columns = columns_in(self.question_template)
        if self.answer_column and folded(self.answer_column) in map(folded, columns):
            raise InputError(f"--question-template would show the model the answers in {self.answer_column!r}.")
        return Role("question", (columns,), "--question-template"), answer


class _Survey:
    """The columns of the first rows."""

    def __init__(self, rows: Sequence[Row], ignored: Sequence[str]) -> None:
        self.rows = rows
        self.spellings: dict[str, str] = {}
        for header in {id(row.record.names): row.record.names for row in rows}.values():
            for name in header:
                self.spellings.setdefault(folded(name), name.strip())
        self.taken = set(map(folded, ignored))

    def values(self, path: str) -> Iterator[object]:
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
            values = (value for path in self.present(paths) for value in self.values(path))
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


def choose_layout(rows: Sequence[Row], hints: Hints, *, with_gold: bool) -> Layout:
    """`rows` are the first sound rows of a file, and there is at least one."""
    survey, (question, answer) = _Survey(rows, hints.ignored_columns), hints.roles
    contexts = survey.required(hints.context_columns, "--context-column")
    options = survey.required(hints.options_columns, "--options-column")
    if template := hints.question_template:
        questions = survey.required(question.ranks[0], "--question-template")
        check_braces(template, survey.spellings)
    else:
        questions = survey.take(survey.holder_of(question))
    answers = survey.take(survey.holder_of(answer))
    asked = [value for path in questions for value in survey.values(path)]
    ends_in_reply = not hints.answer_column and not template and any(map(chats.is_chat, asked))
    for role, found in [(question, questions), *[(answer, answers)] * (with_gold and not ends_in_reply)]:
        if not found:
            raise BadLine(rows[0].record.names.line or rows[0].line, role.missing(survey.spellings.values()))
    if template:  # it may show the options, which the gold answers still have to be matched with
        survey.taken -= set(map(folded, questions))

    parent = "" if template else questions[0].rpartition(".")[0]
    scopes = ["", f"{parent}."] if parent else [""]
    layout = Layout(questions, answers, options=options, with_gold=with_gold, template=template)
    if not template and folded(questions[0].rpartition(".")[2]) == "instruction":  # Alpaca
        layout = replace(layout, inputs=survey.present([scopes[-1] + "input"]))
    layout = _with_conversations(layout, survey, hints)
    layout = replace(layout, gold_in_list=_lists_as_text(survey, answers))
    layout = _with_lettering(layout if options else _with_options(layout, survey, scopes), survey)
    if layout.options and not hints.answer_column and answers and folded(answers[0]) in names.SOLUTIONS:
        layout = replace(layout, answers=survey.filled(["label"]) or answers)
    stories = [scope + name for scope in scopes for name in names.CONTEXTS]
    stories += ["text"] if layout.options else []  # LogiQA 2; elsewhere the name says too little
    stories = [] if template else [path for path in stories if folded(path) != folded(parent)]
    # Beside a conversation even one word counts, since nothing shows that it is only a tag.
    is_talk = layout.has_chats and layout.has_conversations
    contexts += tuple(path for path in survey.filled(stories) if is_talk or _is_story(survey, path))
    answers = layout.answers if with_gold or layout.only_wrong_options else ()
    used = [*questions, *answers, *contexts, *layout.inputs, *layout.options, *layout.spare_chats, *layout.history]
    used += [path for path in (*layout.system, *layout.request) if path not in layout.unseen]
    layout = replace(
        layout,
        contexts=contexts,
        named_contexts=tuple(hints.context_columns) if hints.names_contexts else (),
        letters_numbered_options=hints.answer_format == "choice" and _mostly_show_options(survey, questions),
        left_out=survey.left_out(used),
        keeps_gold_text=hints.answer_format not in (None, "choice"),
    )
    if layout.only_wrong_options:
        return replace(layout, gold_form="text")
    if layout.options and with_gold:
        return replace(layout, gold_form=hints.gold_form or _gold_form(layout, survey))
    return layout


def _wraps(value: object) -> bool:
    """Whether a value is an object, in which the question may lie."""
    record = structured(value)
    return isinstance(record, Record) and (record is value or bool(record.first("stem", "messages")))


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

    def has_no_question(row: Row) -> bool:
        return all(is_empty(value) for path in layout.questions for value in values_at(row.record, path))

    needs_spare = not layout.template and not hints.question_column and any(map(has_no_question, survey.rows))
    spare = holding(free(names.CHATS), chats.is_chat)[:1] if needs_spare else ()
    asked = (value for path in (*layout.questions, *spare) for value in survey.values(path))
    found = [] if layout.template else list(filter(chats.is_chat, asked))
    is_named_a_chat = not layout.template and folded(layout.questions[0].rpartition(".")[2]) in names.CHATS
    request = free([name for name in names.REQUEST if not (hints.has_schema and name == "response_format")])
    if found:
        system, history = free(names.SYSTEMS), tuple[str, ...]()
    else:
        system = holding(not_asked(names.SYSTEMS[1:]), _instructs)
        system += holding(not_asked(["system"]), lambda value: _instructs(value) and _SENTENCE.search(str(value)))
        history = holding(not_asked(names.HISTORIES), chats.is_chat)[:1]
    tools = holding(free(["tools", "functions"]), chats.are_tools)
    tools += holding(free(["tool_choice", "parallel_tool_calls"]), lambda _: True) if tools else ()
    shaping = tools + (() if hints.has_schema else holding(free(["response_format"]), chats.response_format_in))
    seen = (*survey.filled(system), *shaping)
    # With a format or gold answers, it is known that a chat is only a way to write a question.
    may_be_talk = hints.answer_format is None and not survey.filled(layout.answers)
    is_talk = may_be_talk and _are_talk(found, has_system=bool(survey.filled(system)))
    return replace(
        layout,
        spare_chats=spare,
        has_chats=bool(found) or is_named_a_chat,
        has_conversations=any([shaping, history, is_talk, layout.holds_requests, *map(chats.has_history, found)]),
        system=system,
        history=history,
        request=request,
        unseen=tuple(path for path in (*system, *request) if folded(path) not in map(folded, seen)),
        has_calls=layout.with_gold and _has_calls(survey, layout.answers or layout.questions),
        is_json=None if hints.answer_format in (None, "auto") else hints.answer_format == "json",
    )


def _instructs(value: object) -> bool:
    return isinstance(value, str) and not is_empty(value) and not _STOCK_SYSTEM.fullmatch(value)


def _are_talk(found: Sequence[object], *, has_system: bool) -> bool:
    """Whether chats ask for a reply, as those of a fine-tuning file do, and not for a problem's answer."""
    replies = []
    for chat in found:
        with suppress(BadCell):  # it is reported when the row is read
            if (reply := chats.reply_in(chat)) and any(reply):
                replies.append(not reply[1] and solves_a_problem(reply[0]))
    return 2 * sum(replies) <= len(replies) if replies else bool(found) and has_system


def _has_calls(survey: _Survey, paths: Sequence[str]) -> bool:
    for value in (value for path in paths for value in survey.values(path)):
        with suppress(BadCell):  # it is reported when the row is read
            if are_calls(value):
                return True
    return False


def _mostly_show_options(survey: _Survey, questions: Sequence[str]) -> bool:
    texts = (value for path in questions for value in survey.values(path) if isinstance(value, str))
    return sum(map(shows_options, texts)) > len(survey.rows) / 2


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


def _lists_as_text(survey: _Survey, answers: Sequence[str]) -> bool:
    values = [value for path in answers for value in survey.values(path) if not is_empty(value)]
    return all(isinstance(value, str) and re.fullmatch(r"""\s*\[\s*['"].*['"]\s*\]\s*""", value) for value in values)


def _with_options(layout: Layout, survey: _Survey, scopes: Sequence[str]) -> Layout:
    for path in survey.filled([scope + name for scope in scopes for name in names.OPTION_LISTS]):
        if not all(is_empty(structured(value)) for value in survey.values(path)):
            return replace(layout, options=(path,))
    # An export may have flattened the list to choices.0, choices.1 and so on.
    for prefix in (*names.OPTION_PREFIXES, "options", "choices"):
        if series := survey.series(prefix):
            return replace(layout, options=series)
    wrong = survey.filled(names.WRONG_OPTION_LISTS)[:1]
    wrong = wrong or next(filter(None, (survey.series(p, fewest=1) for p in names.WRONG_OPTION_PREFIXES)), ())
    if wrong and layout.answers:
        return replace(layout, options=wrong, only_wrong_options=True)
    # Columns a and b may be the numbers of a sum, so the gold answers have to bear these out.
    for prefix in names.DOUBTFUL_OPTION_PREFIXES:
        if series := survey.series(prefix):
            tried = _with_lettering(replace(layout, options=series), survey)
            fits = Counter(form for _, readings in _readings(tried, survey) for form in readings)
            is_likely = prefix in ("op", "opt") or (series[0].isupper() and not prefix and len(series) > 2)
            best = max(fits["letter"], fits["from-0"], fits["from-1"], fits["text"] * is_likely)
            is_borne_out = best > len(survey.rows) / 2 and (is_likely or prefix or fits["letter"])
            # A broken option hides its row from the count, and is to be reported.
            golds = [gold for path in layout.answers for gold in survey.values(path)]
            is_lettered = sum(isinstance(gold, str) and is_letters(gold) for gold in golds) > len(golds) / 2
            if is_borne_out or (is_likely and (is_lettered or not layout.with_gold)):
                return tried
    return layout


def _with_lettering(layout: Layout, survey: _Survey) -> Layout:
    """One row cannot show whether A. and B. are letters or initials. They are letters if most rows have them."""
    dotted = []
    for row in survey.rows if layout.options else ():
        with suppress(BadCell):  # it is reported when the row is read
            if options := layout.typed_options(row):
                dotted.append(options.may_be_initials)
    return replace(layout, dotted_letters=sum(dotted) > len(dotted) / 2)


def _readings(layout: Layout, survey: _Survey) -> Iterator[tuple[Row, dict[GoldForm, str]]]:
    for row in survey.rows:
        with suppress(BadCell):  # it is reported when the row is read
            if options := layout.options_of(row):
                gold = layout.typed_gold(row)
                yield row, options.readings(gold) or options.readings(final_answer(gold))


def _gold_form(layout: Layout, survey: _Survey) -> GoldForm:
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
            raise BadLine(row.line, f"the answer {layout.typed_gold(row)[:40]!r} could be option {meanings}; say which")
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
