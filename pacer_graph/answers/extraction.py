"""Which of the things that a trace says is its answer."""

import re
from collections.abc import Collection, Iterable

from pacer_graph.answers.boxes import find_boxes
from pacer_graph.answers.formats import FORMATS, Format
from pacer_graph.answers.normal_form import unwrap_text
from pacer_graph.answers.statements import statements
from pacer_graph.answers.thinking import split_thinking

_LONGEST_ANSWER = 2000
_PLACEHOLDER = re.compile(
    r"(?:(?:put|insert|your|my|the|final|correct|answer|here|goes|result|letter|phrase|[lc]?dots|q?quad)"
    r"|[\s\\.,;:!?_~<>{}\[\]()$*\u2026])*+",
    re.IGNORECASE,
)


def extract_answer(text: str) -> str | None:
    r"""The final answer in a model's text, or None.

    In order: the last complete `\boxed{}` after the thinking, an answer stated there in words,
    the last complete box in the thinking, the last number after the thinking.
    """
    return trace_answer(text, FORMATS["math"])


def trace_answer(text: str, form: Format, echoes: Collection[str] = ()) -> str | None:
    """`echoes` are the prompt's own example boxes, which are never an answer."""
    thinking, reply = split_thinking(text)
    answer = explicit_answer(reply, form, echoes) or _last_boxed(find_boxes(thinking).contents, form, echoes)
    # After a cut-off box, any number would be a fragment or a step on the way.
    if answer is None and find_boxes(reply).cut_off_at is None:
        return _first_real([form.last_resort(reply)], echoes)
    return answer


def explicit_answer(reply: str, form: Format, echoes: Collection[str] = ()) -> str | None:
    contents, cut_off_at = find_boxes(reply)
    stated = (form.stated(found) for found in statements(reply[:cut_off_at]) if "\\boxed" not in found.text)
    return _last_boxed(contents, form, echoes) or _first_real(stated, echoes)


def _last_boxed(contents: list[str], form: Format, echoes: Collection[str]) -> str | None:
    return _first_real((form.boxed(box) for box in reversed(contents) if _is_real(box, echoes)), echoes)


def _first_real(answers: Iterable[str | None], echoes: Collection[str]) -> str | None:
    return next((answer for answer in answers if answer and _is_real(answer, echoes)), None)


def _is_real(answer: str, echoes: Collection[str]) -> bool:
    if len(answer) > _LONGEST_ANSWER or answer in echoes:
        return False
    only_symbols = answer.replace(" ", "") in (r"\{\}", "<", ">")
    return only_symbols or not _PLACEHOLDER.fullmatch(unwrap_text(answer))
