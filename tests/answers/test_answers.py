from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pacer_graph import extract_answer, same_answer
from pacer_graph.answers.choosing import KINDS
from tests.answers.reading import read, read_review


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        (r"First \boxed{1}, then \boxed{\frac{1}{2}}.", r"\frac{1}{2}"),
        (r"\boxed{\{1, 2\}}", r"\{1, 2\}"),
        (r"\boxed{\boxed{5}}", "5"),
        (r"\boxed{>}", ">"),
        (r"\boxed {5} \boxed{} \boxed{ your answer } \boxed{\text{...}}", "5"),
        (r"\boxed{7} or rather \boxed{12", "7"),
        (r"3 + 9 = \boxed{12", None),
        (r"The answer is \boxed{12", None),
        ("I have boxed it", None),
        ("", None),
        ("So it is about 3.14", "3.14"),
        ("It drops by 10-3", "3"),
        ("The change is -4.", "-4"),
        ("It costs $1,250.50 in all.", "1,250.50"),
        ("The answer is 42. I checked 3 times.", "42"),
        ("The answer is **42** apples, not 3", "42"),
        (r"The answer is $\frac{1}{2}$, as 2 halves make 1", r"\frac{1}{2}"),
        ("The answer is 5 million.", "5 million"),
        ("The answer is (1, 2).", "(1, 2)"),
        ("Final answer: 1,000 dollars after 2 days", "1,000"),
        ("**Final Answer**\n\nShe has 12 apples.\nStep 9", "12"),
        ("<answer> 5 </answer> in 2 steps", "5"),
        ("work\n#### 18\nsee 3", "18"),
        ("#### 1. Add\nwe get 7", "7"),
        (r"<think>\boxed{1}</think>The answer is 2", "2"),
        (r"<think>\boxed{1}</think>We get 2", "1"),
        ("the answer is 1</think>We get 2", "2"),
        ("<think>the answer is 1", None),
        ("<think>it is 1</think>No idea.", None),
        (
            r"<|channel|>analysis<|message|>\boxed{1}<|end|><|channel|>final<|message|>#### 2<|return|>",
            "2",
        ),
        (r"analysisMaybe \boxed{1}assistantfinalThe answer is 2", "2"),
    ],
)
def test_extraction(text, answer):
    assert extract_answer(text) == answer


@pytest.mark.parametrize(
    "text",
    [
        "Candidate 2 has 3 errors.",
        r"<think>\boxed{9}</think>I keep it.",
        "The answer is correct, as step 3 shows.",
        "My answer is consistent with 2 others.",
        "The answer is not 5.",
        "If the answer is 5, the sum fails.",
        "Candidate answer: 21",
        r"I put it in \boxed{}.",
    ],
)
def test_a_review_that_states_nothing_has_no_answer(text):
    assert read_review(KINDS["math"](), text) is None


def test_the_prompts_own_example_box_is_skipped_unless_it_could_be_an_answer():
    assert read(KINDS["math"](), r"\boxed{4} as in \boxed{NUMBER}", r"End with \boxed{NUMBER}") == "4"
    assert read(KINDS["math"](), r"\boxed{42}", r"End like \boxed{42}") == "42"
    assert read(KINDS["choice"](), r"\boxed{A}", r"End like \boxed{A}") == "A"


@pytest.mark.parametrize(
    ("form", "text", "answer"),
    [
        ("choice", r"\boxed{\text{(b)}}", "B"),
        ("choice", "The answer is C. Paris", "C"),
        ("choice", "The answer is a little unclear, 3 of 4", None),
        ("choice", "Answer: option D", "D"),
        ("choice", "(A)", "A"),
        ("text", r"\boxed{\text{New  York}}", "New York"),
        ("text", "Well. The answer is the Nile, because it is longest.", "the Nile"),
        ("text", "There are 7 of them, and I cannot say which one is meant", None),
    ],
)
def test_other_formats(form, text, answer):
    assert read(KINDS[form](), text) == answer


def test_phrases_ignore_case_spacing_and_end_punctuation_only():
    same = KINDS["text"]().same
    assert same("New  York.", "new york")
    assert not same("C++", "C")
    assert not same("0.5", "1/2")


SAME = [
    ("0.5", r"\frac12"),
    ("1/2", r"\dfrac{2}{4}"),
    ("016", "16"),
    ("1,000", "1000.0"),
    (r"32,\! 349", "32349"),
    (r"\$18.00", "18"),
    (r"90^\circ", "90"),
    (r"5\text{ cm}", "5"),
    ("5 cm", "5 centimetres"),
    ("21 rolls", r"\text{21 rolls are left}"),
    (r"50\%", "0.5"),
    ("1 1/2", r"1\frac12"),
    ("x = 5", "5"),
    ("(p, q) = (3, 2)", "(3,2)"),
    ("36 - 15 = 21", "21"),
    (r"\text{(C)}", "C"),
    (r"2\sqrt2", r"\sqrt{8}"),
    (r"\sqrt{3+2\sqrt2}", r"1+\sqrt2"),
    ("2^{10}", "1024"),
    ("x+1", "1+x"),
    ("x", "2x-x"),
    ("(1,4.5)", r"(1,\frac92)"),
    (r"\{1,2\}", r"\{2,1\}"),
    (r"x\ge5", r"5\le x"),
    (r"0.5\pi", r"\frac{\pi}{2}"),
]
DIFFERENT = [
    ("0.333333", r"\frac13"),
    (r"\pi", "3.14159265358979323846"),
    (r"\sqrt2", "1.4142135623730951"),
    ("2^{-100}", "2^{-101}"),
    ("e^{-100}", "0"),
    ("10^{100}+1", "10^{100}"),
    (r"\sqrt{2}+10^{-200}", r"\sqrt2"),
    ("(1,2)", "(2,1)"),
    ("(1,2,3)", "(3,2,1)"),
    ("(0.333333333,1)", r"(\frac13,1)"),
    ("y=0.3333333x", r"y=\frac{x}{3}"),
    ("[0,1]", "(0,1)"),
    ("1,2,2", "1,2"),
    ("1,5", "15"),
    ("1 1/2", "11/2"),
    ("5 cm", "5 m"),
    ("5 m", "5 m^2"),
    ("5 million", "5"),
    ("2m", "2"),
    ("11_2", "11_3"),
    ("3:15", "1:05"),
    ("odd", "dod"),
    ("R+1", "r+1"),
    (r"\Omega", r"\omega"),
    (r"(\Delta, 1)", r"(\delta, 1)"),
    ("x=1", "y=1"),
    ("x=1, y=2", "2"),
    ("17, m=110", "110"),
    ("2x+z=1", "1"),
    ("1/0", "2/0"),
    ("5", None),
    pytest.param("1 " + "a" * 1900 + "!", "1", id="a long word where a unit could be"),
]


@pytest.mark.parametrize(("a", "b"), SAME + DIFFERENT)
def test_equivalence_from_any_thread(a, b):
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(same_answer, (a, b), (b, a))) == [(a, b) in SAME] * 2


def test_a_tower_of_powers_is_given_up_and_the_next_pair_is_judged():
    assert not same_answer("9^{9^{9^{9}}}", "5")
    assert same_answer("3^{3}", "27")


def test_model_text_is_never_run(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/x').touch()"
    for text in (code, rf"\begin{{pmatrix}}\text{{{code}}}\end{{pmatrix}}", rf"\operatorname{{{code}}}(1)"):
        assert not same_answer(text, "1+1")
    assert not list(tmp_path.iterdir())


PIECES = [
    r"\boxed{",
    "}",
    "{",
    "\\",
    "</think>",
    "<think>",
    "the answer is ",
    "$",
    "####",
    "<answer>",
    "1",
    ".",
    "-",
    " ",
    "\n",
]


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3)).map("".join))
def test_extraction_survives_any_text_and_a_last_box_wins(text):
    answer = extract_answer(text)
    assert answer is None or (answer.strip() and same_answer(answer, answer))
    assert extract_answer(text + r" </think> \boxed{77}") == "77"


@pytest.mark.parametrize("piece", [r"\boxed{", "{", "1", "1,", "the answer is ", "<answer>", " ", "$", "answer\n"])
def test_a_looping_trace_is_read(piece):
    assert extract_answer(rf"\boxed{{7}} {piece * 30_000}") == "7"
    assert len(extract_answer(piece * 30_000) or "") < 2000
