"""Files shaped as the public benchmarks are. The problems themselves are made up."""

import csv
import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pacer_graph.apps.problems.layout import Hints
from pacer_graph.apps.problems.reader import read_problems
from tests.problems.test_problem_files import read
from tests.scripted import trace

CASES = Path(__file__).parents[1] / "problem_files"
EXPECTED = json.loads((CASES / "expected.json").read_text())

Q, METALS = "Which is magnetic?", ["copper", "silver", "iron", "tin"]
SHOWN = f"{Q}\n\n(A) copper\n(B) silver\n(C) iron\n(D) tin"
STORY, ASKED = "A crate holds 24 pears, shared among 4 bags.", "How many are in each bag?"
QUICK = ["--out=out", "--methods=majority", "--attempts=2"]


def write(*rows):
    Path("p.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return "p.jsonl"


def in_every_format(row):
    pq.write_table(pa.Table.from_pylist([row]), "p.parquet")
    with Path("p.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([row, row.values()])  # lists and objects as Python prints them
    return [write(row), "p.parquet", "p.csv"]


def columns(names, values=METALS):
    return dict(zip(names.split(","), values, strict=False))


def option_under(problem):
    return re.search(rf"^\({problem['answer']}\) (.*)$", problem["question"], re.MULTILINE)[1]


@pytest.mark.parametrize("name", EXPECTED)
def test_the_example_files(pacer, name):
    if "error_mentions" in EXPECTED[name]:
        status, _, err = pacer("eval", CASES / name, "--dry-run")
        assert status == 2 and EXPECTED[name]["error_mentions"] in err.partition(name)[2]
        return
    for problem, expected in zip(read(pacer, CASES / name), EXPECTED[name]["problems"], strict=True):
        assert all(part in problem["question"] for part in expected["question_contains"])
        assert (option_under(problem) if name == "correct_incorrect.csv" else problem["answer"]) == expected["answer"]


WITH_OPTIONS = {
    "mmlu": {"question": Q, "subject": "physics", "choices": METALS, "answer": 2},
    "mmlu-pro": {"question": Q, "options": METALS, "answer": "C", "answer_index": 2, "cot_content": ""},
    "arc": {"question": Q, "choices": {"text": METALS, "label": list("1234")}, "answerKey": "3"},
    "openbookqa": {"question_stem": Q, "choices": {"text": METALS, "label": list("ABCD")}, "answerKey": "C"},
    "stem": {"question": {"stem": Q, "choices": [{"text": m, "label": k} for k, m in columns("A,B,C,D").items()]}}
    | {"answerKey": "C"},
    "aqua": {"question": Q, "options": ["A)copper", "B)silver", "C)iron", "D)tin"], "rationale": "So.", "correct": "C"},
    "mathqa": {"Problem": Q, "options": "a ) copper , b ) silver , c ) iron , d ) tin", "correct": "c"},
    "medqa": {"question": Q, "answer": "iron", "options": columns("A,B,C,D"), "answer_idx": "C"},
    "medmcqa": {"question": Q, **columns("opa,opb,opc,opd"), "cop": "c", "choice_type": "single", "exp": "It is so."},
    "hellaswag": {"ctx": Q, "endings": METALS, "label": "2"},
    "agieval": {"query": Q, "choices": ["(A)copper", "(B)silver", "(C)iron", "(D)tin"], "gold": [2]},
    "from one": {"question": Q, **columns("Option 1,Option 2,Option 3,Option 4"), "answer": 3},
    "lettered": {"question": Q, **columns("option_a,option_b,option_c,option_d"), "option_e": "", "answer": "(c)"},
    "lines": {"question": Q, "options": "A. copper\nB. silver\nC. iron\nD. tin", "answer": "C. iron"},
    "bars": {"question": Q, "options": "copper | silver | iron | tin", "answer": "Iron"},
    "numpy": {"question": Q, "choices": "['copper' 'silver'\n 'iron' \"tin\"]", "answer": 2.0},
    "numpy in a dict": {"question": Q, "choices": f"{{'text': array({METALS},\n dtype=object)}}", "answer": "C"},
    "out of order": {"question": Q, "options": {"C": "iron", "A": "copper", "D": "tin", "B": "silver"}, "answer": "C"},
    "boxed": {"question": Q, "options": METALS, "answer": r"It sticks, so \boxed{C}."},
    "shown already": {"question": SHOWN, "options": METALS, "answer": 2},
}


@pytest.mark.parametrize("name", WITH_OPTIONS)
def test_options_are_shown_and_the_answer_is_a_letter(pacer, name):
    for file in in_every_format(WITH_OPTIONS[name]):
        assert read(pacer, file) == [{"question": SHOWN, "answer": "C"}], file


CHAT = [{"role": "user", "content": Q}]
WITHOUT_OPTIONS = {
    "svamp": ({"Body": STORY, "Question": ASKED, "Equation": "( 24 / 4 )", "Answer": 6}, f"{STORY}\n\n{ASKED}", "6"),
    "asdiv": ({"body": STORY, "question": ASKED, "answer": "6 (pears)"}, f"{STORY}\n\n{ASKED}", "6"),
    "story told twice": ({"body": STORY, "question": f"{STORY} {ASKED}", "answer": 6}, f"{STORY} {ASKED}", "6"),
    "tags": ({"question": Q, "context": "algebra", "has_image": False, "options": [], "answer": 6}, Q, "6"),
    "operands": ({"question": "3-2?", "a": 3, "b": 2, "answer": 1}, "3-2?", "1"),
    "math-500": ({"problem": Q, "solution": r"So \boxed{1}.", "answer": "2"}, Q, "2"),
    "last box": ({"problem": Q, "solution": "#### Step\n" + r"First \boxed{1}, and then \boxed{2}."}, Q, "2"),
    "two roots": ({"problem": Q, "solution": r"So $x=\boxed{1}$ or $x=\boxed{2}$."}, Q, "1, 2"),
    "stated": ({"query": Q, "response": "We add them.\n#### 3.5\nThe answer is: 3.5"}, Q, "3.5"),
    "olympiad": ({"question": Q, "context": None, "solution": ["So."], "final_answer": ["$2^3$"]}, Q, "$2^3$"),
    "interval": ({"question": Q, "answer": "[1, 2]"}, Q, "[1, 2]"),
    "bbh": ({"input": Q, "target": "8"}, Q, "8"),
    "verl": ({"prompt": CHAT, "reward_model": {"style": "rule", "ground_truth": '["42"]'}}, Q, "42"),
    "system": ({"messages": [{"role": "system", "content": "Hi."}, *CHAT], "answer": 1}, f"Hi.\n\n{Q}", "1"),
    "reply": ({"messages": [*CHAT, {"role": "assistant", "content": "1"}], "answer": 1}, Q, "1"),
    "chat and plain": ({"problem": Q, "prompt": [{"role": "user", "content": f"{Q} Box it."}], "answer": 1}, Q, "1"),
}


@pytest.mark.parametrize("name", WITHOUT_OPTIONS)
def test_stories_chats_and_worked_solutions(pacer, name):
    row, question, answer = WITHOUT_OPTIONS[name]
    for file in in_every_format(row):
        assert read(pacer, file) == [{"question": question, "answer": answer}], file


def test_flags_name_nested_columns(pacer):
    row = {"doc": {"ask": Q, "lead": "Some metals.", "picks": METALS}, "key": {"all": [{"n": 3}]}, "passage": "No no."}
    flags = "--question-column=doc.ask --context-column=doc.lead --options-column=doc.picks --answer-column=key.all.0.n"
    for file in in_every_format(row):
        problems = read(pacer, file, *flags.split(), "--ignore-column=passage", "--gold-form=from-1")
        assert problems == [{"question": f"Some metals.\n\n{SHOWN}", "answer": "C"}]


def test_a_shuffle_is_fair_and_depends_only_on_the_row(pacer):
    wrong = columns("Incorrect Answer 1,Incorrect Answer 2,Incorrect Answer 3", ["copper", "silver", "tin"])
    rows = [{"Pre-Revision Question": "Old?", "Question": f"{n}?", "Correct Answer": "iron"} | wrong for n in range(80)]
    problems = read(pacer, write(*rows))
    assert {option_under(problem) for problem in problems} == {"iron"}
    assert all([problem["answer"] for problem in problems].count(letter) > 10 for letter in "ABCD")
    assert read(pacer, write(*reversed(rows))) == problems[::-1]
    # Pools are filed under this text, so it must never change.
    assert problems[0]["question"] == "0?\n\n(A) copper\n(B) tin\n(C) silver\n(D) iron"


@pytest.mark.parametrize(
    ("options", "golds", "letters"),
    [
        (METALS, [1, 4], "AD"),
        (METALS, [1, 0], "BA"),
        (["3", "2", "1", "0"], [1, 3], "BD"),
        (["10", "2", "1", "7"], ["1", "10"], "CA"),
        (METALS, ["tin", "B"], "DB"),
    ],
)
def test_the_whole_file_decides_what_a_number_means(pacer, options, golds, letters):
    file = write(*({"question": Q, "choices": options, "answer": gold} for gold in golds))
    assert "".join(problem["answer"] for problem in read(pacer, file)) == letters
    assert read(pacer, file, "--limit=1")[0]["answer"] == letters[0]


@given(
    texts=st.lists(
        st.text("xyz ',\"\\é", min_size=1).map(str.strip).filter(bool), min_size=2, max_size=10, unique=True
    ),
    packing=st.sampled_from([list, json.dumps, repr, lambda texts: f"[{' '.join(map(repr, texts))}]"]),
    data=st.data(),
)
def test_the_letter_stands_before_the_right_text(tmp_path, texts, packing, data):
    right = data.draw(st.integers(0, len(texts) - 1))
    gold = data.draw(st.sampled_from([right, "ABCDEFGHIJ"[right], texts[right]]))
    (tmp_path / "p.jsonl").write_text(json.dumps({"question": Q, "options": packing(texts), "answer": gold}))
    [problem] = read_problems(tmp_path / "p.jsonl", Hints()).problems
    assert option_under(problem._asdict()) == texts[right]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"choices": ["3", "2", "1"], "answer": "1"}, "--gold-form"),
        ({**columns("A,B,C,D"), "answer": 2}, "--gold-form"),
        ({"choices": METALS, "answer": "E"}, "of which there are 4"),
        ({"choices": ["a", "", "c"], "answer": 0}, "option B is empty"),
        ({"options": "A. Vitamin B. B. Iron", "answer": "A"}, "label B twice"),
        ({"options": {"temperature": 1}, "answer": 1}, "--ignore-column"),
        ({"picks": METALS, "answer": "C"}, "--options-column"),
        ({"answers": METALS, "label": 2}, "a list"),
        ({"mc_options": "copper, iron", "answer": 1}, "--options-column"),
        ({"table": [["pears", "24"]], "answer": 6}, "--context-column 'table'"),
        ({"readingPassage": STORY, "answer": 6}, "--context-column 'readingPassage'"),
        ({"lead_in": STORY, "answer": 6}, "--context-column 'lead_in'"),
        ({"image_1": "a.png", "answer": 6}, "picture"),
        ({"answer": "Halve both sides, so x = 3.5."}, "prose"),
        ({"answer": r"So \boxed{\frac{1}{2}"}, "never closed"),
        ({"image_url": "a.png", "answer": 6}, "picture"),
        ({"target_scores": {"iron": 1, "tin": 0}, "target": "iron"}, "--options-column"),
        ({"answer": "Multiply them to get 42."}, "prose"),
        ({"question": "Total", "answer": 42}, "row of totals"),
        ({"answer": "#DIV/0!"}, "spreadsheet error"),
        ({"answer": "Paris"}, "--answer-format text"),
        ({"question": [*CHAT, {"role": "critic", "content": "1"}, *CHAT], "answer": 1}, "the role 'critic'"),
        ({"question": [{"role": "user", "content": [{"type": "image"}]}], "answer": 1}, "not text"),
    ],
)
def test_a_doubt_stops_before_any_sampling(server, pacer, row, cause):
    status, _, err = pacer("eval", write({"question": Q, **row}), *QUICK)
    assert status == 2 and "p.jsonl, line 1: " in err and cause in err
    assert not server.requests and not Path("out").exists()


def test_a_few_odd_rows_are_remarked_on(pacer):
    rows = [{"body": body, "question": ASKED, "answer": gold} for body, gold in [(STORY, 6), ("", 6), (STORY, "n/a")]]
    status, _, err = pacer("eval", write(*rows), "--dry-run")
    assert status == 0 and "'n/a' on line 3" in err and "empty context, the first on line 2" in err


def test_a_decimal_comma_is_remarked_on(pacer):
    file = write(*({"question": Q, "answer": gold} for gold in ["1,2", "1250,5", "1\xa0250,5", "0,5", "1,250"]))
    assert "3 of 5 gold answers may never be matched, such as '1250,5'" in pacer("eval", file, "--dry-run").err


def accuracy():
    return json.loads(Path("out/summary.json").read_text())["results"][0]["accuracy"]


def test_options_choose_the_format_and_one_line_says_what_was_read(server, pacer):
    server.script = lambda request: trace("C")
    status, _, err = pacer("eval", write({**WITH_OPTIONS["mmlu"], "\x1b[31m": 1}), *QUICK)
    assert (status, accuracy()) == (0, 1)
    assert err.splitlines()[0] == (
        "Columns: question 'question'; options 'choices'; answer 'answer' (the position from 0 of an option). "
        r"Left out: 'subject', '\x1b[31m'. Answer format: choice."
    )
    assert SHOWN in server.attempts[0].prompt and "letter" in server.attempts[0].prompt


def test_a_given_format_wins(server, pacer):
    server.script = lambda request: trace("iron")
    assert pacer("eval", write(WITH_OPTIONS["medqa"]), *QUICK, "--answer-format=text").status == 0
    assert accuracy() == 1 and "letter" not in server.attempts[0].prompt
    assert "not letters" in pacer("eval", write({"question": Q, "answer": 7}), *QUICK, "--answer-format=choice").err


@pytest.mark.parametrize("row", [{"question": Q, "answer": "iron"}, WITH_OPTIONS["shown already"]])
def test_a_folder_that_was_sampled_as_math_goes_on_so(server, pacer, row):
    server.script = lambda request: trace("C")
    assert pacer("eval", write(row), *QUICK, "--answer-format=math").status == 0
    assert pacer("eval", "p.jsonl", *QUICK).status == 0
    assert len(server.attempts) == 2


MISREAD = {
    "option B is empty": [{"question": Q, **columns("A,B,C,D", ["tin", "", "iron", "wood"]), "answer": "C"}],
    "--ignore-column": [{"question": "What is their sum?", "A": 3, "B": 4, "C": 5, "answer": 12}],
    "--gold-form text": [{"question": "Which group?", "choices": ["B", "A", "O"], "answer": "A"}],
    "'input' looks like": [{"prompt": "Work it out.", "input": "2+2", "answer": 4}],
    "'table' looks like": [{"question": "What is the sum?", "table": "a|1\nb|2", "answer": 3}],
    "'facts' looks like": [{"question": "How many?", "facts": ["Ann has 3 pears.", "Bob has 2."], "answer": 5}],
    "column 'facts'": [{"question": "Who is taller?", "facts": ["A > B"], "answer": "A"}],
    "column 'known'": [{"question": "What is x + y?", "known": ["x=3", "y=2"], "answer": 5}],
    "column 'numbers'": [{"question": "What is their sum?", "numbers": "[3, 2]", "answer": 5}],
    "'word' looks like": [{"question": "How many letters?", "word": w, "answer": len(w)} for w in METALS],
    "'task_prefix' stands": [{"task_prefix": "Count the letters.", "examples": [{"input": "tin", "target": 3}]}],
    "the question has the control": [{"question": "What is 2 \times 2?", "answer": 4}],
    "the answer has the control": [{"question": "What is half?", "answer": "\frac{1}{2}"}],
}


@pytest.mark.parametrize("cause", MISREAD)
def test_a_file_that_would_be_misread_is_refused(pacer, cause):
    status, _, err = pacer("eval", write(*MISREAD[cause]), "--dry-run")
    assert status == 2 and cause in err


@pytest.mark.parametrize("pack", [list, "; ".join, lambda names: dict(zip("AB", names, strict=True))])
def test_initials_are_kept_in_a_file_that_does_not_letter_its_options(pacer, pack):
    names = [["A. Lincoln", "B. Franklin"], ["A. Lincoln", "G. Washington"], ["Grant", "Lee"]]
    problems = read(pacer, write(*({"question": "Who?", "options": pack(row), "answer": row[0]} for row in names)))
    assert problems == [{"question": f"Who?\n\n(A) {a}\n(B) {b}", "answer": "A"} for a, b in names]


@pytest.mark.parametrize("options", ["A) A. Lincoln B) B. Franklin", ["A. A. Lincoln", "B. B. Franklin"]])
def test_only_one_letter_is_taken_from_an_option(pacer, options):
    (problem,) = read(pacer, write({"question": "Who?", "options": options, "answer": "A"}))
    assert problem["question"] == "Who?\n\n(A) A. Lincoln\n(B) B. Franklin"


def test_the_line_of_columns_says_when_initials_may_have_been_taken_for_letters(pacer):
    file = write({"question": "Who?", "options": ["A. Lincoln", "B. Franklin"], "answer": "A"})
    assert "taken for their letters" in pacer("eval", file, "--dry-run").err


def test_a_gold_box_keeps_the_rest_of_its_value(pacer):
    assert read(pacer, write({"question": Q, "solution": r"So $\boxed{3}$ million."}))[0]["answer"] == "3 million"


def test_gold_boxes_keep_their_names(pacer):
    (problem,) = read(pacer, write({"question": Q, "solution": r"So $x=\boxed{2}$ and $y=\boxed{3}$."}))
    assert problem["answer"] == "x = 2, y = 3"


def test_stray_quotes_do_not_join_the_rows_of_a_tsv_file(pacer):
    Path("p.tsv").write_text('question\tanswer\n"Hi has how many letters?\t2\nAdd 2 to 5"\t7\n')
    assert [problem["answer"] for problem in read(pacer, "p.tsv")] == ["2", "7"]


NUMBERED = "(1) copper (2) silver (3) iron (4) tin"
LETTERED = "(A) copper (B) silver (C) iron (D) tin"


@pytest.mark.parametrize(
    ("usual", "numbered"),
    [
        ({"choices": METALS}, {"choices": METALS}),
        ({"choices": {"text": METALS, "label": list("ABCD")}}, {"choices": {"text": METALS, "label": list("1234")}}),
        ({"choices": LETTERED}, {"choices": NUMBERED}),
        ({"question": f"{Q} {LETTERED}"}, {"question": f"{Q} {NUMBERED}"}),
    ],
)
def test_a_few_rows_may_number_their_options(pacer, usual, numbered):
    rows = [{"question": Q, **(numbered if gold.isdigit() else usual), "AnswerKey": gold} for gold in "CAB34"]
    problems = read(pacer, write(*rows), "--answer-format=choice")
    assert [problem["answer"] for problem in problems] == list("CABCD")
    assert len({problem["question"] for problem in problems}) == 1


def test_numbers_among_letters_are_not_guessed_at(pacer):
    file = write(*({"question": Q, "choices": METALS, "answer": gold} for gold in "CA3"))
    assert "line 3: some answers are numbers" in pacer("eval", file, "--dry-run").err
    assert [problem["answer"] for problem in read(pacer, file, "--gold-form=from-1")] == list("CAC")


@pytest.mark.parametrize("column", ["__expected", "answer"])
def test_of_promptfoos_tests_only_equals_is_an_answer(pacer, column):
    Path("p.csv").write_text(f"question,{column}\na,equals: 7\nb,8\n")
    assert [problem["answer"] for problem in read(pacer, "p.csv")] == ["7", "8"]
    for test in ["contains: 7", "not-equals: 7", *["similar(0.8):7", "is-json", "file://a.py"] * (column != "answer")]:
        Path("p.csv").write_text(f"question,{column}\na,{test}\n")
        assert "line 2: " in (err := pacer("eval", "p.csv", "--dry-run").err) and "a test of the reply" in err


@pytest.mark.parametrize(
    "options",
    [columns("B,C,D,E"), {"options": columns("B,C,D,E")}, {"options": "B) copper\nC) silver\nD) iron\nE) tin"}],
)
def test_gold_labels_are_the_rows_own(pacer, options):
    file = write(*({"question": Q, **options, "answer": gold} for gold in ["D", "B, C"]))
    assert read(pacer, file) == [{"question": SHOWN, "answer": gold} for gold in ["C", "A, B"]]
    assert "'A' is not" in pacer("eval", write({"question": Q, **options, "answer": "A"}), "--dry-run").err


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"question": Q, "options": "A) tin B) lead D) iron"}, "skip the label C"),
        ({"question": f"{Q} (B) tin (C) iron", "options": {"B": "tin", "C": "iron"}}, "lists its options as B, C"),
    ],
)
def test_labels_that_the_model_would_mistake_are_refused(pacer, row, cause):
    assert cause in pacer("eval", write({**row, "answer": "B"}), "--dry-run").err


@pytest.mark.parametrize(
    "texts", [["E. coli", "B. cereus", "C. tetani"], ["x: 1", "y: 2", "z: 3"], ["(B) and (C)", "(A) and (C)"]]
)
def test_options_that_only_start_like_labels_stay_whole(pacer, texts):
    [problem] = read(pacer, write({"question": Q, "options": texts, "answer": 0}))
    assert option_under(problem) == texts[0]
