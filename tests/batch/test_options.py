"""How `pacer batch` shows options, and names the one that won."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.batch.files import rows_of, table_of
from tests.problems.test_benchmark_shapes import write
from tests.scripted import trace


def test_options_are_shown_and_answered_by_letter(server, pacer):
    server.script = lambda r: trace("b" if "B" in r.prompt and "letter" in r.prompt else None)
    Path("q.jsonl").write_text('{"question": "Which?", "choices": ["one", "two"]}')
    assert pacer("batch", "q.jsonl", "--out=a.csv").status == 0
    assert rows_of("a.csv")[1][:3] == ["Which?", '["one", "two"]', "B"]


def test_a_row_without_options_is_not_asked_for_a_letter(server, pacer):
    server.script = lambda r: trace("B" if "letter" in r.prompt else "7")
    file = write({"question": "3+4?"}, {"question": "Which?", "choices": ["one", "two"]})
    pacer("batch", file, "--out=a.csv", "--attempts=2")
    assert [row["pacer_answer"] for row in table_of("a.csv")] == ["7", "B"]


def picks(*metals):
    """A model that answers with the letters under which it is shown these."""
    return lambda r: trace(", ".join(re.search(rf"\((\w)\) (?:\d\) )?{metal}", r.prompt)[1] for metal in metals))


def labelled(labels, form=None):
    options = dict(zip(labels, ["tin", "lead", "iron", "gold"], strict=False))
    return [form.format(*pair) for pair in options.items()] if form else options


def answers_to(pacer, *arguments):
    pacer("batch", *arguments, "--out=a.csv", "--attempts=1")
    return [row["pacer_answer"] for row in table_of("a.csv")]


def test_an_answer_has_the_label_of_its_own_row(server, pacer):
    server.script = picks("iron")
    cases = [
        *((labelled(labels), labels[2]) for labels in ["ABDE", "BCDE", "FGHJ", "ABDC"]),
        *((labelled(labels), "C") for labels in ["1234", "0123"]),
        *((labelled(labels, "{}) {}"), labels[2]) for labels in ["ABDE", "BCD", "DCAB"]),
        (labelled(["i", "ii", "iv", "v"]), "C"),
        (labelled("abcd"), "C"),
        ("\n".join(labelled("ABDE", "({}) {}")), "D"),
        ("(1) tin (2) iron", "B"),
        ({"text": ["tin", "iron"], "label": ["x", "x"]}, "B"),
    ]
    file = write(*({"question": "Which?", "options": options} for options, _ in cases))
    assert answers_to(pacer, file) == [label for _, label in cases]
    # Progress files hold the letter that was shown, as those of the releases do.
    with closing(sqlite3.connect("a.csv.progress")) as db:
        assert {answer for (answer,) in db.execute("SELECT answer FROM results")} == {"B", "C", "D"}
    server.requests.clear()
    assert (answers_to(pacer, file), server.requests) == ([label for _, label in cases], [])


def test_dotted_letters_are_labels_if_most_rows_have_them(server, pacer):
    server.script = picks("iron")
    file = write(*({"question": "Which?", "options": labelled(labels, "{}. {}")} for labels in ["ABCD", "FGHJ"]))
    assert answers_to(pacer, file) == ["C", "H"]


@pytest.mark.parametrize(
    ("header", "named", "answer"),
    [
        ("Option 1,Option 2,Option 3", False, "C"),
        ("choice0,choice1,choice2", False, "C"),
        ("opa,opb,opc", False, "C"),
        ("B,C,D", False, "D"),
        ("F,G,J", True, "J"),
        ("A,B,D", False, "D"),
        ("first,second,third", True, "C"),
        ("Incorrect Answer 1,Incorrect Answer 2,Correct Answer", False, "iron"),
    ],
)
def test_options_in_columns_go_by_letter_unless_they_are_shuffled(server, pacer, header, named, answer):
    server.script = picks("iron")
    Path("q.csv").write_text(f"question,{header}\n" + "".join(f"Which {n}?,tin,lead,iron\n" for n in range(4)))
    flags = [f"--options-column={name}" for name in header.split(",") if named]
    assert answers_to(pacer, "q.csv", *flags) == [answer] * 4


@pytest.mark.parametrize(
    ("reply", "flags", "answer"),
    [
        ("A, C", [], "B, D"),
        ("C", ["--answer-format=text"], "D"),
        ("C", ["--labels=A,B,C"], "D"),
        ("iron", ["--answer-format=text"], "iron"),
    ],
)
def test_several_letters_and_those_of_other_formats_are_mapped_too(server, pacer, reply, flags, answer):
    server.script = lambda r: trace(reply)
    assert answers_to(pacer, write({"question": "Which?", "options": labelled("BCD")}), *flags) == [answer]


def test_a_letter_beyond_the_last_option_is_no_answer(server, pacer):
    server.script = lambda r: trace("F")
    assert answers_to(pacer, write({"question": "Is it so?", "options": ["True", "False"]})) == [""]
    assert "'F' is none of the options" in table_of("a.csv")[0]["pacer_error"]


def test_a_letter_that_was_not_shown_is_not_taken_for_a_label(server, pacer):
    server.script = lambda r: trace("E")
    file = write({"question": "Which?", "options": labelled("ABDE")})
    assert pacer("batch", file, "--out=a.csv").status == 1
    assert "'E' is none of the options" in table_of("a.csv")[0]["pacer_error"]
    server.script = picks("gold")
    assert answers_to(pacer, file) == ["E"]
