"""What `pacer batch` does when rows or servers fail, and what the next run asks again."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.batch.files import echo, rows_of, table_of
from tests.forked import killed_afterwards, shares_imports
from tests.helpers import eventually
from tests.problems.test_benchmark_shapes import write
from tests.scripted import Http, by_attempt, trace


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
    command = ["batch", write({"question": "Q?"}), "--out=a.csv", "--attempts=32", "--seed=0"]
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


def test_the_users_check_rejects_answers_and_saved_ones_must_pass_it_too(server, pacer, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("batch_rules.py").write_text("def is_odd(answer):\n    return int(answer) % 2\n")
    server.script = by_attempt(trace("2"), trace("2"), trace("3"))
    command = ["batch", write({"question": "Q?"}), "--out=a.csv", "--attempts=3", "--method=majority", "--seed=0"]
    for flags, answer in [([], "2"), (["--check=batch_rules:is_odd"], "3")]:
        pacer(*command, *flags)
        assert table_of("a.csv")[0]["pacer_answer"] == answer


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


def test_ctrl_c_says_what_was_saved_and_how_to_go_on(server, pacer):
    Path("asked.jsonl").write_text('{"question": "Quick?"}\n{"question": "Slow?"}\n')
    server.script = lambda request: trace("43", then="hang") if "Slow" in request.prompt else trace("43")
    flags = ["batch", "asked.jsonl", "--out=answers.csv", "--attempts=1"]
    with subprocess.Popen([sys.executable, "-m", "pacer_graph.cli", *flags], stderr=subprocess.PIPE, text=True) as run:
        next(line for line in run.stderr if line.startswith("1/2 rows"))
        run.send_signal(signal.SIGINT)
        assert "Stopped after 1 of 2 answers. They are saved in answers.csv.progress." in run.stderr.read()
    server.script, server.requests = lambda request: trace("43"), []
    assert (run.returncode, pacer(*flags).status, len(server.requests)) == (130, 0, 1)
