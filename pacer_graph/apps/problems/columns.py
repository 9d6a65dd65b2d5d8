"""Choosing what each column is for, from the names and the first rows of a file."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pacer_graph.apps.problems import chats, names
from pacer_graph.apps.problems.cells import filled_at, is_empty
from pacer_graph.apps.problems.gold import are_calls, solves_a_problem
from pacer_graph.apps.problems.layout import Layout
from pacer_graph.apps.problems.names import Role
from pacer_graph.apps.problems.option_columns import gold_form_of, with_lettering, with_options
from pacer_graph.apps.problems.options import GoldForm, shows_options
from pacer_graph.apps.problems.rows import BadLine, Row, UnsavedFormula, folded
from pacer_graph.apps.problems.survey import Survey, readable
from pacer_graph.apps.problems.template import check_braces, columns_in
from pacer_graph.errors import InputError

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


def choose_layout(rows: Sequence[Row], hints: Hints, *, with_gold: bool) -> Layout:
    """`rows` are the first sound rows of a file, and there is at least one."""
    survey, (question, answer) = Survey(rows, hints.ignored_columns), hints.roles
    contexts = survey.required(hints.context_columns, "--context-column")
    options = survey.required(hints.options_columns, "--options-column")
    if template := hints.question_template:
        questions = survey.required(question.ranks[0], "--question-template")
        check_braces(template, survey.spellings)
    else:
        questions = survey.take(survey.holder_of(question))
    answers = survey.take(survey.holder_of(answer))
    ends_in_reply = not hints.answer_column and not template and any(map(chats.is_chat, survey.values(*questions)))
    for role, found in [(question, questions), *[(answer, answers)] * (with_gold and not ends_in_reply)]:
        if not found:
            raise BadLine(rows[0].record.names.line or rows[0].line, role.missing(survey.spellings.values()))
    if template:  # it may show the options, which the gold answers still have to be matched with
        survey.taken -= set(map(folded, questions))

    layout = Layout(questions, answers, options=options, with_gold=with_gold, template=template)
    scopes = ["", f"{layout.parent}."] if layout.parent else [""]
    if not template and folded(questions[0].rpartition(".")[2]) == "instruction":  # Alpaca
        layout = replace(layout, inputs=survey.present([scopes[-1] + "input"]))
    layout = _with_conversations(layout, survey, hints)
    layout = replace(layout, gold_in_list=_lists_as_text(survey, answers))
    layout = with_lettering(layout if options else with_options(layout, survey, scopes), survey)
    if layout.options and not hints.answer_column and answers and folded(answers[0]) in names.SOLUTIONS:
        layout = replace(layout, answers=survey.filled(["label"]) or answers)
    stories = [scope + name for scope in scopes for name in names.CONTEXTS]
    stories += ["text"] if layout.options else []  # LogiQA 2; elsewhere the name says too little
    stories = [] if template else [path for path in stories if folded(path) != folded(layout.parent)]
    # Beside a conversation even one word counts, since nothing shows that it is only a tag.
    is_talk = layout.has_chats and layout.has_conversations
    contexts += tuple(path for path in survey.filled(stories) if is_talk or _is_story(survey, path))
    answers = layout.answers if with_gold or layout.only_wrong_options else ()
    layout = replace(layout, contexts=contexts)
    used = [*questions, *answers, *layout.parts, *layout.spare_chats, *layout.seen(layout.request)]
    layout = replace(
        layout,
        named_contexts=tuple(hints.context_columns) if hints.names_contexts else (),
        letters_numbered_options=hints.answer_format == "choice" and _mostly_show_options(survey, questions),
        left_out=survey.left_out(used),
        keeps_gold_text=hints.answer_format not in (None, "choice"),
    )
    if layout.only_wrong_options:
        return replace(layout, gold_form="text")
    if layout.options and with_gold:
        return replace(layout, gold_form=hints.gold_form or gold_form_of(layout, survey))
    return layout


def _with_conversations(layout: Layout, survey: Survey, hints: Hints) -> Layout:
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
    spare = holding(free(names.CHATS), chats.is_chat)[:1] if needs_spare else ()
    asked = survey.values(*layout.questions, *spare)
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
        has_calls=layout.with_gold and any(readable(are_calls, survey.values(*layout.answers or layout.questions))),
        is_json=None if hints.answer_format in (None, "auto") else hints.answer_format == "json",
    )


def _instructs(value: object) -> bool:
    return isinstance(value, str) and not is_empty(value) and not _STOCK_SYSTEM.fullmatch(value)


def _are_talk(found: Sequence[object], *, has_system: bool) -> bool:
    """Whether chats ask for a reply, as those of a fine-tuning file do, and not for a problem's answer."""
    said = [reply for reply in readable(chats.reply_in, found) if reply and any(reply)]
    replies = [not calls and solves_a_problem(text) for text, calls in said]
    return 2 * sum(replies) <= len(replies) if replies else bool(found) and has_system


def _mostly_show_options(survey: Survey, questions: Sequence[str]) -> bool:
    texts = (value for value in survey.values(*questions) if isinstance(value, str))
    return sum(map(shows_options, texts)) > len(survey.rows) / 2


def _is_story(survey: Survey, path: str) -> bool:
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


def _lists_as_text(survey: Survey, answers: Sequence[str]) -> bool:
    values = [value for value in survey.values(*answers) if not is_empty(value)]
    return all(isinstance(value, str) and re.fullmatch(r"""\s*\[\s*['"].*['"]\s*\]\s*""", value) for value in values)
