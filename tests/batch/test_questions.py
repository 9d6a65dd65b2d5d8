"""What `pacer batch` asks for a row."""

import hashlib
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import openpyxl
import pytest

from tests.batch.files import SHIPS, lines_of, table_of
from tests.problems.test_benchmark_shapes import write
from tests.problems.test_conversations import CALL, HISTORY, TOOLS, said
from tests.scripted import Say, calls, words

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
