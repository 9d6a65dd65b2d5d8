"""Whole runs against the scripted server."""

import json
import logging
import random

import pytest

from pacer_graph import PacerError, Settings, create_graph
from tests.helpers import QUESTION, codes, contested, eventually, small_graph
from tests.scripted import Say, by_attempt, prompt_tokens, trace, words


def votes(out, key="votes"):
    return [(vote["answer"], vote["weight"], vote["count"]) for vote in out["pacer"][key]]


def test_pacer_screens_reviews_and_votes_with_the_original_weights(server, caplog):
    server.script = contested(lambda r: trace("43" if r.seed == 8 else "0.5" if r.seed == 14 else None, length=5))
    with caplog.at_level(logging.WARNING):
        out = small_graph(server).invoke(QUESTION)

    report = out["pacer"]
    assert report["threshold"] == 5
    assert votes(out, "votes_before") == [("41", 15, 2), ("43", 6, 1), ("1/2", 5.5, 1)]
    assert report["margin"] == pytest.approx(9 / 26.5)
    assert [(t["status"], t["reason"], t["in_pool"], t["revised_answer"]) for t in report["traces"]] == [
        ("finished", None, True, "43"),
        ("finished", None, True, "43"),
        ("finished", None, False, None),
        ("finished", None, False, None),
        ("finished", None, True, "41"),
        ("cancelled", "unstable", False, None),
        ("finished", None, True, "1/2"),
        ("truncated", "length", False, None),
    ]
    assert votes(out) == [("43", 14, 2), ("41", 7, 1), ("1/2", 5.5, 1)]
    assert out["answer"] == "43"
    assert out["messages"][-1].content.endswith(r"b10x \boxed{43}")
    prompt = sum(prompt_tokens(request.body) for request in server.posts)
    assert report["tokens"] == {"warmup": 48, "online": 43, "review": 20, "packet": 0, "total": 111, "prompt": prompt}
    assert out["messages"][-1].usage_metadata == {
        "input_tokens": prompt,
        "output_tokens": 111,
        "total_tokens": prompt + 111,
    }
    assert sorted(request.seed for request in server.requests) == [*range(8), 8, 9, 12, 14]
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert not caplog.records


def test_every_pool_trace_sees_the_top_answers_and_its_own_ending(server):
    server.script = contested()
    out = small_graph(server, candidates=2, rationale_tokens=3, solution_tokens=2).invoke(QUESTION)
    assert [entry["rationale"] for entry in out["pacer"]["packet"]] == [r"a9x a10x \boxed{41}", r"b9x b10x \boxed{43}"]
    outsider = next(request.prompt for request in server.reviews if request.seed == 14)
    for part in (QUESTION["question"], "\ng10x \\boxed{1/2}", "15.0 (57% of the total), from 2 traces", "answer: 43"):
        assert part in outsider
    assert "answer: 1/2" not in outsider


def test_a_review_may_bring_a_new_answer_and_is_then_the_write_up(server):
    server.script = contested(Say(words("<think>hm</think> All wrong. The answer is 50.")))
    out = small_graph(server).invoke(QUESTION)
    assert (out["answer"], out["messages"][-1].content) == ("50", "All wrong. The answer is 50.")


def test_a_cut_off_review_changes_nothing(server):
    server.script = contested(trace("50", finish="length"))
    out = small_graph(server).invoke(QUESTION)
    assert out["answer"] == "41"
    assert "truncated_reviews" in codes(out)


def test_the_baselines(server):
    server.script = contested(trace("50"))
    assert small_graph(server, method="deepconf").invoke(QUESTION)["answer"] == "41"
    assert not server.reviews

    assert small_graph(server, method="self_refine").invoke(QUESTION)["answer"] == "50"
    assert len(server.reviews) == 4
    assert not any("Candidate" in request.prompt for request in server.reviews)

    server.requests.clear()
    out = small_graph(server, method="majority").invoke(QUESTION)
    assert votes(out)[:3] == [("41", 2, 2), ("43", 2, 2), ("7", 1, 1)]
    assert out["pacer"]["tokens"]["total"] == 7 * 12 + 36
    assert not any("logprobs" in request.body for request in server.requests)


def test_the_result_does_not_depend_on_the_order_of_finishing(server):
    results = []
    for seed in range(3):
        chance, script = random.Random(seed), contested()
        server.script = lambda r, chance=chance, script=script: Say(**{**vars(script(r)), "wait": chance.random() / 20})
        results.append(small_graph(server).invoke(QUESTION)["pacer"])
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize(("window", "owner"), [(8, "vllm"), (256, "vllm"), (2048, "vllm"), (256, "other")])
def test_an_unstable_trace_is_closed_soon_after_the_deciding_token(server, window, owner):
    server.owner = owner
    server.script = by_attempt(trace("1", 5.0), trace("2", [5.0] * (window + 3) + [4.0] * 1000, then="hang"))
    out = small_graph(server, attempts=2, warmup=1, window=window, method="deepconf").invoke(QUESTION)
    eventually(lambda: server.attempts[1].closed_early)
    assert window + 4 <= out["pacer"]["traces"][1]["tokens"] <= window + 4 + max(16, window / 8)
    assert out["pacer"]["traces"][1]["stability"] == pytest.approx(5 - 1 / window)
    assert ("stream_interval" in server.attempts[1].body) == (owner == "vllm" and window > 8)
    assert ("continuous_usage_stats" in server.attempts[1].body["stream_options"]) == (
        "stream_interval" in server.attempts[1].body
    )


def test_a_short_unstable_trace_finishes_but_stays_out_of_the_pool(server):
    server.script = by_attempt(trace("1", 5.0), trace("2", 1.0, length=3))
    short = small_graph(server, attempts=2, warmup=1).invoke(QUESTION)["pacer"]["traces"][1]
    assert (short["status"], short["stability"], short["in_pool"]) == ("finished", 1, False)


def test_confident_loops_do_not_empty_the_pool(server):
    server.script = by_attempt(
        *[trace("0", 20.0, finish=reason) for reason in ("length", "abort", "repetition")], trace("3", 2.0)
    )
    out = small_graph(server).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["threshold"]) == ("3", 2)
    assert "truncated_traces" in codes(out) and "only two traces" in str(out["pacer"]["warnings"])


def test_with_no_answer_in_the_warm_up_the_rest_run_unscreened(server):
    server.script = by_attempt(*[Say(words("no idea"))] * 4, *[trace("3", 0.1)] * 4)
    out = small_graph(server).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["threshold"]) == ("3", None)
    assert "no_answer_found" in codes(out) and "ran unscreened" in str(out["pacer"]["warnings"])


def test_an_empty_pool_says_why(server):
    out = small_graph(server, max_tokens=5).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["margin"], out["pacer"]["votes"]) == (None, None, [])
    assert "8 cut off" in out["messages"][-1].content
    assert "empty_pool" in codes(out)


def test_warnings_for_identical_traces_and_an_unfilled_window(server):
    assert codes(small_graph(server, window=2048).invoke(QUESTION)) == {"identical_traces", "window_not_filled"}
    server.script = contested()
    assert codes(small_graph(server).invoke(QUESTION)) == set()


def test_seeds_are_sent_only_when_set(server):
    small_graph(server, seed=None, model={"seed": 5}).invoke(QUESTION)
    assert not any("seed" in request.body for request in server.requests)
    server.requests.clear()
    small_graph(server, seed=3).invoke(QUESTION)
    assert sorted(request.seed for request in server.requests) == list(range(3 * 8192, 3 * 8192 + 16))


def test_state_is_bounded_unless_full_text_is_asked_for(server):
    server.script = by_attempt(trace("1", 6.0, length=6000), trace("2", 1.0))
    graph = small_graph(server, attempts=2, warmup=2, window=2048, method="deepconf")
    pooled, other = list(graph.stream(QUESTION, stream_mode="values"))[-1]["warmup_traces"]
    assert len(pooled["excerpt"]["text"].split()) == 4096
    assert other["excerpt"] is None
    traces = graph.invoke(QUESTION, context={"keep_full_text": True})["pacer"]["traces"]
    assert [len(t.get("text", "").split()) for t in traces] == [6000, 0]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"question": " "}, "empty"),
        ({"messages": []}, "no question"),
        ({"question": 7}, "text"),
        ({"question": "é" * 500_001}, "1 MB"),
    ],
)
def test_a_bad_question_costs_nothing(server, given, cause):
    with pytest.raises(PacerError, match=cause):
        create_graph().invoke(given)
    assert not server.requests


@pytest.mark.parametrize(
    "fields",
    [
        {"attempts": 4097},
        {"concurrency": 1025},
        {"attempts": 4, "warmup": 5},
        {"atempts": 4},
        {"window": True},
        {"temperature": float("nan")},
    ],
)
def test_bad_settings_are_refused(fields):
    with pytest.raises(ValueError, match=list(fields)[-1]):
        Settings(**fields)
