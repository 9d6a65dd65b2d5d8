"""Servers that go away, allow few streams, or leave one hanging."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pacer_graph import PacerError
from tests.helpers import QUESTION, SMALL_FLAGS, codes, eventually, small_graph
from tests.scripted import Http, Say, by_attempt, trace


def away_for(server, seconds, how):
    """From the fifth attempt on."""
    back = threading.Event()

    def outage():
        if how == "stopped":
            server.stop()
        back.wait(seconds)
        if how == "stopped":
            server.start()
        back.set()

    thread = threading.Thread(target=outage)

    def script(request):
        if request.seed == 4 and thread.ident is None:
            thread.start()
        if thread.ident is None or back.is_set():
            return trace("43")
        return trace("1", then="hang") if how == "stopped" else Http(how)

    server.script = script
    return thread


@pytest.mark.parametrize("how", ["stopped", 502, 503, 429])
def test_a_run_waits_for_the_server_and_loses_nothing(server, how, caplog):
    outage = away_for(server, 2, how)
    graph = small_graph(server, attempts=40, model={"max_retries": 1})
    *events, (_, out) = graph.stream(QUESTION, stream_mode=["custom", "values"])
    outage.join()
    assert (out["pacer"]["votes"][0]["count"], codes(out) - {"identical_traces"}) == (40, set())
    assert [event["code"] for _, event in events if event.get("type") == "pacer.notice"] == ["server_away"]
    assert "is away" in caplog.text
    assert len(server.requests) < 250  # the calls take turns to try it


def test_a_new_question_waits_too(server):
    graph = small_graph(server)
    graph.invoke(QUESTION)
    server.stop()
    (restart := threading.Timer(1, server.start)).start()
    assert graph.invoke(QUESTION)["answer"] == "43"
    restart.join()


def test_the_command_says_that_it_waits_and_tells_of_a_loss_first(server, pacer, monkeypatch):
    server.script = lambda r: trace("43") if r.seed < 4 else Http(502)
    monkeypatch.setattr(sys, "stdout", sys.stderr)
    shown = pacer("solve", "Q?", *SMALL_FLAGS, "--attempts=40", "--wait-for-server=1.5").err
    assert shown.count("is away") == 1
    assert shown.index("36 of 40 attempts failed") < shown.index("Answer: 43")


@pytest.mark.parametrize("status", [429, 503])
def test_the_limit_on_streams_is_found_and_later_left(server, status):
    server.script = lambda r: Http(status) if server.open >= 16 else trace("43", wait=0.1)
    graph = small_graph(server, attempts=256, warmup=64, method="deepconf")
    assert graph.invoke(QUESTION)["pacer"]["votes"][0]["count"] == 256
    assert len(server.requests) < 512
    wide = threading.Event()
    server.script = lambda r: trace("43", hold=wide)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(graph.invoke, QUESTION)
        try:
            eventually(lambda: server.open > 32)
        finally:
            wide.set()
    assert running.result()["answer"] == "43"


FULL = b'data: {"error": {"code": 500, "message": "Context size has been exceeded."}}\n\n'
TOKEN = b'data: {"choices": [{"delta": {"content": "x"}}]}\n\n'


def test_a_shared_context_that_fills_gets_fewer_streams(server):
    server.owner = "llamacpp"
    full = Http(200, TOKEN + FULL, content_type="text/event-stream")
    server.script = lambda r: full if server.open >= 2 else trace("43", delay=0.01)
    out = small_graph(server, attempts=24, method="majority", model={"max_retries": 0}).invoke(QUESTION)
    assert out["pacer"]["votes"][0]["count"] == 24


def test_a_trace_that_fills_the_context_alone_is_cut_off(server):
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


@pytest.mark.parametrize("hung", [trace("9", then="hang"), trace("9", wait=99)], ids=["part-way", "from the start"])
def test_a_hung_stream_is_retried_while_others_talk(server, hung):
    talking = trace("1", length=3000, delay=0.01)
    server.script = by_attempt(trace("1"), lambda r: trace("1") if r.retry else hung, talking)
    graph = small_graph(server, attempts=3, warmup=3, method="deepconf", model={"timeout": 0.5})
    (running := threading.Thread(target=graph.invoke, args=[QUESTION])).start()
    try:
        eventually(lambda: any(request.retry for request in server.requests), seconds=15)
        assert server.generated < 3000
    finally:
        server.script = lambda r: trace("1")
        server.stop()
        server.start()
        running.join()


@pytest.mark.parametrize(("pings", "requests"), [(1.2, 1), (99, 2)])
def test_keep_alives_count_as_life_up_to_ten_timeouts(server, pings, requests):
    server.script = lambda r: trace("1", pings=0 if r.retry else pings)
    out = small_graph(server, attempts=1, warmup=1, method="deepconf", model={"timeout": 0.4}).invoke(QUESTION)
    assert (out["answer"], len(server.requests)) == ("1", requests)


def test_empty_events_are_only_keep_alives(server):
    empty = Say([("", None)] * 9999, delay=0.02)
    server.script = lambda r: trace("1") if r.retry else empty
    out = small_graph(server, attempts=1, warmup=1, method="deepconf", model={"timeout": 0.2}).invoke(QUESTION)
    assert out["answer"] == "1"


def test_a_question_that_alone_is_turned_away_fails_while_the_others_are_answered(server):
    server.script = lambda r: Http(429) if r.prompt.startswith("bad") else trace("43", wait=0.2)
    graph = small_graph(server, method="majority", wait_for_server=1)
    graph.invoke(QUESTION)
    with ThreadPoolExecutor(1) as thread:
        bad = thread.submit(graph.invoke, {"question": "bad"})
        while not bad.done():
            assert graph.invoke(QUESTION)["pacer"]["votes"][0]["count"] == 8
    assert isinstance(bad.exception(), PacerError)
    server.peak = 0
    # Its refusals narrowed the limit on streams, which must widen again.
    assert any(graph.invoke(QUESTION) and server.peak == 8 for _ in range(20))
