"""Short answers among other words: marked, explained, labelled twice, or after thinking."""

import pytest

from pacer_graph.answers.choosing import KINDS
from pacer_graph.answers.thinking import escaped, split_thinking, without_markers
from tests.answers.reading import is_doubted, read


@pytest.mark.parametrize(
    "mark",
    [
        r"\framebox{17}",
        r"\framebox[2cm][c]{17}",
        r"\colorbox{yellow}{17}",
        r"\fcolorbox{red}{white}{17}",
        r"\textbf{17}",
        r"$\mathbf{17}$",
        r"\underline{17}",
        "<b>17</b>",
    ],
)
def test_a_marked_number_beats_a_later_one(mark):
    math = KINDS["math"]()
    assert math.same(read(math, f"So {mark} of the 30 came."), "17")


@pytest.mark.parametrize(
    ("form", "reply", "answer"),
    [
        ("text", "So the answer is no, he was abroad then.", "no"),
        ("text", "Answer: Yes \u2014 John was there.", "Yes"),
        ("text", "The answer is false (it was 1912).", "false"),
        ("text", "The answer is **no**, since he left.", "no"),
        ("text", r"\boxed{\text{No, he was abroad}}", "No"),
        ("text", "No, he was abroad for all of that year.", "No"),
        ("math", "The answer is no, it is not prime.", "no"),
        ("text", "The answer is Yes, Minister.", "Yes, Minister"),
        ("text", "The answer is yes, no, yes.", "yes, no, yes"),
        ("text", "The answer is yes, if it rains.", "yes, if it rains"),
        ("text", "The answer is Paris, Texas.", "Paris, Texas"),
        ("choice", "Answer: Answer: C", "C"),
        ("choice", "**Final Answer:** **Answer:** (C)", "C"),
        ("choice", "Answer: Option: C", "C"),
        ("choice", "Iron is magnetic. Answer: C", "C"),
        ("choice", r"\boxed{\text{Answer: C}}", "C"),
        ("text", "<answer>Answer: Paris</answer>", "Paris"),
        ("math", "Answer: Answer: 12, in 3 steps", "12"),
        ("math", r"\boxed{12}. Wait, I slipped. The answer is 15.", "15"),
        ("math", "$\\boxed{12}$\n\nActually, the answer is 15.", "15"),
        ("choice", r"\boxed{A}. Oops, I misread. The correct option is C.", "C"),
        ("math", r"\boxed{12}. Wait, it is 3 times 4, as it should be.", "12"),
        ("math", r"\boxed{12}. If I made a mistake, tell me.", "12"),
        ("math", r"\boxed{12}. Some say 15, but that is wrong.", "12"),
        ("math", r"\boxed{12}. Wait, let me check. The answer is correct.", "12"),
    ],
)
def test_reading(form, reply, answer):
    assert read(KINDS[form](), reply) == answer


@pytest.mark.parametrize(
    ("opener", "closer"),
    [
        ("<|channel>thought\n", "<channel|>"),
        ("<thought>", "</thought>"),
        ("<thinking>", "</thinking>"),
        ("<seed:think>", "</seed:think>"),
        ("\u25c1think\u25b7", "\u25c1/think\u25b7"),
        ("<|START_THINKING|>", "<|END_THINKING|>"),
        ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ],
)
def test_thinking_in_other_tags(opener, closer):
    text = f"{opener}Hm.{closer}Yes."
    assert split_thinking(text)[1] == "Yes."
    assert split_thinking(f"{opener}Hm.")[1] == ""
    assert without_markers(text).strip() == "Hm.Yes."
    assert split_thinking(f"<think>Hm.</think>{escaped(text)}")[1] == text


def test_xml_in_a_reply_is_no_thinking():
    reply = "Write <thought>idea</thought> in the file."
    assert split_thinking(reply) == ("", reply)


@pytest.mark.parametrize("thinking", ["", "Hm.</think>", '<think>A 5" pipe, or `</think>`?</think>'])
@pytest.mark.parametrize(
    "reply",
    [
        "Do not strip the `</think>` tag.",
        "Split at \"</think>\", '</think>' or \u201c</think>\u201d.",
        "Remove `<think>...</think>` and ``[/THINK]`` first.",
        "Like this:\n```html\n<p>\n</think>\n```\nDone.",
        r'{"vendor": "a \" </think> b", "total": 1}',
        '"a </think> b"',
    ],
)
def test_a_quoted_marker_is_no_thinking(thinking, reply):
    assert split_thinking(thinking + reply) == (thinking, reply)


@pytest.mark.parametrize(
    ("thinking", "reply"),
    [
        ('Say "hi"</think>', '"hi"'),
        ("Use `a`</think>", "`a`"),
        ("```sql a```</think>", "```sql b```"),
        ("```py\na\n```</think>", "```\nb\n```"),
        ("```py\na\n</think>", "```py\nb\n```"),
        ("A 5\" pipe, it's</think>", "A 6\" one, it's"),
        ('<think>Say "hi</think>', 'Hi" it is'),
    ],
)
def test_quotes_near_the_end_of_thinking_do_not_hide_it(thinking, reply):
    assert split_thinking(thinking + reply) == (thinking, reply)


@pytest.mark.parametrize(
    ("form", "thinking", "reply", "answer", "doubted"),
    [
        ("math", r"so \boxed{40}. Oh, plus 10% tax gives 44.", "The refund is **$44**.", "40", True),
        ("math", r"\boxed{44}", "The refund is **$44.00**.", "44", False),
        ("math", r"\boxed{44}", "That is the refund.", "44", False),
        ("math", r"\boxed{40}", r"\boxed{44} paid in 3 days.", "44", False),
        ("choice", r"\boxed{A}", "C", "A", True),
        ("text", r"\boxed{Rome}", "Paris.", "Rome", True),
    ],
)
def test_an_answer_from_the_thinking_is_doubted_if_the_reply_differs(form, thinking, reply, answer, doubted):
    kind, text = KINDS[form](), f"<think>{thinking}</think>{reply}"
    assert (read(kind, text), is_doubted(kind, text)) == (answer, doubted)
