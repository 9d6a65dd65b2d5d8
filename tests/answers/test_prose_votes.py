"""Votes on prose, which a model has to group."""

import json
from pathlib import Path

import pytest
from langgraph.checkpoint.memory import InMemorySaver

from tests.answers.voting import PROSE, THREAD, counts, says, voted
from tests.helpers import QUESTION, small_graph
from tests.scripted import Http, Say, trace, words


@pytest.mark.parametrize(("rule", "requests"), [({}, 1), ({"stop_lead": 50, "concurrency": 1}, 3)])
def test_prose_is_grouped_by_one_call_for_the_replies_that_come_together(server, rule, requests):
    out = voted(server, PROSE, settings={"answer_format": "free", "method": "deepconf", **rule})
    assert (out["answer"], counts(out), out["pacer"]["confidence"]) == ("It is Paris", [3, 1, 1], 4 / 7)
    assert sum(request.is_grouping for request in server.requests) == requests
    assert out["pacer"]["tokens"]["packet"] == 3
    assert out["pacer"]["tokens"]["total"] == server.generated
    assert server.attempts[0].prompt == QUESTION["question"]


def test_a_failed_grouping_starts_a_new_group(server):
    script = says(*PROSE)
    server.script = lambda r: Http(400) if r.is_grouping else script(r)
    assert counts(small_graph(server, attempts=5, answer_format="free", method="majority").invoke(QUESTION)) == [
        2,
        1,
        1,
        1,
    ]


def test_a_resumed_run_asks_no_grouping_again(server):
    server.script = says(*PROSE, review=Say(words("On reflection, Paris")))
    graph = small_graph(server, attempts=5, answer_format="free", checkpointer=InMemorySaver())
    graph.invoke(QUESTION, THREAD, interrupt_before=["vote"])
    server.requests.clear()
    out = graph.invoke(None, THREAD)
    assert (counts(out), out["answer"], server.requests, out["pacer"]["tokens"]["packet"]) == (
        [5],
        "It is Paris",
        [],
        4,
    )


def test_under_auto_boxed_replies_are_compared_as_math(server):
    replies = [r"So \boxed{0.5}", r"Thus \boxed{1/2} it is", r"\boxed{3}"]
    out = voted(server, replies, settings={"answer_format": "auto", "method": "deepconf"})
    assert (out["answer"], counts(out), len(server.requests)) == (replies[0], [2, 1], 3)


def test_an_evaluation_of_prose_pays_for_its_groupings_once(server, pacer):
    server.script = says(*PROSE, review=trace(None))
    Path("p.jsonl").write_text('{"question": "Capital?", "answer": "Paris"}')
    command = [
        "eval",
        "p.jsonl",
        "--out=out",
        "--attempts=5",
        "--seed=0",
        "--answer-format=free",
        "--methods=single,majority",
    ]
    assert pacer(*command).status == 0
    assert [result["correct"] for result in json.loads(Path("out/summary.json").read_text())["results"]] == [0, 1]
    server.requests.clear()
    assert (pacer(*command).status, server.requests) == (0, [])


def test_a_marker_that_a_reply_only_mentions_stays_in_it(server):
    said = 'Use t.split("</think>") after <think>.'
    reply = Say([*words("Hm, </think>?", key="reasoning"), *((letter, 5.0) for letter in said)])
    out = voted(server, [reply] * 2, settings={"answer_format": "free", "method": "deepconf"})
    assert (out["answer"], out["messages"][-1].content) == (said, said)


@pytest.mark.parametrize(
    "said",
    ["It starts with a <think> tag.", "Keep all before the </think> tag.", "First remove <think>...</think> from it."],
)
def test_a_marker_that_is_a_noun_stays_in_a_reply_with_no_thinking(server, said):
    out = voted(server, [Say(words(said))] * 2, settings={"answer_format": "free", "method": "deepconf"})
    assert (out["answer"], out["messages"][-1].content) == (said, said)
