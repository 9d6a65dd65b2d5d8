"""pacer batch."""

import csv
import json
from pathlib import Path

import pytest

from tests.forked import killed_afterwards, shares_imports
from tests.helpers import eventually
from tests.scripted import Http, trace


def rows_of(name):
    with Path(name).open(newline="") as file:
        return list(csv.reader(file))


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
    assert "line 2" in json.loads(second)["pacer_error"]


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


def test_a_wrong_key_stops_the_batch_at_once(server, pacer):
    server.script = lambda r: Http(401)
    Path("q.csv").write_text("question\n" + "\n".join(map(str, range(500))))
    status, _, err = pacer("batch", "q.csv", "--out=a.csv")
    assert (status, "check the key" in err, len(server.requests) < 30, len(rows_of("a.csv"))) == (1, True, True, 501)


@pytest.mark.parametrize(
    ("out", "cause"), [("q.csv", "overwrite"), ("a.xlsx", "must end in"), ("no/a.csv", "cannot be written")]
)
def test_a_wrong_output_is_refused_first(server, pacer, out, cause):
    Path("q.csv").write_text("question\nQ?")
    status, _, err = pacer("batch", "q.csv", "--out", out)
    assert (status, cause in err, server.requests) == (2, True, [])
