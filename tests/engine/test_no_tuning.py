"""The automatic window and share, the measure top_token, and the confidence."""

import math

import pytest
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph.apps.local.embedded import local_defaults, local_preset
from pacer_graph.apps.reports.run_text import vote_rows
from pacer_graph.method.screening import auto_keep_percent, auto_window
from tests.helpers import QUESTION, codes, contested, small_graph
from tests.scripted import Say, by_attempt, trace


@pytest.mark.parametrize(
    ("length", "window", "keep"),
    [(0, 32, None), (511.5, 32, None), (512, 128, None), (2047, 128, None), (2048, 512, 50), (8192, 2048, 50)],
)
def test_what_auto_chooses(length, window, keep):
    assert (auto_window(length), auto_keep_percent(length)) == (window, keep)


@pytest.mark.parametrize(("length", "fixed"), [(40, 32), (600, 128), (2100, 512)])
def test_an_automatic_window_gives_what_the_chosen_one_gives(server, length, fixed):
    levels = [[4.0 + n] * (length - 20) + [1.0] * 20 for n in range(4)] + [[1.0] * length, [9.0] * length]
    server.script = by_attempt(*[trace(str(n % 2), level) for n, level in enumerate(levels)])
    reports = [small_graph(server, attempts=6, window=size).invoke(QUESTION)["pacer"] for size in ("auto", fixed)]
    assert reports[0] == reports[1]
    assert reports[0]["traces"][4]["reason"] == "unstable"


@pytest.mark.parametrize(("length", "threshold", "pool"), [(400, None, 8), (2048, 3.5, 4)])
def test_only_long_traces_are_screened(server, length, threshold, pool):
    server.script = lambda r: trace(str(r.seed % 2), 2.0 + r.seed % 4, length)
    out = small_graph(server, method="deepconf", window="auto", keep_percent="auto").invoke(QUESTION)
    assert (out["pacer"]["threshold"], sum(t["in_pool"] for t in out["pacer"]["traces"])) == (threshold, pool)
    assert not codes(out)


def test_a_window_that_is_never_filled_is_reported_before_online_sampling(server):
    events = list(small_graph(server, window=2048).stream(QUESTION, stream_mode="custom"))
    kinds = [event.get("code") or event.get("phase") for event in events]
    assert kinds.index("window_not_filled") < kinds.index("online")


@pytest.mark.parametrize("flag", ["--window=big", "--window=0", "--keep-percent=101"])
def test_a_bad_value_names_auto_too(server, pacer, flag):
    status, _, err = pacer("solve", "Q?", flag)
    assert (status, "or 'auto'" in " ".join(err.split())) == (2, True)


def test_top_token_is_the_probability_of_the_best_listed_token(server):
    listed = [(math.log(0.2), math.log(0.7)), (-9999.0, 0.0), (math.log(0.4),), (-9999.0,)]
    server.script = lambda r: Say(list(zip([" a", " b", " c", r" \boxed{1}"], listed, strict=True)))
    report = small_graph(server, confidence_measure="top_token").invoke(QUESTION)["pacer"]
    assert report["traces"][0]["stability"] == pytest.approx((0.7 + 1 + 0.4) / 3)
    assert {request.body["top_logprobs"] for request in server.attempts} == {1}


def test_the_confidence_counts_attempts_outside_the_pool(server):
    server.script = by_attempt(trace("1", 9.0), trace("1.0", 2.0), trace("2", 3.0), trace(None, finish="length"))
    report = small_graph(server, attempts=4, keep_percent=10).invoke(QUESTION)["pacer"]
    assert (report["margin"], report["confidence"]) == (1, 3 / 6)


def test_a_candidate_keeps_its_name_through_review(server):
    server.script = by_attempt(trace("0.5", 6.0), trace("7"), review=lambda r: trace("7" if r.seed == 2 else "1/2"))
    report = small_graph(server, attempts=2, warmup=2, keep_percent=100).invoke(QUESTION)["pacer"]
    assert [(row.answer, row.before.traces, row.after.traces) for row in vote_rows(report)] == [
        ("7", 1, 1),
        ("0.5", 1, 1),
    ]


def test_a_trace_cancelled_inside_a_large_event_misses_no_logprobs(server):
    server.script = by_attempt(*[trace("1")] * 4, *[trace("2", 1.0, length=200, per_event=100)] * 4)
    out = small_graph(server).invoke(QUESTION)
    assert (out["pacer"]["traces"][4]["reason"], "missing_logprobs" in codes(out)) == ("unstable", False)


def test_the_packet_shows_the_answers_that_select_top_n_left(server):
    server.script, thread = contested(), {"configurable": {"thread_id": "1"}}
    graph = small_graph(server, checkpointer=InMemorySaver())
    graph.invoke(QUESTION, thread, interrupt_after=["select_top_n"])
    graph.update_state(thread, {"top_answers": graph.get_state(thread).values["top_answers"][1:2]})
    (entry,) = graph.invoke(None, thread)["pacer"]["packet"]
    assert (entry["answer"], "b0x" in entry["rationale"]) == ("43", True)


@pytest.mark.parametrize(
    ("model", "limit", "preset"),
    [
        (None, 200, "paper"),
        ("models/smollm2-135m-instruct-q8_0.gguf", 200, "paper"),
        ("HuggingFaceTB/SmolLM3-3B", None, "adaptive"),
        ("smol/Qwen3-smoltalk.gguf", None, "paper"),
    ],
)
def test_only_the_smallest_local_models_are_cut_short(model, limit, preset):
    assert (local_defaults(model).get("max_tokens"), local_preset(model)) == (limit, preset)
