"""Short answers among other words: marked, explained, labelled twice, withdrawn, or after thinking."""

import pytest

from pacer_graph.answers.kinds import KINDS
from pacer_graph.answers.thinking import escaped, split_thinking, without_markers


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
    assert math.same(math.read(f"So {mark} of the 30 came."), "17")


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
        ("math", "\\boxed{12}\nHold on, 3 + 12 is needed, so the answer is 15.", "15"),
        ("math", r"\boxed{12}. No wait, it is 15.", "15"),
        ("math", r"One might say \boxed{12}, but the correct answer is 15.", "15"),
        ("choice", r"\boxed{A}. Oops, I misread. The correct option is C.", "C"),
        ("text", r"\boxed{Rome}. Sorry, I meant Paris.", "Paris"),
        ("math", r"<think>\boxed{12}</think>\boxed{12}. Wait, that's wrong.", None),
        ("math", r"\boxed{12}. Wait, let me check: for n = 2 the answer is 3. Good.", "12"),
        ("math", r"\boxed{12}. Wait, it is 3 times 4, as it should be.", "12"),
        ("math", r"\boxed{12}. If I made a mistake, tell me.", "12"),
        ("math", r"\boxed{12}. Some say 15, but that is wrong.", "12"),
        ("math", r"\boxed{12}. Wait, let me check. The answer is correct.", "12"),
    ],
)
def test_reading(form, reply, answer):
    assert KINDS[form]().read(reply) == answer


@pytest.mark.parametrize(
    ("opener", "closer"),
    [
        ("<|channel>thought\n", "<channel|>"),
        ("<thought>", "</thought>"),
        ("<thinking>", "</thinking>"),
        ("<seed:think>", "</seed:think>"),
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
