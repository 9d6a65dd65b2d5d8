"""Attempts that start together share a request through `n`, and pay for their prompt once."""

import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from langchain_core.callbacks import get_usage_metadata_callback

from pacer_graph import PacerError, Settings, create_graph, create_model
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.models.openai import call
from pacer_graph.records import unstarted
from tests.helpers import QUESTION, chat, codes, eventually
from tests.scripted import WIRE, Http, Say, by_attempt, calls, prompt_tokens, same_last_word, trace, words

LONG = "Refund order 7. " + "We have talked about this for a long time. " * 160
REFUND = {
    "name": "refund",
    "description": "Refund.",
    "parameters": {"type": "object", "properties": {"amount": {"type": "integer"}}, "required": ["amount"]},
}


def refund(amount, **options):
    return calls(("refund", {"amount": amount}), **options)


def agent_model(server, own=None, **settings):
    return create_model(chat(server, **own or {}), Settings.adaptive(seed=0, **settings)).bind_tools([REFUND])


def sizes(server):
    return [request.body.get("n", 1) for request in server.posts]


def report_of(reply):
    return reply.response_metadata["pacer"]


def refusal(message, status=400):
    return Http(status, json.dumps({"error": {"message": message}}).encode())


@pytest.mark.parametrize("owner", ["vllm", "llamacpp", "openai"])
def test_a_clear_call_is_one_request_and_its_usage_is_the_servers(server, owner):
    server.owner, server.cached_tokens, server.script = owner, 1024, lambda request: refund(15)
    reply = agent_model(server).invoke(LONG)
    assert (reply.tool_calls[0]["args"], sizes(server), report_of(reply)["warnings"]) == ({"amount": 15}, [6], [])
    assert report_of(reply)["confidence"] >= 5 / 6
    assert report_of(reply)["models"]["scripted"] == {
        "requests": 1,
        "prompt_tokens": prompt_tokens(server.posts[0].body),
        "cached_prompt_tokens": 1024,
        "generated_tokens": server.generated,
    }
    assert reply.usage_metadata["input_token_details"] == {"cache_read": 1024}


@pytest.mark.parametrize("question", [LONG, "Refund it."])
@pytest.mark.parametrize("rivals", [2, 3, 64])
def test_a_call_that_stays_split_grows_in_a_few_steps(server, question, rivals):
    server.script = lambda request: refund(request.seed % rivals)
    reply = agent_model(server).invoke(question)
    assert sum(sizes(server)) == 64 and len(server.posts) <= 6
    assert report_of(reply)["tokens"]["prompt"] == sum(prompt_tokens(request.body) for request in server.posts)


def test_a_step_does_not_wait_for_a_reply_that_loops(server):
    looping = Say(words("again " * 2000), then="hang")
    server.script = lambda request: looping if request.seed == 0 else refund(15 + (request.seed in (1, 2)))
    assert agent_model(server).invoke(LONG).tool_calls[0]["args"] == {"amount": 15}


def test_the_papers_settings_send_a_request_for_each_attempt(server):
    create_graph(chat(server), Settings(attempts=16)).invoke(QUESTION)
    assert set(sizes(server)) == {1}


@pytest.mark.parametrize(
    ("own", "settings"), [({"n": 1}, {}), ({"extra_body": {"n": 1}}, {}), ({}, {"token_budget": 10**6})]
)
def test_n_of_one_or_a_budget_keeps_requests_apart(server, own, settings):
    server.script = lambda request: refund(15)
    agent_model(server, own, **settings).invoke(LONG)
    assert all("n" not in request.body for request in server.requests)


def test_attempts_that_a_threshold_could_cancel_have_their_own_requests(server):
    server.script = lambda request: trace(str(request.seed % 2), 2.0 + request.seed % 5)
    create_graph(chat(server), Settings.adaptive(seed=0, keep_percent=50, window=4, attempts=32)).invoke(QUESTION)
    assert {"n" in request.body for request in server.attempts if request.seed >= 8} == {False}
    assert server.posts[0].body["n"] == 6


@pytest.mark.parametrize(
    ("words_", "status", "most"),
    [
        ("Invalid n value (currently only n = 1 is supported)", 400, 1),
        ("Field 'n': Value must be between 1 <= value <= 4, but got 6", 400, 4),
        ("Multiple candidates is not enabled for this model", 400, 1),
        ("Only one completion choice is allowed", 500, 1),
        ("Nope.", 422, 1),
        ("Not implemented.", 501, 1),
    ],
)
def test_a_refusal_of_n_is_paid_for_once(server, words_, status, most):
    server.script = lambda request: refusal(words_, status) if request.body.get("n", 1) > most else refund(15)
    model = agent_model(server)
    for _ in range(2):
        reply = model.invoke(LONG)
        assert report_of(reply)["confidence"] >= 5 / 6 and not report_of(reply)["warnings"]
    refused = [6] * (2 if status == 501 else 1)
    assert sizes(server)[: len(refused)] == refused and max(sizes(server)[len(refused) :]) == most


@pytest.mark.parametrize("most", [1, 2])
def test_a_server_that_ignores_or_caps_n_is_found_out_once(server, most):
    server.most_choices, server.script = most, lambda request: refund(15)
    model = agent_model(server, attempts=6, stop_lead=None, method="majority")
    replies = [model.invoke(LONG) for _ in range(2)]
    assert sizes(server) == [6, *[most] * (12 // most - 1)]
    assert sorted(request.seed for request in server.requests) == sorted([*range(6)] * 2)
    for reply in replies:
        assert report_of(reply)["confidence"] == 7 / 8
        assert report_of(reply)["tokens"]["prompt"] == 6 // most * prompt_tokens(server.posts[0].body)


def test_a_long_first_reply_does_not_hide_that_n_was_ignored(server, monkeypatch):
    monkeypatch.setattr(call, "_SECONDS_TO_SHOW_A_SECOND_CHOICE", 0.05)
    server.most_choices, server.script = 1, by_attempt(trace("9", then="hang"), *[trace("43")] * 63)
    assert create_graph(chat(server), Settings.adaptive(seed=0)).invoke(QUESTION)["answer"] == "43"


@pytest.mark.parametrize("owner", ["deepseek", "vllm"])
def test_separate_requests_wait_until_the_first_has_read_a_long_prompt(server, owner):
    server.owner, server.most_choices, model = owner, 1, agent_model(server)
    server.script = lambda request: refund(15)
    model.invoke("So that the server is known to work.")
    server.requests.clear()
    server.script = lambda request: refund(15, wait=0.3 * (request.seed == 0))
    model.invoke(LONG)
    first, *others = server.requests
    assert others and all(other.at - first.at >= 0.3 for other in others)


def test_a_broken_stream_loses_only_the_choices_that_had_not_ended(server):
    server.script = lambda request: refund(15, then="drop" if request.seed == 2 and not request.retry else None)
    reply = agent_model(server, attempts=4, stop_lead=None, method="majority").invoke(LONG)
    assert [(request.seed, request.body.get("n")) for request in server.posts] == [(0, 4), (2, None)]
    assert report_of(reply)["confidence"] == 5 / 7
    assert report_of(reply)["models"]["scripted"]["requests"] == 2
    assert report_of(reply)["tokens"]["total"] == server.generated


def events(*chunks):
    lines = [json.dumps({"id": "same", **chunk}) for chunk in chunks]
    return Http(200, "".join(f"data: {line}\n\n" for line in [*lines, "[DONE]"]).encode(), {}, "text/event-stream")


def said(index, text=None, finish=None):
    return {"choices": [{"index": index, "delta": {"content": text}, "finish_reason": finish}]}


def majority(server, attempts, **fields):
    return create_graph(chat(server), Settings(method="majority", attempts=attempts, seed=0, **fields))


@pytest.mark.parametrize("late", [[], [said(0, " ")]])
def test_choices_that_all_claim_one_index_are_not_read_as_one_reply(server, late):
    jumble = [said(0, "\\boxed{4"), said(0, "3"), said(0, "3}"), said(0, None, "stop"), *late, said(0, None, "stop")]
    server.script = lambda request: events(*jumble) if "n" in request.body else trace("43")
    graph = majority(server, 3)
    assert {one["answer"] for one in graph.invoke(QUESTION)["pacer"]["traces"]} == {"43"}
    assert not codes(graph.invoke(QUESTION)) - {"identical_traces"} and sizes(server).count(3) == 1


def test_hidden_tokens_and_choices_in_one_event_are_counted(server):
    both = {"choices": [said(0, "\\boxed{1}")["choices"][0], said(1, "So \\boxed{1}")["choices"][0]]}
    usage = {"choices": [], "usage": {"prompt_tokens": 50, "completion_tokens": 901}}
    server.owner, server.script = "openai", lambda _: events(both, said(1, None, "stop"), said(0, None, "stop"), usage)
    with get_usage_metadata_callback() as counter:
        report = majority(server, 2).invoke(QUESTION)["pacer"]
    assert (report["votes"][0]["count"], report["tokens"]["total"], report["tokens"]["prompt"]) == (2, 901, 50)
    assert [counter.usage_metadata["scripted"][name] for name in ("input_tokens", "output_tokens")] == [50, 901]


def test_a_real_stream_of_llama_cpp(server):
    stream = (WIRE / "llamacpp-three-choices.sse").read_bytes()
    server.owner, server.script = "llamacpp", lambda request: Http(200, stream, {}, "text/event-stream")
    report = majority(server, 3, answer_format="free").invoke(QUESTION)["pacer"]
    found = [(one["status"], one["tokens"], one["answer"]) for one in report["traces"]]
    assert found == [("finished", 4, "Orange."), ("truncated", 5, None), ("truncated", 5, None)]
    assert report["tokens"]["prompt"] == 34


def test_a_spare_that_is_closed_before_its_first_token_still_cost_a_prompt(server):
    everyone_is_there = threading.Event()

    def script(request):
        if len(server.requests) == 6:
            everyone_is_there.set()
        return refund(15, hold=everyone_is_there) if request.seed < 4 else Say([], then="hang")

    model = agent_model(server, {"n": 1})
    server.script = lambda request: refund(15)
    model.invoke("Q?")  # a model that is known to work gets all six at once
    eventually(lambda: server.open == 0)
    server.requests.clear()
    server.script = script
    usage = report_of(model.invoke("Q?"))["models"]["scripted"]
    assert (usage["requests"], usage["prompt_tokens"]) == (6, 6 * prompt_tokens(server.requests[0].body))


def test_a_prompt_is_estimated_if_the_race_ends_before_its_usage(server):
    server.owner, server.script = "openai", lambda request: refund(15, then="hang" if request.seed == 5 else None)
    reply = agent_model(server).invoke(LONG)
    assert 1 <= report_of(reply)["tokens"]["prompt"] / prompt_tokens(server.posts[0].body) < 1.5
    assert report_of(reply)["models"]["scripted"]["estimated"]
    eventually(lambda: server.open == 0)


def test_a_server_that_ignores_the_limit_has_each_choice_cut(server):
    server.limit_name, server.script = "none", by_attempt(trace("1"), trace("2", length=10**4, per_event=1))
    report = majority(server, 2, max_tokens=20).invoke(QUESTION)["pacer"]
    assert [(one["status"], one["tokens"]) for one in report["traces"]] == [("finished", 12), ("truncated", 21)]


def test_choices_count_as_streams(server):
    gate, graph = threading.Event(), majority(server, 3, concurrency=7)
    server.script = lambda request: trace("1", hold=gate)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(graph.batch, [{"question": f"{n}?"} for n in range(5)], {"max_concurrency": 50})
        eventually(lambda: server.open == 6)
        gate.set()
    assert (len(running.result()), server.peak, sizes(server)) == (5, 6, [3] * 5)


@pytest.mark.parametrize("headers", [{}, {"Retry-After": "0.01"}])
def test_a_server_that_counts_choices_as_streams_gets_fewer(server, headers):
    server.script = lambda request: Http(429, headers=headers) if request.body.get("n", 1) > 5 else trace("43")
    report = majority(server, 16).invoke(QUESTION)["pacer"]
    assert report["votes"][0]["count"] == 16


def test_one_unexplained_refusal_does_not_end_sharing_on_a_server_that_has_taken_n(server):
    server.script = lambda request: refusal("Bad request.") if len(server.posts) == 2 else refund(15)
    model = agent_model(server)
    for _ in range(3):
        model.invoke(LONG)
    assert sizes(server) == [6, 6, 1, 5, 6]


def test_a_second_unexplained_refusal_is_a_lesson(server):
    server.script = lambda request: refusal("Bad request.") if request.body.get("n", 1) > 4 else refund(15)
    model = agent_model(server)
    for attempts in (3, 64, 64):
        model.invoke(LONG, pacer={"attempts": attempts})
    assert [size for size in sizes(server) if size > 1] == [3, 6, 5]


def test_a_request_that_is_refused_in_any_form_is_an_error_and_teaches_nothing(server):
    server.script = lambda request: refusal("Bad tool.") if "bad" in request.prompt else refund(15)
    model = agent_model(server)
    with pytest.raises(PacerError, match="Bad tool"):
        model.invoke("bad")
    model.invoke(LONG)
    assert sizes(server) == [6, 1, 6]


def prose(reply):
    return lambda request: same_last_word(request) if request.is_grouping else reply(request)


@pytest.mark.parametrize("owner", ["vllm", "llamacpp", "openai"])
def test_a_greeting_takes_three_requests_at_most(server, owner):
    server.owner = owner
    server.script = prose(lambda request: Say(words(f"Reply {request.seed} says hello"), delay=0.01 * request.seed))
    reply = create_model(chat(server), Settings.adaptive(seed=0)).invoke("hi")
    assert report_of(reply)["confidence"] >= 5 / 6 and len(server.posts) <= 3


@pytest.mark.parametrize("most", [1, 64])
def test_a_poem_takes_twenty_generations_at_most(server, most):
    server.most_choices = most
    server.script = prose(lambda request: Say(words(f"A poem on {request.seed}"), delay=0.01 * request.seed))
    reply = create_model(chat(server), Settings.adaptive(seed=0)).invoke("Write a poem.")
    assert [warning["code"] for warning in report_of(reply)["warnings"]] == ["no_agreement"]
    assert len(server.attempts) == 8 and len(server.requests) <= 20


def test_replies_that_the_model_cannot_compare_are_not_reviewed(server):
    server.script = lambda request: Say(words(f"Hello {request.seed % 2}"))
    reply = create_model(chat(server), Settings.adaptive(seed=0, attempts=8)).invoke("hi")
    assert "grouping_failed" in [warning["code"] for warning in report_of(reply)["warnings"]]
    assert (len(server.attempts), report_of(reply)["tokens"]["review"]) == (8, 0)


@pytest.mark.parametrize("reply", [Say([]), Say([("No.", None, "refusal")]), Say(words("Well"), "content_filter")])
def test_replies_with_nothing_in_them_take_eight_generations(server, reply):
    server.script = lambda request: reply
    create_model(chat(server)).invoke("Q?")
    assert len(server.requests) == 8


@pytest.mark.parametrize("seed", range(4))
def test_a_replay_charges_the_prompts_that_a_live_run_pays_for(server, seed):
    amounts = random.Random(seed).choices([1, 2, 3], [5, 4, 1], k=64)
    server.script = lambda request: refund(amounts[request.seed])
    live = report_of(agent_model(server).invoke(LONG))["tokens"]["prompt"]
    whole = {"tokens": 5, "length": 5, "requests": 1, "prompt_tokens": prompt_tokens(server.posts[0].body)}
    pool = [WholeTrace({**unstarted(0, "online", "finished", None), **whole, "answer": str(n)}) for n in amounts]
    replayed = replay(pool, Recipe.of(Settings.adaptive()), {name: name for name in "123"})
    assert sum(one["prompt_tokens"] for one in replayed.traces) == live


def test_on_llama_cpp_a_request_waits_for_the_slot_that_has_its_prompt(server):
    def script(request):
        if request.body.get("n", 1) > 4:
            return refusal("Field 'n': Value must be between 1 <= value <= 4, but got 6")
        beside.extend([server.open] * (request.choice == 0))
        return refund(15 + ("split" in request.prompt and request.seed % 2), delay=0.01, per_event=1)

    server.owner, server.script, beside = "llamacpp", script, []
    model = agent_model(server, attempts=32)
    model.invoke(LONG)
    server.requests.clear()
    assert report_of(model.invoke(LONG))["confidence"] == 5 / 6 and sizes(server) == [4]
    model.invoke(f"{LONG} split")
    assert len(server.posts) > 3 and max(beside) <= 1  # the last choice may not have been counted out yet


@pytest.mark.parametrize("attempts", [6, 8, 16])
def test_a_small_warm_up_does_not_split_a_clear_step(server, attempts):
    server.script = lambda request: refund(15)
    agent_model(server, attempts=attempts).invoke(LONG)
    assert sizes(server) == [6]


def test_a_stream_that_breaks_before_any_choice_has_ended_is_one_break(server):
    server.script = lambda request: refund(15, then=None if request.retry else "drop")
    report = report_of(agent_model(server, attempts=4, stop_lead=None, method="majority").invoke(LONG))
    assert (sizes(server), report["confidence"], report["tokens"]["total"]) == ([4, 4], 5 / 7, server.generated)
    assert report["tokens"]["prompt"] == 2 * prompt_tokens(server.posts[0].body)


def test_a_stream_that_always_breaks_counts_its_tokens_once(server):
    server.script = lambda request: trace("43", then="drop" if request.seed < 32 else None)
    report = majority(server, 34).invoke(QUESTION)["pacer"]
    assert (report["votes"][0]["count"], report["tokens"]["total"]) == (2, server.generated)


def test_a_broken_choice_counts_although_the_race_ends_before_its_next_try(server):
    def script(request):
        return refund(15) if request.seed else refund(99, **{"then": "hang"} if request.retry else {"finish": "abort"})

    server.script = script
    report = report_of(agent_model(server).invoke(LONG))
    assert (report["confidence"], [one["code"] for one in report["warnings"]]) == (6 / 8, ["broken_streams"])


def test_equal_bare_calls_are_no_warning_however_many_tokens_they_took(server):
    said = refund(15)
    server.script = lambda request: replace(said, tokens=[*[("", 5.0, {"index": 0})] * 300, *said.tokens])
    assert report_of(agent_model(server).invoke("Q?"))["warnings"] == []


def test_long_choices_that_are_all_the_same_are_a_warning(server):
    server.script = lambda request: Say(words("word " * 100))
    (warning,) = report_of(create_model(chat(server)).invoke("Q?"))["warnings"]
    assert warning["code"] == "identical_traces" and "n=1" in warning["message"]


@pytest.mark.parametrize(("tag", "line"), [("{}", "ok    shared prompts"), ("same", "warn  shared prompts")])
def test_the_doctor_sees_copied_choices(server, pacer, tag, line):
    server.owner = "sglang"
    server.script = lambda request: trace("1", length=30, tag=tag.format(request.choice))
    assert line in pacer("doctor").out
