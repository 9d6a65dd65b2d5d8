"""pacer batch."""

import csv
import datetime
import hashlib
import json
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import openpyxl
import pytest

from tests.forked import killed_afterwards, shares_imports
from tests.helpers import eventually
from tests.problems.test_benchmark_shapes import write
from tests.problems.test_conversations import CALL, HISTORY, TOOLS, said
from tests.scripted import Http, Say, by_attempt, calls, trace, words


def rows_of(name):
    with Path(name).open(newline="") as file:
        return list(csv.reader(file))


def lines_of(text):
    return [json.loads(line) for line in text.splitlines()]


def table_of(name):
    header, *rows = rows_of(name)
    return [dict(zip(header, row, strict=True)) for row in rows]


def echo(request):
    """The question is its own answer."""
    return trace(request.prompt.split()[0])


def test_the_users_columns_and_order_are_kept_and_a_bad_row_stops_nothing(server, pacer):
    server.script = lambda r: trace(str(r.seed % 4)) if r.prompt.startswith("split") else echo(r)
    Path("q.csv").write_text('id,question,note,note\n007,-6,=A1,"a,\nb"\n8,,x,y\n9,=2+2,0.50,é\n10,split,,\n11,-6,,\n')
    status, out, _ = pacer("batch", "q.csv", "--out=a.csv", "--seed=0", "--attempts=8", "--answer-format=text")
    header, *rows = rows_of("a.csv")
    assert header == [
        "id",
        "question",
        "note",
        "note",
        "pacer_answer",
        "pacer_confidence",
        "pacer_tokens",
        "pacer_error",
        "pacer_warnings",
    ]
    assert [row[:4] for row in rows] == rows_of("q.csv")[1:]
    assert [row[4] for row in rows[:3]] == ["-6", "", "'=2+2"]
    assert rows[1][7] == "line 4: the question is empty"
    assert (status, out.splitlines()[-1].startswith("Doubtful: 1 of")) == (1, True)
    assert sum(request.prompt.startswith("-6") for request in server.requests) <= 8


def test_json_lines_keep_their_values_as_typed(server, pacer):
    line = '{"price": 0.50, "question": "Q?", "more": {"b": [1, null, true], "a": "é"}'
    Path("q.jsonl").write_text(line + "}\n{broken\n")
    pacer("batch", "q.jsonl", "--out=a.jsonl", "--concurrency=1")
    first, second = Path("a.jsonl").read_text().splitlines()
    assert first.startswith(line + ', "pacer_answer": "43", "pacer_confidence": 0.833, "pacer_tokens": ')
    assert ("line 2" in json.loads(second)["pacer_error"], json.loads(second)["unreadable_row"]) == (True, "{broken")


def test_options_are_shown_and_answered_by_letter(server, pacer):
    server.script = lambda r: trace("b" if "B" in r.prompt and "letter" in r.prompt else None)
    Path("q.jsonl").write_text('{"question": "Which?", "choices": ["one", "two"]}')
    assert pacer("batch", "q.jsonl", "--out=a.csv").status == 0
    assert rows_of("a.csv")[1][:3] == ["Which?", '["one", "two"]', "B"]


@shares_imports
def test_a_killed_batch_resumes_and_then_asks_only_for_what_failed(server, pacer):
    Path("q.csv").write_text("question\n" + "\n".join(map(str, range(30))))
    command = ["batch", "q.csv", "--out=a.csv", "--concurrency=6", "--attempts=1"]
    server.script = lambda r: echo(r) if int(r.prompt.split()[0]) < 20 else trace("0", then="hang")
    with killed_afterwards(*command):
        eventually(lambda: len(server.requests) == 26)
        assert "another batch" in pacer(*command).err

    def asked_by_another_run():
        server.requests.clear()
        return pacer(*command).status, {int(request.prompt.split()[0]) for request in server.requests}

    server.script = lambda r: Http(400) if r.prompt.startswith("25") else echo(r)
    assert asked_by_another_run() == (1, set(range(20, 30)))
    server.script = echo
    assert asked_by_another_run() == (0, {25})
    assert asked_by_another_run() == (0, set())
    assert [row[1] for row in rows_of("a.csv")[1:]] == list(map(str, range(30)))


@pytest.mark.parametrize("refusal", [401, 402, 403])
def test_a_wrong_key_stops_the_batch_at_once(server, pacer, refusal):
    server.script = lambda r: Http(refusal)
    Path("q.csv").write_text("question\n" + "\n".join(map(str, range(500))))
    status, _, err = pacer("batch", "q.csv", "--out=a.csv")
    remedy = "check the account's credit" if refusal == 402 else "check the key"
    assert (status, remedy in err, len(server.requests) < 30, len(rows_of("a.csv"))) == (1, True, True, 501)


@pytest.mark.parametrize(
    ("out", "cause"), [("q.csv", "overwrite"), ("a.xls", "must end in"), ("no/a.csv", "cannot be written")]
)
def test_a_wrong_output_is_refused_first(server, pacer, out, cause):
    Path("q.csv").write_text("question\nQ?")
    status, _, err = pacer("batch", "q.csv", "--out", out)
    assert (status, cause in err, server.requests) == (2, True, [])


@pytest.mark.parametrize(
    "body", [b'{"error": {"message": "m requires moderation. Your input was flagged"}}', b"<h1>Forbidden</h1>"]
)
def test_a_forbidden_row_fails_alone_on_every_run(server, pacer, body):
    server.script = lambda r: Http(403, body) if r.prompt.startswith("rude") else echo(r)
    for count in (3, 6):
        Path("q.csv").write_text("question\nrude\n" + "\n".join(map(str, range(count))))
        status, _, err = pacer("batch", "q.csv", "--out=a.csv", "--attempts=1", "--concurrency=1")
        rude, *others = table_of("a.csv")
        assert (status, [row["pacer_answer"] for row in others]) == (1, list(map(str, range(count))))
        assert "HTTP 403" in rude["pacer_error"] and "key" not in rude["pacer_error"] + err


@pytest.mark.parametrize(("attempts", "finished"), [(2, 1), (8, 1), (8, 6)])
def test_a_row_during_which_the_server_died_fails_and_is_asked_again(server, pacer, attempts, finished):
    server.script = lambda r: trace(str(r.seed)) if len(server.requests) <= finished else Http(401)
    flags = [f"--attempts={attempts}", "--method=majority", "--concurrency=1", "--seed=0"]
    command = ["batch", write({"question": "Q?"}), "--out=a.csv", *flags]
    assert pacer(*command).status == 1
    [row] = table_of("a.csv")
    assert (row["pacer_answer"], row["pacer_confidence"], "broken off" in row["pacer_error"]) == ("", "", True)
    server.script = lambda r: trace("7")
    assert (pacer(*command).status, table_of("a.csv")[0]["pacer_answer"]) == (0, "7")


@pytest.mark.parametrize("finished", [2, 3])
def test_a_race_that_failures_left_to_a_few_attempts_is_not_saved_as_answered(server, pacer, finished):
    server.script = lambda r: trace("8") if r.seed < finished else Http(400)
    command = ["batch", write({"question": "Q?"}), "--out=a.csv", "--attempts=8", "--seed=0"]
    assert (pacer(*command, '--extra-body={"n": 1}').status, "broken off" in table_of("a.csv")[0]["pacer_error"]) == (
        1,
        True,
    )
    server.script = lambda r: trace("7")
    assert (pacer(*command).status, table_of("a.csv")[0]["pacer_answer"]) == (0, "7")


def test_an_answer_whose_reviews_failed_is_kept_and_asked_again(server, pacer):
    command = ["batch", write({"question": "Q?"}), "--out=a.csv", "--attempts=4", "--seed=0", "--preset=paper"]
    server.script = by_attempt(trace("1"), trace("1"), trace("2"), trace("1"), review=Http(400))
    command += ["--warmup=4", "--keep-percent=100"]
    assert "Incomplete: 1" in pacer(*command).out
    [row] = table_of("a.csv")
    assert (row["pacer_answer"], "reviews, which failed" in row["pacer_error"]) == ("1", True)
    server.script = lambda r: trace("7")
    assert (pacer(*command).status, rows_of("a.csv")[1][1::3]) == (0, ["7", ""])


def test_a_proxy_whose_server_stays_away_stops_the_batch(server, pacer):
    server.script = lambda r: Http(503, headers={"Retry-After": "0"})
    Path("q.csv").write_text("question\n" + "\n".join(map(str, range(100))))
    status, _, err = pacer("batch", "q.csv", "--out=a.csv", "--attempts=1", "--concurrency=1", "--wait-for-server=0")
    assert (status, "503" in err, table_of("a.csv")[10]["pacer_error"][:9]) == (1, True, "not asked")


TICKETS = "id,subject,body,priority\n1,Late,It is high time,high\n2,,,\n3,Broken,It fell,low\n"


def test_a_dry_run_and_a_limit_come_before_the_whole_file(server, pacer):
    Path("t.csv").write_text(TICKETS)
    command = ["batch", "t.csv", "--question-template={{subject}}: {{body}}", "--attempts=1"]
    status, out, err = pacer(*command, "--dry-run")
    assert lines_of(out) == [{"question": "Late: It is high time"}, {"question": "Broken: It fell"}]
    assert (status, "line 3: the question is empty" in err, server.requests) == (1, True, [])
    assert "--out is missing" in pacer(*command).err
    assert (pacer(*command, "--out=a.csv", "--limit=1").status, len(table_of("a.csv"))) == (0, 1)
    pacer(*command, "--out=a.csv")
    assert [request.prompt.split(":")[0] for request in server.requests] == ["Late", "Broken"]


def test_contexts_have_their_names_and_a_releases_progress_still_counts(server, pacer):
    Path("t.csv").write_text(TICKETS)
    key = hashlib.sha256(b'{"answer_format": "json"}\nLate\n\nIt is high time').hexdigest()[:32]
    with closing(sqlite3.connect("a.csv.progress")) as db:
        db.executescript(f"""
            PRAGMA user_version = 1; CREATE TABLE results (key PRIMARY KEY, answer, confidence, tokens, error);
            INSERT INTO results VALUES ('{key}', '{{"team":"old"}}', 0.8, 9, NULL)""")
    server.script = lambda r: Say(words('{"team": "new"}'))
    flags = ["--question-column=body", "--context-column=subject", "--context-column=priority", "--answer-format=json"]
    for _ in range(2):
        pacer("batch", "t.csv", "--out=a.csv", "--attempts=1", *flags)
        assert [row["pacer_answer.team"] for row in table_of("a.csv")] == ["old", "", "new"]
    [request] = server.requests
    assert request.prompt.startswith("subject: Broken\n\npriority: low\n\nIt fell")


def test_each_field_gets_a_column_and_its_agreement(server, pacer):
    usual = {"team": "=A1", "order": {"id": 7, "paid": True}, "tags": ["a"]}
    replies = [usual, usual, usual, {**usual, "team": "b", "tags": ["a", "b"]}]
    server.script = by_attempt(*(Say(words(json.dumps(reply))) for reply in replies))
    flags = ["--answer-format=json", "--attempts=4", "--preset=paper", "--method=majority", "--seed=0"]
    for out in ("a.csv", "a.jsonl"):
        assert pacer("batch", write({"text": "Q?", "pacer_answer.old": 1}), f"--out={out}", *flags).status == 0
    [row], [line] = table_of("a.csv"), lines_of(Path("a.jsonl").read_text())
    assert list(row.items())[6:] == [
        *{"pacer_answer.order.id": "7", "pacer_agreement.order.id": "1.0"}.items(),
        *{"pacer_answer.order.paid": "true", "pacer_agreement.order.paid": "1.0"}.items(),
        *{"pacer_answer.tags": '["a"]', "pacer_agreement.tags": "0.75"}.items(),
        *{"pacer_answer.team": "'=A1", "pacer_agreement.team": "0.75"}.items(),
    ]
    assert json.loads(row["pacer_answer"]) == line["pacer_answer"] == usual
    assert line["pacer_agreement"] == {"order.id": 1, "order.paid": 1, "tags": 0.75, "team": 0.75}


def test_a_workbook_keeps_text_as_text(server, pacer):
    server.script = echo
    own = {"question": "=2+2 \x1b _x0041_", "zip": "007", "odd": "#N/A", "price": 0.5, "id": 10**18 + 1, "ok": True}
    command = ["--attempts=1", "--answer-format=text"]
    err = pacer("batch", write(own, {"question": "1/2", "odd": "x" * 40_000}), "--out=a.xlsx", *command).err
    _, first, second = openpyxl.load_workbook("a.xlsx").active
    assert [cell.value for cell in first[1:7]] == ["007", "#N/A", 0.5, "1000000000000000001", True, "=2+2"]
    assert "".join(cell.data_type for cell in first[:9]) == "sssnsbsnn"
    assert (second[6].value, "first in row 3" in err) == ("1/2", True)
    assert lines_of(pacer("batch", "a.xlsx", "--dry-run").out)[0] == {"question": own["question"]}


def test_a_workbooks_dates_stay_dates_and_its_notes_are_no_problems(server, pacer):
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 2, 1)
    for row in (["question", "day"], ["Q?", day]):
        book.active.append(row)
    book.create_sheet("notes").append(["text"])
    book.save("q.xlsx")
    pacer("batch", "q.xlsx", "--out=a.xlsx", "--attempts=1")
    assert [cell.value for cell in openpyxl.load_workbook("a.xlsx").active[2][:3]] == ["Q?", day, "43"]


def test_conversations_are_sent_as_they_are_with_their_own_tools(server, pacer):
    def script(request):
        if "response_format" in request.body:
            return Say(words('{"paid": true}'))
        return calls(("refund", {"order": 7})) if "tools" in request.body else Say(words("Hello there."))

    server.script = script
    greeting = [said("system", "Be kind."), said("user", "Hi.")]
    bodies = [
        {"messages": HISTORY, "tools": TOOLS},
        {"messages": HISTORY, "response_format": {"type": "json_object"}},
        {"messages": greeting},
    ]
    file = write(*({"custom_id": "a", "url": "/v1/chat/completions", "body": {"model": "m", **b}} for b in bodies))
    assert lines_of(pacer("batch", file, "--dry-run").out) == bodies
    pacer("batch", file, "--out=a.jsonl", "--attempts=2")
    answers = [line["pacer_answer"] for line in lines_of(Path("a.jsonl").read_text())]
    assert answers == [[CALL], {"paid": True}, "Hello there."]
    sent = [
        {name: r.body[name] for name in ("messages", "tools", "response_format") if name in r.body}
        for r in server.attempts
    ]
    assert len(sent) == 6 and all(sent.count(body) == 2 for body in bodies)


def test_the_users_check_rejects_answers_and_saved_ones_must_pass_it_too(server, pacer, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("batch_rules.py").write_text("def is_odd(answer):\n    return int(answer) % 2\n")
    server.script = by_attempt(trace("2"), trace("2"), trace("3"))
    command = ["batch", write({"question": "Q?"}), "--out=a.csv", "--attempts=3", "--method=majority", "--seed=0"]
    for flags, answer in [([], "2"), (["--check=batch_rules:is_odd"], "3")]:
        pacer(*command, *flags)
        assert table_of("a.csv")[0]["pacer_answer"] == answer


SHIPS = "Your order 4411 ships in 3 days."
SUPPORT = [said("system", "You help customers."), said("user", "Where is my order?")]


@pytest.mark.parametrize(
    ("rows", "answer"),
    [
        ([{"messages": [*SUPPORT, said("assistant", "It is on its way.")]}], SHIPS),
        ([{"messages": SUPPORT, "tools": []}, {"messages": SUPPORT, "tools": TOOLS}], SHIPS),
        ([{"question": "Where?", "tools": []}, {"question": "Where?", "tools": TOOLS}], SHIPS),
        ([{"messages": [*SUPPORT, said("assistant", "It takes 1 + 2 days. #### 3")]}], "3"),
        ([{"question": "How long?", "system": "Answer in days"}], "3"),
    ],
)
def test_the_whole_file_decides_whether_a_reply_or_a_number_is_wanted(server, pacer, rows, answer):
    server.script = lambda r: Say(words(SHIPS))
    pacer("batch", write(*rows), "--out=a.csv", "--attempts=1")
    assert [row["pacer_answer"] for row in table_of("a.csv")] == [answer] * len(rows)
    assert {"boxed" in request.prompt for request in server.attempts} == {answer == "3"}


def test_a_rows_warning_is_kept_with_it_and_makes_it_doubtful(server, pacer):
    server.script = lambda r: Say(words(SHIPS)) if r.prompt.startswith("Where") else trace("3")
    command = ["batch", write({"question": "1+2?"}, {"question": "Where?"}), "--out=a.csv", "--concurrency=1"]
    for _ in range(2):
        _, out, err = pacer(*command)
        assert "Doubtful: 1 of" in out and "answers_guessed on 1 of the rows, such as line 2" in err
        sound, guessed = (row["pacer_warnings"] for row in table_of("a.csv"))
        assert ":" not in sound and guessed.startswith("answers_guessed: 4 of 4 answers are only the last number")


def test_reused_answers_are_counted_with_those_of_other_settings(server, pacer):
    def said_by(*flags):
        return pacer("batch", "p.jsonl", "--out=a.csv", "--attempts=1", *flags).out

    write({"question": "1"}, {"question": "1"}, {"question": "2"})
    assert "Reused" not in said_by("--limit=2")
    assert "Reused: 2 answers of earlier runs, by scripted. To ask them again, delete a.csv.progress." in said_by()
    assert "other settings" not in said_by("--concurrency=2", "--model=scripted")
    for flag in ("--temperature=0.3", "--model=other", "--free-text=note", '--extra-body={"min_p": 0.1}'):
        assert "3 of them were made with other settings or another model" in said_by(flag), flag
    assert len(server.attempts) == 2


def test_an_earlier_file_is_kept_unless_the_new_one_holds_all_of_it(server, pacer):
    def kept_by(*flags):
        before, copies = Path("a.csv").read_text(), set(Path().glob("*.bak"))
        err = pacer("batch", "p.jsonl", "--out=a.csv", "--attempts=1", *flags).err
        return [(new.read_text() == before, new.name in err) for new in set(Path().glob("*.bak")) - copies]

    write({"question": "1"}, {"question": "2"})
    Path("a.csv").write_text("my accounts")
    kept = [(True, True)]
    assert [kept_by("--limit=1"), kept_by(), kept_by(), kept_by("--limit=1"), kept_by()] == [kept, [], [], kept, []]
    Path("a.csv").write_text(Path("a.csv").read_text().replace("43", "mended"))
    assert kept_by() == kept
    server.script = lambda r: Http(400)
    assert (kept_by("--labels=a,b"), Path("a.csv.bak").read_text()) == (kept, "my accounts")


def test_json_lines_lose_no_cell_of_a_table(server, pacer):
    Path("q.csv").write_text("question,note,note,note_2\nQ?,a,b,c\nR?,d,e,f,g\n")
    pacer("batch", "q.csv", "--out=a.jsonl", "--attempts=1")
    first, second = lines_of(Path("a.jsonl").read_text())
    assert list(first.items())[1:4] == [("note", "a"), ("note_3", "b"), ("note_2", "c")]
    assert second["surplus_cells"] == ["g"]


def test_a_workbooks_cells_are_asked_as_they_show_or_fail_their_row(server, pacer):
    book = openpyxl.Workbook()
    for row in (["zip", "body"], [2134, "Late"], [21340001, None], [1, "=A2&B2"], [1, "#N/A"], [None, None, "=A2"]):
        book.active.append(row)
    book.active["A2"].number_format, book.active["A3"].number_format = "00000", r"00000\-0000"
    book.active["B3"].number_format = "@"
    book.save("q.xlsx")
    pacer("batch", "q.xlsx", "--out=a.csv", "--attempts=1", "--question-template={{zip}}: {{body}}")
    assert sorted(request.prompt.split("\n")[0] for request in server.requests) == ["02134-0001:", "02134: Late"]
    first, _, formula, error = table_of("a.csv")
    assert (first["zip"], formula["body"]) == ("02134", "=A2&B2")
    assert "no saved result" in formula["pacer_error"] and "spreadsheet error #N/A" in error["pacer_error"]


def test_the_schema_of_the_flag_is_the_only_one_sent(server, pacer):
    server.script = lambda r: Say(words('{"n": 1}'))
    own = {"type": "json_schema", "json_schema": {"name": "own", "schema": {"required": ["other"]}}}
    flags = ["--out=a.csv", "--attempts=1", '--answer-schema={"type": "object", "required": ["n"]}']
    err = pacer("batch", write({"question": "Q?", "response_format": own}), *flags).err
    assert "Left out: 'response_format'" in err and "other" not in json.dumps(server.requests[0].body)
    assert table_of("a.csv")[0]["pacer_answer.n"] == "1"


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


def test_an_instructions_input_is_always_asked(pacer):
    inputs = ["91", "1", "", "dog", "Two words.", 7]
    file = write(*({"instruction": "Is it above 10?", "input": one, "output": "no"} for one in inputs))
    _, out, err = pacer("batch", file, "--dry-run")
    assert lines_of(out) == [{"question": f"Is it above 10?\n\n{one}".strip()} for one in inputs]
    assert "question 'instruction', 'input'" in err and "Warning" not in err
    assert "91" not in pacer("batch", file, "--dry-run", "--ignore-column=input").out


def test_rows_that_differ_only_in_what_is_left_out_are_warned_of(pacer):
    def said_of(rows, *flags):
        return pacer("batch", write(*rows), "--dry-run", *flags).err

    distinct = [{"question": f"{n}?", "n": n, "set": "a"} for n in range(1200)]
    alike = [{"question": "Is it prime?", "n": n, "set": "a"} for n in range(400)]
    for flags in ([], ["--question-template=Say: {{question}}"]):
        err = said_of(distinct + alike, *flags)
        assert "399 of 1,600 rows repeat" in err and "line 1202 does that of line 1201" in err
        assert "They differ in 'n', which" in err
    assert "Warning" not in said_of(alike, "--context-column=n") + said_of(alike, "--ignore-column=n")
    assert "Warning" not in said_of(distinct[:50] + alike[:3]) + said_of(alike[:1] * 50)


def test_a_workbooks_percentages_and_codes_stay_numbers(server, pacer):
    book = openpyxl.Workbook()
    for row in (["question", "discount", "zip"], ["Q?", 0.256, 2134]):
        book.active.append(row)
    book.active["B2"].number_format, book.active["C2"].number_format = "0.0%", "00000"
    book.save("q.xlsx")
    pacer("batch", "q.xlsx", "--out=a.xlsx", "--attempts=1")
    cells = openpyxl.load_workbook("a.xlsx").active[2][1:3]
    assert [(cell.value, cell.number_format) for cell in cells] == [(0.256, "0.0%"), (2134, "00000")]
