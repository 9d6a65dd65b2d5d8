"""Outages and limits as they show on real sockets. The rules themselves are tested on a virtual clock."""

import json
import subprocess
import sys

import pytest
from langgraph.checkpoint.memory import InMemorySaver

from tests.helpers import QUESTION, SMALL_FLAGS, small_graph
from tests.scripted import Http, by_attempt, trace

THREAD = {"configurable": {"thread_id": "1"}}


@pytest.mark.parametrize("stopped_at", ["the start", "online"])
def test_a_run_says_that_a_stopped_server_is_away_and_goes_on_when_it_is_back(server, stopped_at):
    graph = small_graph(server, model={"max_retries": 1})
    graph.invoke(QUESTION)
    if stopped_at == "online":
        graph = small_graph(server, model={"max_retries": 1}, checkpointer=InMemorySaver())
        graph.invoke(QUESTION, THREAD, interrupt_before=["online_sampling"])
    server.stop()
    notices = []
    for mode, chunk in graph.stream(None if graph.checkpointer else QUESTION, THREAD, stream_mode=["custom", "values"]):
        if mode == "custom" and chunk["type"] == "pacer.notice":
            notices.append(chunk["code"])
            server.start()
    assert (notices, chunk["pacer"]["votes"][0]["count"]) == (["server_away"], 8)


def test_the_command_says_that_it_waits_and_tells_of_a_loss_first(server, pacer, monkeypatch):
    server.script = lambda r: trace("43") if r.seed < 4 else Http(502)
    monkeypatch.setattr(sys, "stdout", sys.stderr)
    shown = pacer("solve", "Q?", *SMALL_FLAGS, "--attempts=40", "--wait-for-server=0.3").err
    assert shown.count("is away") == 1
    assert shown.index("36 of 40 attempts failed") < shown.index("Answer: 43")


FULL = b'data: {"error": {"code": 500, "message": "Context size has been exceeded."}}\n\n'
TOKEN = b'data: {"choices": [{"delta": {"content": "x"}}]}\n\n'


def test_a_full_context_is_recognised_inside_a_stream(server):
    server.script = by_attempt(Http(200, TOKEN + FULL, content_type="text/event-stream"), trace("1"))
    report = small_graph(server, attempts=2, warmup=1, method="majority", concurrency=1).invoke(QUESTION)["pacer"]
    assert [trace["status"] for trace in report["traces"]] == ["truncated", "finished"]


def test_too_few_file_descriptors_only_slow_a_run(server):
    server.script = lambda r: trace("43", delay=0.01)
    limited = ["bash", "-c", 'ulimit -n 40; exec "$@"', "-", sys.executable, "-m", "pacer_graph.cli"]
    done = subprocess.run(
        [*limited, "solve", "Q?", "--method=majority", "--attempts=96", "--json"], capture_output=True
    )
    assert json.loads(done.stdout)["pacer"]["votes"][0]["count"] == 96
