"""Pruning, stopping early, and the token budget."""

import asyncio
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from langchain_core.callbacks import BaseCallbackHandler
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.screening import Window, find_threshold, profile, pruning_bar, select_pool, with_scores
from pacer_graph.records import unstarted
from tests.helpers import QUESTION, chat, codes, eventually, small_graph
from tests.scripted import Http, by_attempt, trace
from tests.virtual import ScriptedModel, answer, virtually

WINDOW = 3
recordings = st.lists(
    st.tuples(
        st.lists(st.sampled_from([1.0, 2.0, 2.1, 5.0]), min_size=1, max_size=10), st.sampled_from(["a", "b", None])
    ),
    min_size=1,
    max_size=14,
)


def scanned(recorded):
    blanks = (
        {**unstarted(n, "warmup", "finished", None), "answer": answer, "tokens": len(levels)}
        for n, (levels, answer) in enumerate(recorded)
    )
    profiles = [profile(levels, WINDOW) for levels, _ in recorded]
    return [WholeTrace(with_scores(blank, {WINDOW: p}), {WINDOW: p}) for blank, p in zip(blanks, profiles, strict=True)]


def screened(traces, keep):
    threshold = find_threshold(traces, len(traces), keep)
    return threshold, select_pool(traces, threshold)


@given(recordings, st.sampled_from([10, 25, 50, 100]), st.randoms(use_true_random=False))
def test_pruning_changes_nothing_in_any_order_of_arrival_or_after_a_resume(recorded, keep, chance):
    whole = [known.trace for known in scanned(recorded)]
    windows, ended = {n: Window(WINDOW) for n in range(len(recorded))}, []
    resume_at = chance.randint(0, 60)
    while windows:
        if (resume_at := resume_at - 1) == 0:
            windows = {n: Window(WINDOW) for n in windows}
        n = chance.choice(sorted(windows))
        window, levels = windows[n], recorded[n][0]
        window.extend(levels[window.count : window.count + 1])
        if window.is_below(pruning_bar(ended, len(recorded), keep)):
            ended.append({**whole[n], "status": "cancelled", "answer": None, "stability": window.lowest})
        elif window.count == len(levels):
            ended.append(whole[n])
        else:
            continue
        del windows[n]
    assert screened(ended, keep) == screened(whole, keep)


@given(recordings, st.sampled_from([10, 25, 50]))
def test_the_replay_of_pruning_matches_streams_that_advance_together(recorded, keep):
    pool, finished, spent = scanned(recorded), [], {}
    for step in range(1, 11):
        ending = [n for n, (levels, _) in enumerate(recorded) if len(levels) == step and n not in spent]
        finished += [pool[n].trace for n in ending]
        spent.update(dict.fromkeys(ending, step))
        for n, (levels, _) in enumerate(recorded):
            window = Window(WINDOW)
            window.extend(levels[:step])
            if window.is_below(pruning_bar(finished, len(recorded), keep)):
                spent.setdefault(n, step)
    settings = Settings(attempts=len(pool), warmup=len(pool), keep_percent=keep, window=WINDOW)
    traces = replay(pool, Recipe.of(settings), {}).traces
    assert [trace["tokens"] for trace in traces] == [spent[n] for n in range(len(pool))]
    assert screened(traces, keep) == screened([known.trace for known in pool], keep)


@pytest.mark.parametrize("seed", range(4))
def test_pruning_over_http_with_a_resume_gives_the_papers_result_for_fewer_tokens(server, seed):
    chance = random.Random(seed)
    replies = [
        trace(chance.choice(["1", "2", None]), chance.choice([3.0, 4.0, 4.0, 7.0]), chance.randint(2, 60), f"t{n}_")
        for n in range(24)
    ]
    replies[19] = trace("1", 1.0, length=300)
    script, thread = by_attempt(*replies), {"configurable": {"thread_id": "1"}}
    settings = {"attempts": 24, "warmup": 20, "keep_percent": 10, "concurrency": 6}
    server.script = script
    paper = small_graph(server, **settings).invoke(QUESTION)["pacer"]

    replies[19] = trace("1", 1.0, length=30, then="hang")  # so slow that the bar passes it first
    script = by_attempt(*replies)
    graph = small_graph(server, **settings, prune_warmup=True, checkpointer=InMemorySaver())
    server.script = lambda r: Http(401) if r.seed == 14 else script(r)
    with pytest.raises(PacerError):
        graph.invoke(QUESTION, thread)
    server.script = script
    pruned = graph.invoke(None, thread)["pacer"]

    for key in ("threshold", "packet", "votes"):
        assert pruned[key] == paper[key]
    assert [t["in_pool"] for t in pruned["traces"]] == [t["in_pool"] for t in paper["traces"]]
    assert pruned["traces"][19]["reason"] == "pruned"
    assert pruned["tokens"]["warmup"] < paper["tokens"]["warmup"]


def test_a_paused_stream_is_pruned_as_soon_as_the_bar_passes_it():
    model = ScriptedModel(by_attempt(trace("1", 1.0, then="hang"), *[trace("2", 6.0, wait=0.3)] * 3))
    out = virtually(answer(model, attempts=4, prune_warmup=True))
    assert (out["pacer"]["traces"][0]["reason"], out["answer"]) == ("pruned", "2")


@pytest.mark.parametrize("method", ["pacer", "deepconf", "majority", "self_refine"])
def test_an_easy_question_stops_after_one_wave_and_a_confident_dissenter_loses(server, method):
    server.script = by_attempt(trace("9", 15.0), *[trace("1", 3.0)] * 7)
    out = create_graph(chat(server), Settings(method=method, stop_confidence=0.95, window=4, seed=0)).invoke(QUESTION)
    report = out["pacer"]
    assert (out["answer"], report["sampling_ended"], report["threshold"], len(server.attempts)) == (
        "1",
        "settled",
        None,
        8,
    )
    assert [(t["in_pool"], t["reason"]) for t in report["traces"]] == [(True, None)] * 8 + [(False, "settled")] * 248


def test_attempts_are_judged_in_the_order_they_started():
    quick, slow = trace("9", length=2), trace("1", length=20, delay=0.005)
    model = ScriptedModel(by_attempt(*[quick] * 4, *[slow] * 60))
    out = virtually(answer(model, method="majority", attempts=64, stop_confidence=0.95))
    assert (out["answer"], len(model.attempts), model.peak) == ("1", 16, 8)


def test_a_contested_question_gets_the_full_method_unpruned(server):
    server.script = lambda r: trace(str(r.seed % 2), 2.0 + r.seed // 2 % 4)
    server.most_choices, settings = 1, {"attempts": 40, "warmup": 12}
    stopping = small_graph(server, **settings, stop_confidence=0.95, prune_warmup=True).invoke(QUESTION)["pacer"]
    assert stopping == small_graph(server, **settings).invoke(QUESTION)["pacer"]
    assert stopping["sampling_ended"] == "attempts"


def test_only_a_unanimous_pool_skips_its_review(server):
    small_graph(server, review_unanimous=False).invoke(QUESTION)
    assert not server.reviews
    server.script = by_attempt(trace("1"), trace("2"))
    small_graph(server, review_unanimous=False).invoke(QUESTION)
    assert len(server.reviews) == 8


@pytest.mark.parametrize("method", ["pacer", "majority"])
@pytest.mark.parametrize("budget", [300, 1000, 3000])
def test_the_budget_caps_the_run_and_leaves_room_for_review(method, budget):
    model = ScriptedModel(lambda r: trace(str(r.seed % 2), length=20 + r.seed * 37 % 90, delay=0.001))
    out = virtually(answer(model, method=method, attempts=256, warmup=16, token_budget=budget))
    report = out["pacer"]
    assert budget / 3 < report["tokens"]["total"] == model.generated <= budget
    assert (out["answer"] is not None, report["sampling_ended"]) == (True, "budget")
    assert (report["tokens"]["review"] > 0) == (method == "pacer")


@pytest.mark.parametrize("owner", ["vllm", "other"])
def test_a_majority_counts_the_tokens_of_streams_that_the_budget_stops(server, owner):
    server.owner = owner
    long = [trace("2", length=900, steps=asyncio.Semaphore(0)) for _ in range(7)]
    server.script, heard = by_attempt(trace("1", length=10), *long), Counter()

    class Listener(BaseCallbackHandler):
        def on_llm_new_token(self, token, *, run_id, **kwargs):
            heard[run_id] += len(token.split())

    graph = small_graph(server, method="majority", token_budget=400)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(graph.invoke, QUESTION, {"callbacks": [Listener()]})
        try:  # Every stream is heard before any may use up the budget.
            eventually(lambda: len(server.requests) == 8)
            for reply in long * (16 // server.requests[-1].body.get("stream_interval", 1)):
                server.step(reply)
            eventually(lambda: sum(tokens > 10 for tokens in list(heard.values())) == 7)
        finally:
            for reply in long * 900:
                server.step(reply)
    report = running.result()["pacer"]
    assert all(t["reason"] == "budget" and t["tokens"] > 10 for t in report["traces"][1:])
    assert 380 < report["tokens"]["total"] <= 400


def test_a_budget_too_small_for_one_trace_says_so(server):
    out = small_graph(server, token_budget=6).invoke(QUESTION)
    assert (out["answer"], "empty_pool" in codes(out)) == (None, True)
    assert "token_budget" in out["messages"][-1].content
    assert server.generated <= 6
