"""A reply that could be read in two ways is never a confident answer. The cases are model-labelled."""

import json
from pathlib import Path

import pytest

from pacer_graph import Settings
from pacer_graph.answers.choosing import choose_kind
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.answers.judge import Judge
from tests.answers.reading import answer_in
from tests.answers.voting import voted
from tests.helpers import codes
from tests.scripted import Say, words

CASES = [json.loads(line) for line in Path(__file__).with_name("doubts.jsonl").read_text("utf-8").splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["reply"][-40:])
def test_an_unclear_reply_has_no_answer_or_is_in_doubt(case):
    kind = choose_kind(Settings(**case["settings"]), {}, OwnFunctions(), Judge(""))
    answer = answer_in(kind, case["reply"])
    assert answer is None or answer.doubt


@pytest.mark.parametrize(
    ("answer_format", "reply", "answer", "is_doubted"),
    [
        ("math", r"x = \boxed{2} or x = \boxed{5}", "2, 5", False),
        ("math", r"\boxed{3} million", "3 million", False),
        ("math", r"She sells \boxed{12} in 3 days.", "12", False),
        ("math", r"\boxed{12}. As a decimal, the answer is 12.0.", "12", False),
        ("math", r"\boxed{12}. Wait, the answer is 15.", "15", True),
        ("math", r"\boxed{12}. With tax, the answer is 15.", "12", True),
        ("choice", "The answer is B. If it were hot, the answer is C.", "B", True),
        ("choice", "The answer is B. It is magnetic.", "B", False),
        ("text", "The answer is St. Petersburg.", "St. Petersburg", False),
    ],
)
def test_a_winner_in_doubt_is_warned_of(server, answer_format, reply, answer, is_doubted):
    out = voted(server, [reply] * 2, settings={"answer_format": answer_format, "method": "majority"})
    assert (out["answer"], "several_answers" in codes(out)) == (answer, is_doubted)


@pytest.mark.parametrize(
    ("review", "answer"), [(r"\boxed{15}. The others are wrong.", "15"), (r"\boxed{15}. Hang on, 17.", "12")]
)
def test_a_review_in_doubt_changes_no_vote(server, review, answer):
    assert voted(server, [r"\boxed{12}"] * 2, review=Say(words(review)))["answer"] == answer
