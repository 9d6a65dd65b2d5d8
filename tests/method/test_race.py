"""The race, the adaptive preset, and reviews that stop once they cannot change the winner."""

import json
import random
import threading
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

import pytest
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.method.recipe import METHODS
from tests.helpers import QUESTION, chat, codes, eventually, four_agree
from tests.scripted import Http, by_attempt, trace
from tests.virtual import ScriptedModel, answer, virtually

THREAD = {"configurable": {"thread_id": "1"}}
HANGS = trace("0", then="hang")


def adaptive(server, checkpointer=None, **fields):
    return create_graph(chat(server), Settings.adaptive(**{"seed": 0, **fields}), checkpointer=checkpointer)


@pytest.mark.parametrize("method", METHODS)
def test_a_clear_question_ends_at_its_lead_and_a_confident_dissenter_has_one_vote(method):
    model = ScriptedModel(by_attempt(trace("9", 90.0), *[trace("1", 3.0, wait=1)] * 5, *[HANGS] * 58))
    settings = Settings.adaptive(seed=0, method=method, keep_percent=10, warmup=2)
    report = virtually(answer(model, base=settings.model_dump()))["pacer"]
    assert report["votes"] == [{"answer": "1", "weight": 5, "count": 5}, {"answer": "9", "weight": 1, "count": 1}]
    assert (report["threshold"], report["sampling_ended"], report["confidence"]) == (None, "settled", 6 / 8)
    assert {trace["reason"] for trace in report["traces"][6:]} == {"settled"}
    assert (model.reviews, report["warnings"]) == ([], [])
    assert len(model.attempts) <= 12
    assert all(request.closed_early for request in model.attempts[6:])


def test_a_clear_question_is_reviewed_on_request(server):
    server.script = by_attempt(*[trace("1")] * 4, *[HANGS] * 60, review=trace("2"))
    out = adaptive(server, review_settled=True, review_unanimous=True).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["votes"][0]["weight"], len(server.reviews)) == ("2", 4, 4)
    assert out["pacer"]["confidence"] == 1 / 6


def test_no_stream_waits_for_the_warm_up(server):
    server.script = by_attempt(HANGS, *[trace("1")] * 63)
    report = adaptive(server, warmup=2).invoke(QUESTION)["pacer"]
    assert (report["traces"][0]["reason"], report["votes"][0]["count"]) == ("settled", 5)
    eventually(lambda: server.open == 0)


def test_ballots_that_did_not_count_stay_out_of_a_resumed_run(server):
    """Attempts 4 and 5 have dissented, and attempt 3 still runs, when the server goes away."""
    server.script = by_attempt(*[trace("1")] * 3, HANGS, *[trace("2")] * 2, *[HANGS] * 58)
    graph = adaptive(server, InMemorySaver(), wait_for_server=0)
    ended = set()
    with pytest.raises(PacerError):
        for event in graph.stream(QUESTION, THREAD, stream_mode="custom"):
            if event["type"] == "pacer.trace_ended":
                ended.add(event["attempt"])
                if ended == {0, 1, 2, 4, 5}:
                    eventually(lambda: len(server.requests) == 12)  # stopping would leak a half-accepted connection
                    server.stop()
    server.start()
    server.script = lambda r: trace("1") if r.seed == 3 else HANGS
    report = graph.invoke(None, THREAD)["pacer"]
    assert (report["votes"], report["confidence"]) == ([{"answer": "1", "weight": 4, "count": 4}], 5 / 6)
    assert [(t["reason"], t["answer"], t["tokens"]) for t in report["traces"][4:6]] == [("settled", None, 12)] * 2


def split(review):
    """No lead ever: 1 has the weights 9, 8 and 7, and 2 has 3, 2 and 1. Reviews have the seeds 6 to 11."""
    ballots = [("1", 9.0), ("2", 3.0), ("1", 8.0), ("2", 2.0), ("1", 7.0), ("2", 1.0)]
    return by_attempt(*[trace(*ballot) for ballot in ballots], review=review)


CONTESTED = {"attempts": 6, "stop_lead": 50}


def test_reviews_stop_once_they_cannot_change_the_winner(server):
    server.script = split(lambda r: trace("1") if r.seed in (6, 8) else HANGS)
    report = adaptive(server, **CONTESTED).invoke(QUESTION)["pacer"]
    reviews = [(trace["review"]["status"], trace["review"]["reason"]) for trace in report["traces"]]
    assert reviews == [("finished", None) if n in (0, 2) else ("cancelled", "settled") for n in range(6)]
    assert [(vote["answer"], vote["weight"]) for vote in report["votes"]] == [("1", 24), ("2", 6)]
    assert not codes({"pacer": report})
    eventually(lambda: server.open == 0)


def reviewed_in_order(server, graph, order):
    """The graph's output when each review of these attempts ends only after the one before it has been counted."""
    gates, script = {attempt: threading.Event() for attempt in order}, server.script
    server.script = lambda r: replace(script(r), hold=gates[r.seed - len(order)]) if r.is_review else script(r)
    gates[order[0]].set()
    following = dict(pairwise(order))
    for mode, chunk in graph.stream(QUESTION, stream_mode=["custom", "values"]):
        ended = mode == "custom" and chunk["type"] == "pacer.review_ended" and chunk["status"] == "finished"
        if ended and chunk["attempt"] in following:
            gates[following[chunk["attempt"]]].set()
    return chunk


def test_reviews_go_on_while_they_could_change_the_winner(server):
    server.script = split(lambda r: trace("1" if r.seed == 6 else "2"))
    assert reviewed_in_order(server, adaptive(server, **CONTESTED), range(6))["answer"] == "2"


def test_cutting_reviews_short_never_changes_the_winner(server):
    cancelled = 0
    for seed in range(8):
        chance = random.Random(seed)
        ballots = [trace(said, chance.uniform(2, 9)) for said in "112233"]
        revised = chance.choices("1124", k=6)
        reviews = list(map(trace, revised))
        server.script = by_attempt(*ballots, review=lambda request, reviews=reviews: reviews[request.seed - 6])
        out = reviewed_in_order(server, adaptive(server, attempts=6), chance.sample(range(6), 6))
        uncut = Counter()
        for pooled in filter(itemgetter("in_pool"), out["pacer"]["traces"]):
            uncut[revised[pooled["attempt"]]] += pooled["stability"]
            cancelled += pooled["review"]["status"] == "cancelled"
        assert out["answer"] == uncut.most_common(1)[0][0]
    assert cancelled > 0


def test_reviews_that_wait_for_a_stream_are_never_sent(server):
    """Any four of these reviews decide. A fifth may have got the stream by then, and says nothing."""
    server.script = by_attempt(
        trace("1"), trace("2"), review=lambda r: trace("1", wait=999 * (len(server.reviews) > 4))
    )
    report = adaptive(server, **CONTESTED, concurrency=1).invoke(QUESTION)["pacer"]
    assert (report["tokens"]["review"], len(server.reviews) < 6) == (4 * 12, True)
    assert sum(trace["review"]["status"] == "cancelled" for trace in report["traces"]) == 2


@pytest.mark.parametrize("nested", [False, True])
def test_a_resumed_review_counts_those_that_were_saved(server, nested):
    graph = adaptive(server, None if nested else InMemorySaver(), **CONTESTED, wait_for_server=0)
    if nested:
        parent = StateGraph(MessagesState).add_node("think", graph).add_edge(START, "think")
        graph = parent.compile(InMemorySaver())
    server.script = split(lambda r: trace("1") if r.seed == 6 else HANGS)
    with pytest.raises(PacerError):
        for _, event in graph.stream({"messages": [("user", "Q?")]}, THREAD, stream_mode="custom", subgraphs=True):
            if event["type"] == "pacer.review_ended":
                eventually(lambda: len(server.reviews) == 6)
                server.stop()
    server.start()
    server.script = split(lambda r: trace("1") if r.seed == 8 else HANGS)
    assert graph.invoke(None, THREAD)["messages"][-1].text.endswith(r"\boxed{1}")


def test_a_contested_race_screens_the_attempts_that_follow_its_warm_up():
    dips = trace("3", [6.0] * 8 + [1.0] * 400, delay=0.01)
    model = ScriptedModel(by_attempt(trace("1", 6.0), trace("2", 5.0), dips, trace("2", 7.0, wait=0.3)))
    report = virtually(answer(model, attempts=4, warmup=2, stop_lead=50))["pacer"]
    assert report["threshold"] == 5.5
    assert [(t["in_pool"], t["reason"]) for t in report["traces"]] == [
        (True, None),
        (False, None),
        (False, "unstable"),
        (True, None),
    ]


@pytest.mark.parametrize("method", ["pacer", "majority"])
def test_a_race_resumes_with_its_ballots(server, method):
    graph = adaptive(server, InMemorySaver(), method=method, concurrency=1)
    server.script = lambda r: Http(401) if r.seed == 3 else trace("1")
    with pytest.raises(PacerError):
        graph.invoke(QUESTION, THREAD)
    server.requests.clear()
    server.script = lambda r: trace("1")
    assert graph.invoke(None, THREAD)["pacer"]["votes"][0]["count"] == 4
    assert [request.seed for request in server.requests] == [3]


def test_a_race_without_ballots_gives_up_after_eight_attempts(server):
    server.script = lambda r: trace(None, finish="length")
    out = adaptive(server, attempts=12).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["confidence"], len(server.attempts)) == (None, None, 8)


@pytest.mark.parametrize("attempts", [1, 2, 4, 200])
def test_the_preset_survives_an_override_of_attempts(server, attempts):
    out = adaptive(server).invoke(QUESTION, context={"attempts": attempts})
    assert (out["answer"], len(out["pacer"]["traces"])) == ("43", attempts)


def test_one_stopping_rule_replaces_the_other(server, pacer):
    assert Settings.adaptive(stop_confidence=0.99).stop_lead is None
    assert Settings.adaptive(warmup=100).most_attempts == 100
    report = adaptive(server).invoke(QUESTION, context={"stop_confidence": 0.95})["pacer"]
    assert report["votes"][0]["count"] == 8
    with pytest.raises(ValueError, match="set only one"):
        Settings(stop_lead=3, stop_confidence=0.9)
    assert "set only one" in pacer("solve", "Q?", "--stop-lead=3", "--stop-confidence=0.9").err


def test_the_command_shows_the_confidence_and_a_clear_run_can_be_reviewed_later(server, pacer):
    server.script = four_agree(server.script)
    line = "Confidence: 83% (4 of 4 completed attempts"
    assert line in pacer("solve", "Q?", "--preset=adaptive", "--seed=0", "--save=run.json", "--html=run.html").out
    assert line in Path("run.html").read_text()
    server.script = lambda r: trace("43")
    (trial,) = json.loads(pacer("review", "run.json", "--json").out)["results"][0]["repeats"]
    assert trial["reviews"] == 4


def test_an_evaluation_charges_a_race_only_for_the_reviews_that_it_would_have_waited_for(server, pacer):
    server.script = split(lambda r: trace("1", length=10 if r.seed in (6, 8) else 99))
    Path("p.jsonl").write_text('{"question": "Q?", "answer": "1"}')
    flags = ["--attempts=6", "--stop-lead=50", "--seed=0", "--methods=pacer-adaptive"]
    assert pacer("eval", "p.jsonl", "--out=out", *flags).status == 0
    (result,) = json.loads(Path("out/summary.json").read_text())["results"]
    assert (result["correct"], result["review_tokens"], result["keep_percent"]) == (1, 60, "auto")


def test_no_budget_is_kept_for_reviews_that_will_not_run(server):
    server.script = lambda r: trace("1", length=120)
    assert adaptive(server, token_budget=200).invoke(QUESTION)["answer"] == "1"


def test_a_clear_lead_that_screening_overturns_is_reviewed(server):
    ballots = [trace("7", 9.0), *[trace("8", 5.0)] * 3, *[trace("43", 5.0, length=3)] * 28]
    server.script = by_attempt(*ballots, review=trace("43"))
    settings = Settings(stop_confidence=0.95, attempts=32, seed=0, review_settled=False)
    out = create_graph(chat(server), settings).invoke(QUESTION)
    assert (out["pacer"]["votes_before"][0]["answer"], out["answer"]) == ("7", "43")
