"""A live run must do what its replay does, when the server advances all streams by the replay's clock."""

import asyncio
import math
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from langchain_core.callbacks import BaseCallbackHandler

from pacer_graph import Settings, create_graph
from pacer_graph.method.recipe import METHODS, Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.screening import profile
from pacer_graph.records import unstarted
from tests.helpers import QUESTION, chat
from tests.scripted import by_attempt, prompt_tokens, trace

GROUPS = {"1": "1", "1.0": "1", "2": "2", "3": "3"}
PROMPT_TOKENS = 16
MEASURES = {"top_k": float, "top_token": lambda level: math.exp(-level / 2)}
RULES = {
    "paper": {"prune_warmup": False},
    "pruned": {"warmup": 12},
    "waves": {"stop_confidence": 0.9, "attempts": 28},
    "race": {"stop_lead": 4, "warmup": 4},
    "auto": {"stop_lead": 4, "warmup": 3, "attempts": 12, "window": "auto"},
    "tail": {"trace_score": "tail"},
    "race by the lowest tenth": {"trace_score": "lowest_tenth", "stop_lead": 4},
    "top_token": {"confidence_measure": "top_token", "warmup": 8},
}


def random_case(method, rule, seed):
    chance = random.Random(f"{method} {rule} {seed}")
    fields = {
        "attempts": 20,
        "window": chance.choice([2, 4]),
        "keep_percent": chance.choice([10, 25, 50]),
        "concurrency": chance.choice([3, 64, 64]),
    }
    settings = Settings(**{**fields, **RULES[rule]}, method=method, seed=0)
    answers = chance.choice([["1", "1.0", "1", "1", "2", None], ["1", "1.0", "2", "2", "3", None]])
    replies, recorded = [], []
    for attempt in range(settings.attempts):
        length = chance.randint(1, 14) + (30 if settings.window == "auto" else 0)
        levels = [None if chance.random() < 0.05 else chance.choice([2.0, 4.0, 4.0, 6.0, 8.0]) for _ in range(length)]
        answer, status = chance.choice(answers), chance.choice(["finished"] * 7 + ["truncated"])
        reason = None if status == "finished" else "length"
        replies.append(trace(answer, levels, finish=reason or "stop", per_event=1, steps=asyncio.Semaphore(0)))
        confidences = [math.nan if level is None else MEASURES[settings.confidence_measure](level) for level in levels]
        scores = {window: profile(confidences, window) for window in Recipe.of(settings).windows}
        whole = {
            "tokens": length,
            "length": length,
            "prompt_tokens": PROMPT_TOKENS,
            "answer": None if reason else answer,
        }
        recorded.append(WholeTrace({**unstarted(attempt, "online", status, reason), **whole}, scores))
    return settings, replies, recorded


class Observer(BaseCallbackHandler):
    """Knows which tokens and endings the live run has taken in."""

    run_inline = True

    def __init__(self):
        self.tokens, self.ended, self._closed = Counter(), set(), set()
        self._names, self._changed = {}, threading.Condition()

    def on_chat_model_start(self, *args, run_id, name, **kwargs):
        self._names[run_id] = name

    def on_llm_new_token(self, token, *, run_id, cancel, **kwargs):
        with self._changed:
            if cancel.__self__.cancelled:
                self._closed.add(self._names[run_id])
            self.tokens[self._names[run_id]] += 1
            self._changed.notify()

    def was_closed(self, attempt):
        """Whether its latest token made the run cancel it."""
        return f"attempt {attempt}" in self._closed

    def follow(self, graph):
        for mode, chunk in graph.stream(QUESTION, {"callbacks": [self]}, stream_mode=["custom", "values"]):
            if mode == "custom" and chunk["type"] == "pacer.trace_ended":
                with self._changed:
                    self.ended.add(chunk["attempt"])
                    self._changed.notify()
        return chunk["pacer"]

    def wait_for(self, attempt, tokens=math.inf):
        """Until the attempt has so many tokens, or has ended."""
        with self._changed:
            done = self._changed.wait_for(
                lambda: attempt in self.ended or self.tokens[f"attempt {attempt}"] >= tokens, 20
            )
        assert done, f"the live run did not follow the replay at attempt {attempt}"


def conduct(server, replies, replayed, observer):
    for tick in range(1, replayed.ticks + 1):
        ending = []
        for attempt, start in sorted(replayed.started_at.items()):
            expected = replayed.traces[attempt]
            if start < tick <= start + expected["tokens"]:
                server.step(replies[attempt])
                observer.wait_for(attempt, tick - start)
                if tick == start + expected["tokens"]:
                    ending.append(expected)
                    if observer.was_closed(attempt):
                        observer.wait_for(attempt)
        for expected in ending:
            # One that is listed as settled before the last tick had ended by itself, and then did not count.
            if expected["status"] != "cancelled" or (expected["reason"] == "settled" and tick < replayed.ticks):
                server.step(replies[expected["attempt"]])
                observer.wait_for(expected["attempt"])
        for expected in ending:
            observer.wait_for(expected["attempt"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("method", METHODS)
def test_a_live_run_does_what_its_replay_does(server, method, rule, seed):
    settings, replies, recorded = random_case(method, rule, seed)
    server.script, observer = by_attempt(*replies), Observer()
    server.owner = "llamacpp"  # it counts each choice of a shared request as it ends, so none waits for the others
    replayed = replay(recorded, Recipe.of(settings), GROUPS)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(observer.follow, create_graph(chat(server), settings))
        try:
            conduct(server, replies, replayed, observer)
        finally:
            for reply in replies * 200:  # lets a run that has strayed end
                server.step(reply)
    report = running.result()

    assert report["threshold"] == replayed.threshold
    for live, expected in zip(report["traces"], replayed.traces, strict=True):
        keys = ["phase", "status", "reason", "answer"]
        if expected["reason"] == "settled":
            # The last tick's token may or may not have reached a stream before it was closed.
            assert expected["tokens"] - live["tokens"] in (0, 1)
        else:
            keys += ["tokens", "stability"]
        assert {key: live[key] for key in keys} == {key: expected[key] for key in keys}
    assert {prompt_tokens(request.body) for request in server.attempts} == {PROMPT_TOKENS}
