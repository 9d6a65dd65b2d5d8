"""A real model behind the embedded llama.cpp server."""

import json
import subprocess
import sys
from typing import Literal

import psutil
import pytest
from pydantic import BaseModel

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.answers.labels import LabelAnswer
from pacer_graph.apps.local.embedded import embedded_server
from pacer_graph.apps.local.weights import gguf_file
from tests.helpers import TINY_MODEL, eventually


def test_a_whole_run(pacer):
    flags = [
        "--attempts=16",
        "--keep-percent=10",
        "--temperature=0.9",
        "--warmup=4",
        "--window=8",
        "--max-tokens=60",
        "--review-tokens=12",
        "--rationale-tokens=8",
        "--solution-tokens=8",
    ]
    prompts = ["--solve-prompt={{question}}", "--review-prompt={{question}} {{packet}}"]
    status, out, _ = pacer(
        "solve", "What is 17 + 26?", "--local", f"--model={TINY_MODEL}", "--seed=0", "--json", *flags, *prompts
    )
    report = json.loads(out)["pacer"]
    assert status == 0
    assert any(trace["status"] == "cancelled" for trace in report["traces"])
    assert all(2 < trace["stability"] < 30 for trace in report["traces"])
    assert all(0 < trace["review"]["tokens"] <= 12 for trace in report["traces"] if trace["in_pool"])
    assert not [child for child in psutil.Process().children() if "server_process" in " ".join(child.cmdline())]


def test_doctor_on_a_gguf_file(pacer):
    status, out, _ = pacer("doctor", "--local", f"--model={gguf_file(TINY_MODEL, print)}")
    assert status == 0
    assert "ok    logprobs        20 a token" in out and "ok    cancellation" in out


def test_a_question_that_cannot_fit(monkeypatch):
    with embedded_server(TINY_MODEL) as server, pytest.raises(PacerError, match="context holds 2,048"):
        monkeypatch.setenv("PACER_BASE_URL", server.base_url)
        create_graph().invoke({"question": "word " * 3000})


def test_the_server_serves_a_program_and_does_not_outlive_a_killed_command():
    program = "import os, sys; print(os.environ['PACER_MODEL'], flush=True); sys.stdin.read()"
    command = [sys.executable, "-m", "pacer_graph.cli", "local", f"--model={TINY_MODEL}", sys.executable, "-c", program]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline().strip() == TINY_MODEL
        (server,) = (
            child for child in psutil.Process(process.pid).children() if "server_process" in " ".join(child.cmdline())
        )
        process.kill()
        eventually(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE)


def test_a_broken_gguf_file_gets_llama_cpps_reason(pacer, tmp_path):
    (tmp_path / "cut.gguf").write_bytes(b"GGUF")
    status, _, err = pacer("solve", "Q?", "--local", "--model=cut.gguf")
    assert (status, "llama.cpp could not serve cut.gguf" in err) == (1, True)


def test_labels_and_objects(monkeypatch):
    class Person(BaseModel):
        name: Literal["Ann", "Bob"]
        adult: bool

    short = {
        "attempts": 6,
        "seed": 0,
        "max_tokens": 48,
        "review_tokens": 24,
        "rationale_tokens": 8,
        "solution_tokens": 8,
    }
    with embedded_server(TINY_MODEL) as server:
        monkeypatch.setenv("PACER_BASE_URL", server.base_url)
        graph = create_graph(settings=Settings.adaptive(**short, temperature=0.3), output=Person)
        out = graph.invoke({"question": "Ann is 30 years old. Who is the person, and is she an adult?"})
        assert (out["parsed"].name, set(out["pacer"]["fields"])) == ("Ann", {"name", "adult"})

        # So small a model follows an instruction only after examples.
        labels, shown = ["POSITIVE", "NEGATIVE"], []
        for text, label in [("I love it.", "positive"), ("It is awful.", "negative"), ("What a joy.", "positive")]:
            shown += [("user", f"{text}\n\n{LabelAnswer(labels).instruction}"), ("ai", rf"\boxed{{{label}}}")]
        graph = create_graph(settings=Settings.adaptive(**short, temperature=0.3, labels=labels))
        assert graph.invoke({"messages": [*shown, ("user", "I love this film.")]})["answer"] in labels
