"""Votes on tool calls."""

import json

import pytest

from pacer_graph import Settings, create_graph
from tests.answers.voting import PROSE, TOOLS, counts, voted
from tests.helpers import QUESTION, chat
from tests.scripted import WIRE, Http, calls


def with_tools(server, replies, **bound):
    return voted(server, replies, chat(server).bind_tools(TOOLS, **bound), settings={"method": "deepconf"})


@pytest.mark.parametrize(
    ("capture", "names"),
    [("tool-call", ["get_weather"]), ("two-tool-calls", ["get_weather"] * 2), ("named-tool-choice", ["multiply"])],
)
def test_real_captures_of_tool_calls(server, capture, names):
    bodies = ((WIRE / f"vllm-{capture}.sse").read_bytes().replace(b"chatcmpl-", b"chatcmpl-%d" % n) for n in range(3))
    out = with_tools(server, [Http(200, body, content_type="text/event-stream") for body in bodies])
    made = out["messages"][-1].tool_calls
    assert ([call["name"] for call in made], counts(out)) == (names, [3])
    assert made[0]["args"].get("city", "Oslo") == "Oslo"
    assert all({"name": call["name"], "arguments": call["args"]} in json.loads(out["answer"]) for call in made)
    assert server.requests[0].body["tools"] == TOOLS


def test_calls_agree_in_any_order_and_broken_ones_do_not_vote(server):
    oslo, rome = ("get_weather", {"city": "Oslo", "days": 2}), ("get_weather", '{"days":2.0, "city":"Rome"}')
    broken = [calls(("drop", {}))] * 3 + [calls(("search", "{oops"))] * 3
    out = with_tools(
        server, [calls(rome, oslo), calls(oslo, ("get_weather", {"city": "Rome", "days": 2})), calls(oslo), *broken]
    )
    assert ([call["args"]["city"] for call in out["messages"][-1].tool_calls], counts(out)) == (
        ["Rome", "Oslo"],
        [2, 1],
    )


def test_the_names_are_voted_on_before_the_arguments(server):
    products = [calls(("multiply", {"a": n})) for n in (1, 2, 2, 3, 4)]
    out = with_tools(server, [*[calls(("search", {}))] * 3, *products])
    assert (out["answer"], out["pacer"]["fields"]) == ('[{"arguments":{"a":2},"name":"multiply"}]', {"a": 0.4})


def test_no_call_is_a_candidate_whose_prose_is_grouped_only_if_it_leads(server):
    out = with_tools(server, [*[calls(("search", {}))] * 3, "Lyon", "Paris"])
    assert (counts(out), len(server.requests)) == ([3, 2], 5)
    out = with_tools(server, [*[calls(("search", {}))] * 3, *PROSE[:4]])
    assert (out["answer"], out["messages"][-1].tool_calls) == ("It is Paris", [])
    assert with_tools(server, [calls(("search", {})), "Lyon", "Lyon"], tool_choice="required")["messages"][
        -1
    ].tool_calls


def test_named_free_text_neither_splits_the_vote_nor_keeps_the_race_going(server):
    server.script = lambda r: calls(("search", {"query": f"wording {r.seed}", "limit": 3}))
    settings = Settings.adaptive(seed=0, stop_lead=5, concurrency=1, free_text=["query"])
    out = create_graph(chat(server).bind_tools(TOOLS), settings).invoke(QUESTION)
    assert (counts(out), out["pacer"]["fields"]) == ([5], {"limit": 1, "query": 0.2})


def test_a_review_that_only_talks_does_not_withdraw_its_call(server):
    out = voted(server, [calls(("search", {}))] * 2, chat(server).bind_tools(TOOLS))
    assert (out["messages"][-1].tool_calls[0]["name"], server.reviews[0].body["tools"]) == ("search", TOOLS)


def test_a_split_between_a_few_names_is_no_free_text(server):
    out = with_tools(server, [calls(("search", {"to": name})) for name in ["ann", "bo", "cy"] * 2 + ["bo"]])
    assert (counts(out), out["messages"][-1].tool_calls[0]["args"]) == ([3, 2, 2], {"to": "bo"})


def test_a_call_that_lacks_an_argument_does_not_vote(server):
    tool = {"type": "function", "function": {"name": "pay", "parameters": {"type": "object", "required": ["sum"]}}}
    replies = [calls(("pay", {}))] * 2 + [calls(("pay", {"sum": 1}))]
    assert voted(server, replies, chat(server).bind_tools([tool]))["messages"][-1].tool_calls[0]["args"] == {"sum": 1}
