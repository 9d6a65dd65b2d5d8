"""solve, review, report and doctor."""

import asyncio
import contextlib
import io
import json
import os
import pty
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from pacer_graph.apps import doctor
from pacer_graph.engine import sampling
from tests.helpers import SMALL_FLAGS, contested, eventually
from tests.scripted import WIRE, Http, Say, trace, words

HOSTILE = "[red]x[/] \x1b[2J\x1b]0;t\x07 :smile:"


def test_solve_shows_plain_progress_then_the_answer_votes_and_cost(server, pacer):
    server.script = contested(trace("43"))
    status, out, err = pacer("solve", "Q?", *SMALL_FLAGS)
    assert status == 0
    assert out.startswith("Answer: 43\n")
    assert ["43", "23%", "from", "1", "100%", "from", "4"] in [line.split() for line in out.splitlines()]
    assert "Tokens: 139 generated (48 warm-up, 43 online, 48 review)" in out
    assert "attempt 5 cancelled after 7 tokens: unstable" in err
    assert "\x1b" not in out + err


def test_json_and_standard_input(server, pacer, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("Café?\r\n".encode("utf-16"))))
    status, out, _ = pacer("solve", "--json", *SMALL_FLAGS, "--extra-body", '{"min_p": 0.1}')
    assert (status, list(json.loads(out)), json.loads(out)["answer"]) == (0, ["answer", "pacer"], "43")
    assert server.requests[0].prompt.startswith("Café?\n\nReason")
    assert server.requests[0].body["min_p"] == 0.1


def test_no_answer_is_status_1(server, pacer):
    status, out, err = pacer("solve", "Q?", *SMALL_FLAGS, "--max-tokens=3")
    assert (status, out.splitlines()[0]) == (1, "No answer.")
    assert "raise max_tokens" in err


def test_a_terminal_gets_a_live_display_in_which_model_text_stays_text(server):
    warmup = [trace(HOSTILE, steps=asyncio.Semaphore(0)) for _ in range(4)]
    server.script = lambda r: warmup[r.seed] if r.seed < 4 else trace(HOSTILE)
    ours, theirs = pty.openpty()
    shown = bytearray()

    def watch():
        with os.fdopen(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while more := terminal.read(4096):
                shown.extend(more)

    command = [sys.executable, "-m", "pacer_graph.cli", "solve", "Q?", *SMALL_FLAGS]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm", "COLUMNS": "120"}):
        os.close(theirs)
        (watcher := threading.Thread(target=watch)).start()
        try:
            server.step(warmup[0])
            eventually(lambda: server.open == 4)
            time.sleep(sampling._TICK_SECONDS)  # the next token after this long updates the count
            server.step(warmup[0])
            eventually(lambda: b"4 running" in shown)
        finally:
            for reply in warmup * 13:
                server.step(reply)
            watcher.join()
    screen = bytes(shown)
    for part in (
        b"Warm-up",
        b"4 running",
        b"4 finished, 48 tokens",
        b"Review",
        rb"[red]x[/] \x1b[2J\x1b]0;t\x07 :smile:",
    ):
        assert part in screen
    assert b"\x1b[2J" not in screen


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", " "], "question is empty"),
        (["solve", "Q", "--attempts=0"], "attempts should be greater than or equal to 1, not 0"),
        (["solve", "Q", "--warmup=300", "--attempts=256"], "must not exceed attempts (256)"),
        (["solve", "Q", "--method=best"], "'self_refine'"),
        (["solve", "Q", "--preset=fast"], "paper or adaptive"),
        (["solve", "Q", "--extra-body=[1]"], "JSON object"),
        (["solve", "Q", "--base-url=localhost:8000"], "not an address"),
        (["solve", "Q", "--review-prompt=absent.txt"], "nor a file"),
        (["solve", "Q", "--review-prompt=junk"], "junk: review_prompt has the unknown placeholder {{oops}}"),
        (["solve", "Q", "--save=no/folder.json"], "cannot be written"),
        (["solve", "Q", "--checkpoint=junk"], "not a checkpoint file"),
        (["solve", "Q", "--local", "--model=junk"], "not a GGUF file"),
        (["solve", "Q", "--local", "--model=absent.gguf"], "no model at absent.gguf"),
        (["review", "junk"], "junk, line 1: not valid JSON"),
        (["report", "absent.json"], "cannot be read"),
    ],
)
def test_wrong_input_is_one_sentence_and_status_2(server, pacer, arguments, cause):
    Path("junk").write_text("{{oops}} " * 20)
    status, out, err = pacer(*arguments)
    assert (status, out, err.count("\n"), server.requests) == (2, "", 1, [])
    assert cause in err
    assert Path("junk").read_text() == "{{oops}} " * 20


def test_an_unreachable_server_is_one_sentence_and_status_1(server, pacer):
    server.stop()
    status, _, err = pacer("solve", "Q?")
    assert (status, err.count("\n")) == (1, 1)
    assert server.url in err and "--local" in err


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pacer_graph.cli", "--help"], capture_output=True, text=True
    )
    assert "solve" in done.stdout and "typer" in done.stderr
    assert not [name for name in ("langchain", "pydantic", "aiohttp", "sympy") if name in done.stderr]


@pytest.fixture
def saved(server, pacer):
    server.script = contested(lambda r: trace("43" if "REVIEW" in r.prompt and r.seed < 8192 else None))
    pacer("solve", "Q?", *SMALL_FLAGS, "--save=run.json")
    sent = {request.seed: request.body["messages"] for request in server.reviews}
    server.requests.clear()
    Path("mine.txt").write_bytes("REVIEW café\r\n{{question}}\r\n".encode("utf-8-sig"))
    return sent


def test_review_repeats_only_the_reviews(server, pacer, saved):
    prompts = ["--review-prompt=paper", "--review-prompt=mine.txt"]
    paper, mine = json.loads(pacer("review", "run.json", *prompts, "--repeats=2", "--json").out)["results"]
    assert [(t["answer"], t["changed"], t["tokens"]) for t in paper["repeats"]] == [("41", 0, 48)] * 2
    assert [(t["answer"], t["changed"]) for t in mine["repeats"]] == [("43", 3), ("41", 0)]
    assert (len(server.attempts), len(server.reviews)) == (0, 16)
    assert {r.seed: r.body["messages"] for r in server.reviews if r.seed < 8192 and "REVIEW" not in r.prompt} == saved
    assert "REVIEW café\nQ?" in {request.prompt for request in server.reviews}
    table = pacer("review", "run.json", *prompts, "--repeats=2").out
    assert "43 (1/2), 41 (1/2)" in table and "0 to 3 of 4" in table


def test_a_review_warning_names_its_run_and_prompt_once(pacer, saved):
    flags = ["--review-prompt=paper", "--review-prompt=blind", "--review-tokens=2", "--repeats=2"]
    warnings = pacer("review", "run.json", *flags).err.splitlines()
    assert [line.partition(" were cut off")[0] for line in warnings] == [
        "Warning for run.json with paper: 4 of 4 reviews",
        "Warning for run.json with blind: 4 of 4 reviews",
    ]


def test_show_prompt_prints_what_would_be_sent_and_needs_no_server(server, pacer, saved):
    server.stop()
    status, out, _ = pacer("review", "run.json", "--show-prompt")
    assert status == 0
    assert all(messages[-1]["content"] in out for messages in saved.values())


def test_a_run_from_a_newer_release_or_with_parts_missing_is_refused(pacer, saved):
    run = json.loads(Path("run.json").read_text())
    for change, cause in [
        ({"format": 99}, "newer"),
        ({"sampled": [{}]}, "not a whole run"),
        ({"settings": {"window": 0}}, "window"),
    ]:
        Path("other.json").write_text(json.dumps({**run, **change}))
        status, _, err = pacer("review", "other.json")
        assert (status, cause in err) == (2, True)


def test_report_reads_a_saved_run_or_json_output(pacer, saved):
    Path("bare.json").write_text(pacer("solve", "Q?", *SMALL_FLAGS, "--json", "--html=direct.html").out, "utf-16")
    assert pacer("report", "run.json").status == pacer("report", "bare.json").status == 0
    assert Path("run.html").read_text() == Path("direct.html").read_text()
    assert "Answer: 41" in Path("bare.html").read_text()


def varied(server):
    return lambda _: trace("1", [tuple(range(-20, 0))] * 2000, tag=str(len(server.requests)), delay=0.01)


@pytest.mark.parametrize(
    ("trouble", "line"),
    [
        (None, "ok    cancellation"),
        ("keeps generating", "fail  cancellation"),
        (Say([(" x", None)] * 30), "fail  logprobs"),
        (trace("1", length=30), "warn  logprobs        2 usable"),
        (trace("1", length=30), "warn  samples"),
        (Say(words("a b c d", None, "reasoning") + words("e f g h i")), "fail  thinking"),
        (Say(words("a b c d", 5.0, "reasoning")), "ok    thinking"),
        (Http(404, (WIRE / "vllm-404-model.json").read_bytes()), "fail  model"),
        (Http(400, b'{"error": "too many logprobs"}'), "--max-logprobs"),
        ("down", "fail  reachable"),
        ("sglang", "skip  cancellation"),
        ("max_tokens", "ok    token limit     obeyed, as max_tokens"),
        ("no limit", "fail  token limit"),
        (trace("1", length=30, wait=0.5), "fail  streaming"),
    ],
    ids=range(14),
)
def test_doctor(server, pacer, monkeypatch, trouble, line):
    monkeypatch.setattr(doctor, "_SETTLE_SECONDS", 0.15)
    server.script = (lambda _: trouble) if isinstance(trouble, Say | Http) else varied(server)
    server.ignores_disconnects = trouble == "keeps generating"
    server.owner = trouble if trouble == "sglang" else "vllm"
    server.limit_name = trouble if trouble in ("max_tokens", "no limit") else server.limit_name
    if trouble == "down":
        server.stop()
    status, out, _ = pacer("doctor")
    assert line in out
    assert status == ("fail " in out)
    assert trouble or "warn" not in out
