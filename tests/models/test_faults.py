"""What servers really do, and what must survive it."""

import math
import threading
import traceback

import pytest
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerError, create_graph
from tests.helpers import QUESTION, codes, contested, small_graph
from tests.scripted import WIRE, Http, Say, trace, words

FAULTS = {
    "429": Http(429),
    "500": Http(500),
    "502 page": Http(502, b"<html><h1>Bad Gateway</h1></html>", content_type="text/html"),
    "dropped": trace("9", then="drop"),
    "error inside 200": trace("9", then="error"),
    "no finish reason": trace("9", finish=None),
    "finish reason error": trace("9", finish="error"),
    "aborted": trace("9", finish="abort"),
    "out of resources": trace("9", finish="insufficient_system_resource"),
    "garbage": Http(200, b"data: {oops\n\n", content_type="text/event-stream"),
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_passing_fault_is_retried_and_its_tokens_are_counted(server, fault):
    server.script = lambda r: fault if r.retry == 0 and r.seed in (0, 3) else trace("43")
    out = small_graph(server, attempts=2, warmup=1).invoke(QUESTION)
    assert [(t["answer"], t["review"]["status"]) for t in out["pacer"]["traces"]] == [("43", "finished")] * 2
    assert out["pacer"]["tokens"]["total"] == server.generated
    assert len(server.requests) == 6


def test_the_header_retry_after_is_read(server):
    server.script = lambda r: trace("43") if r.retry else Http(429, headers={"Retry-After": "0.3"})
    small_graph(server, attempts=1, warmup=1, method="deepconf").invoke(QUESTION)
    assert server.requests[1].at - server.requests[0].at >= 0.3


@pytest.mark.parametrize(
    ("refusal", "said"),
    [
        (Http(401, b'{"error": "Unauthorized"}'), "Unauthorized"),
        (Http(404, (WIRE / "vllm-404-model.json").read_bytes()), "The model `nope` does not exist"),
        (
            Http(200, (WIRE / "vllm-error-inside-http-200.sse").read_bytes(), content_type="text/event-stream"),
            "max allowed: 20",
        ),
        (Http(422, b'{"detail": "top_k: extra field"}'), "top_k: extra field"),
        (Http(200, b"<html>Log in</html>", content_type="text/html"), "not a stream"),
        (Http(200, b"data: " + b"x" * 17 * 2**20, content_type="text/event-stream"), "16 MB"),
    ],
    ids=range(6),
)
def test_a_refusal_costs_one_request(server, refusal, said):
    server.script = lambda _: refusal
    with pytest.raises(PacerError, match=said) as raised:
        create_graph().invoke(QUESTION)
    assert server.url in str(raised.value)
    assert len(server.requests) == 1


def test_a_server_that_fails_everything_is_an_error_after_a_few_attempts(server):
    server.script = lambda _: Http(503)
    with pytest.raises(PacerError, match="keeps failing: HTTP 503: scripted trouble"):
        small_graph(server, attempts=256, warmup=64).invoke(QUESTION)
    assert len({request.seed for request in server.requests}) == 3


def test_a_server_that_is_down(server):
    server.stop()
    with pytest.raises(PacerError, match=f"Cannot reach {server.url}"):
        create_graph().invoke(QUESTION)


def test_an_extension_that_is_refused_is_dropped(server):
    refusal = Http(400, b'{"error": {"message": "unknown field stream_interval"}}')
    server.script = lambda r: refusal if "stream_interval" in r.body else trace("43")
    assert small_graph(server, window=2048).invoke(QUESTION)["answer"] == "43"


def stop_at_first_online_attempt(server):
    script = contested()

    def stopping(request):
        if request.seed != 4:
            return script(request)
        threading.Thread(target=server.stop).start()
        return trace("1", then="hang")

    server.script = stopping


def test_losing_the_server_without_a_checkpointer_answers_from_what_there_is(server):
    stop_at_first_online_attempt(server)
    out = small_graph(server, attempts=200, concurrency=1, wait_for_server=0.3).invoke(QUESTION)
    assert out["answer"] == "41"
    assert out["pacer"]["warnings"][0]["code"] == "failed_attempts"
    assert "reviews failed" in str(out["pacer"]["warnings"])


def test_losing_the_server_with_a_checkpointer_raises_and_resumes(server):
    stop_at_first_online_attempt(server)
    graph, thread = (
        small_graph(server, concurrency=1, wait_for_server=0.3, checkpointer=InMemorySaver()),
        {"configurable": {"thread_id": "1"}},
    )
    with pytest.raises(PacerError, match="Cannot reach"):
        graph.invoke(QUESTION, thread)
    server.script, server.requests = contested(), []
    server.start()
    assert not codes(graph.invoke(None, thread))
    assert [request.seed for request in server.attempts] == [4, 5, 6, 7]


@pytest.mark.parametrize("per_event", [1, 3, 100])
@pytest.mark.parametrize("style", ["reasoning", "reasoning_content", "tags", "closing tag", "channels"])
def test_thinking_in_every_style_is_scored_and_shown_without_markers(server, style, per_event):
    opener, closer = {
        "tags": ("<think>", "</think>"),
        "closing tag": ("", "</think>"),
        "channels": ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>"),
    }.get(style, ("", ""))
    thinking = words(rf"{opener}Maybe \boxed{{1}} or so{closer}", 2.0, style if "reasoning" in style else "content")
    server.script = lambda _: Say([*thinking, *words("The answer is 2.", 8.0)], per_event=per_event)
    out = small_graph(server, attempts=1, warmup=1).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["threshold"], out["messages"][-1].content) == ("2", 2, "The answer is 2.")
    assert out["pacer"]["packet"][0]["rationale"] == "Maybe \\boxed{1} or so\n\nThe answer is 2."


def test_unusable_logprobs_are_counted_but_not_scored(server):
    odd = [(), (0.0,), (None, -3.0), (math.nan, -2.0, -4.0), (-9999.0, -math.inf, -1.0, -9.0), None]
    server.script = lambda _: Say([*((" x", logprobs) for logprobs in odd), ("", 4.0), ("\\boxed{1}\ud800", 4.0)])
    out = small_graph(server, attempts=1, warmup=1).invoke(QUESTION)
    assert (out["pacer"]["traces"][0]["tokens"], out["pacer"]["traces"][0]["stability"]) == (8, 4)
    assert "missing_logprobs" in codes(out)


@pytest.mark.parametrize("logprobs", [None, (0.0,)])
def test_no_logprobs_at_all_is_an_error_unless_the_method_needs_none(server, logprobs):
    server.script = lambda _: Say([(r"\boxed{1}", logprobs)])
    with pytest.raises(PacerError, match="no usable top logprobs"):
        small_graph(server, attempts=256, warmup=64, concurrency=4).invoke(QUESTION)
    assert len(server.requests) < 16
    assert small_graph(server, method="majority").invoke(QUESTION)["answer"] == "1"


def test_a_key_that_the_server_quotes_back_is_hidden(server):
    key = "sk-" + "secret" * 3
    server.script = lambda r: Http(401, f"Wrong key: {r.headers['Authorization']}".encode())
    with pytest.raises(PacerError, match="Wrong key") as raised:
        small_graph(server, model={"api_key": key}).invoke(QUESTION)
    assert key not in "".join(traceback.format_exception(raised.value))
