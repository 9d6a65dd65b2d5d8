"""Each cause gives one warning, whose advice would cure it."""

import json
from dataclasses import dataclass, field

import pytest

from pacer_graph import PacerError, Settings, create_graph, create_model
from tests.helpers import QUESTION, SMALL, SMALL_FLAGS, chat
from tests.scripted import Http, Say, by_attempt, calls, trace, words
from tests.team import models, says

CURES = {
    *("concurrency", "solve_prompt", "answer_format", "labels", "max_tokens", "review_tokens", "token_budget"),
    *("deadline", "timeout", "warmup", "keep_percent", "temperature", "top_k", "seed", "raise attempts"),
    *("key", "log", "tool parser", "longer context"),
}
"""A warning may name only those of these that its case lists."""


def refund(order: int) -> None:
    """Pay an order back."""


def good(request):
    return trace("43", tag=f"t{request.seed}")


def prose(request):
    return Say(words(f"Try {request.seed} says yes"))


def forty_three(text):
    return "43" if "43" in text else None


def error(status, message):
    return Http(status, json.dumps({"error": {"message": message}}).encode())


def assert_advice(warnings, code, said):
    assert [warning["code"] for warning in warnings] == [code], warnings
    message = warnings[0]["message"]
    assert [part for part in said if part not in message] == [], message
    assert [cure for cure in CURES if cure in message and cure not in " ".join(said)] == [], message


FAULTS = {
    "400": (Http(400), ["400", "change what the server objects to"]),
    "400, too long": (error(400, "The prompt is too long"), ["longer context"]),
    "401": (Http(401), ["401", "check the key"]),
    "404": (Http(404), ["check the model's name"]),
    "429": (Http(429), ["429", "lower concurrency"]),
    "429, no credit": (error(429, "You exceeded your current quota"), ["check the account's quota"]),
    "500": (Http(500), ["500", "check its log"]),
    "503": (Http(503), ["try again later"]),
    "silent": (trace("1", wait=60), ["raise the model's timeout", "concurrency"]),
    "dropped": (trace("1", then="drop"), ["log", "proxy"]),
    "dies part-way": (trace("1", then="error"), ["engine died", "log"]),
    "stopped": (None, ["check that the server runs"]),
}


@pytest.mark.parametrize("path", ["fast", "langchain"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_voter_fails(servers, fault, path):
    reply, said = FAULTS[fault]
    says(servers, reply, trace("43"))
    if reply is None:
        servers[0].stop()
    failing = chat(servers[0], model="mini", max_retries=0, timeout=0.3 if fault == "silent" else None)
    if path == "langchain":
        failing = failing.with_retry(stop_after_attempt=1)
        said = [*said, "log"] if reply is None else said  # its SDK cannot tell this from a dropped stream
    out = create_graph([failing, models(servers)[1]], Settings(attempts=8, method="majority")).invoke(QUESTION)
    assert_advice(out["pacer"]["warnings"], "failed_attempts", ["4 of 8 attempts, of mini, failed", *said])


@dataclass
class Case:
    replies: list
    """Of the attempts, in turn."""
    code: str
    said: list
    settings: dict = field(default_factory=dict)
    review: object = None
    server: dict = field(default_factory=dict)
    graph: dict = field(default_factory=dict)


LONG, NONE = trace("43", length=400), Say(words("No idea."))
PLAIN = {"method": "majority"}
GRAPH = {
    "max_tokens": Case([good, LONG], "truncated_traces", ["4 of 8", "raise max_tokens"], {"max_tokens": 20}),
    "max_tokens empties the warm-up and the pool": Case(
        [LONG] * 7 + [good], "truncated_traces", ["one trace", "unscreened", "raise max_tokens"], {"max_tokens": 20}
    ),
    "max_tokens leaves nothing": Case([LONG], "empty_pool", ["8 cut off", "raise max_tokens"], {"max_tokens": 3}),
    "a full context": Case([good, LONG], "truncated_traces", ["longer context"], PLAIN, server={"context": 300}),
    "the server's own limit": Case(
        [good, trace("1", finish="length")], "truncated_traces", ["its own limit"], {"max_tokens": 500}
    ),
    "a loop": Case([good, trace("1", finish="repetition")], "truncated_traces", ["'repetition'"]),
    "a budget too small for any": Case([LONG], "empty_pool", ["raise token_budget"], {"token_budget": 20}),
    "a budget for two": Case([good], "small_pool", ["raise token_budget"], {"token_budget": 48}),
    "a filter": Case([good, trace("1", finish="content_filter")], "refused", ["content filter", "reword"]),
    "a filter stops all": Case([trace("1", finish="content_filter")], "empty_pool", ["8 refused", "content filter"]),
    "the deadline": Case(
        [good, trace("1", then="hang")], "failed_attempts", ["raise deadline"], {**PLAIN, "deadline": 1}
    ),
    "a stream that breaks once": Case(
        [lambda r: good(r) if r.retry else trace("1", then="drop")], "broken_streams", ["log", "proxy"]
    ),
    "a server that fails for attempts and reviews": Case(
        [good, *[Http(500)] * 2, good, good, good, good, good],
        "failed_attempts",
        ["2 of 8 attempts failed", "6 of 6 reviews failed", "check its log"],
        review=Http(500),
    ),
    "no answer": Case([good, NONE], "no_answer_found", ["answer_format, which is math"]),
    "no answer at all": Case([NONE], "empty_pool", ["8 stated none", "answer_format, which is math"]),
    "a prompt that asks for no form": Case(
        [good, NONE], "no_answer_found", ["{{format}} into solve_prompt"], {"solve_prompt": "Say: {{question}}"}
    ),
    "another label": Case([good, trace("7")], "no_answer_found", ["labels"], {"labels": ["43", "44"]}),
    "prose taken for maths": Case(
        [prose, NONE], "answers_guessed", ["gave no answer", "answer_format to free", "labels"], PLAIN
    ),
    "empty replies": Case([good, Say([("", 5.0)])], "no_answer_found", ["empty", "chat template"]),
    "no object": Case(
        [lambda r: Say(words(f'Try {r.seed}: {{"a": 1}}')), NONE],
        "no_answer_found",
        ["no JSON object"],
        {**PLAIN, "answer_format": "json"},
    ),
    "extract finds nothing": Case(
        [good, NONE],
        "no_answer_found",
        ["`extract`"],
        PLAIN,
        graph={"extract": forty_three},
    ),
    "extract raises": Case(
        [good, NONE], "extract_failed", ["return None"], PLAIN, graph={"extract": lambda text: text.split("boxed")[1]}
    ),
    "check rejects most": Case(
        [good, *[trace("7")] * 3], "mostly_rejected", ["your check"], graph={"check": lambda answer: answer == "43"}
    ),
    "check rejects all": Case([good], "empty_pool", ["your check", "'43'"], graph={"check": lambda answer: False}),
    "few attempts": Case([good], "small_pool", ["raise attempts"], {"attempts": 2, "warmup": 2}),
    "strict screening": Case(
        [trace("43", 9.0), *[good] * 7], "small_pool", ["raise attempts or keep_percent"], {"keep_percent": 10}
    ),
    "an unlucky warm-up": Case([NONE, *[good] * 7], "no_threshold", ["raise warmup"], {"warmup": 1}),
    "temperature 0": Case([trace("43")], "identical_traces", ["temperature above 0"], {"temperature": 0}),
    "top_k 1": Case([trace("43")], "identical_traces", ["top_k above 1"], {"temperature": 0.6, "top_k": 1}),
    "a low temperature": Case([trace("43")], "identical_traces", ["raise temperature"], {"temperature": 0.1}),
    "a cache, with a seed": Case(
        [trace("43", id="same")], "cached_replies", ["response cache"], server={"most_choices": 1}
    ),
    "review_tokens": Case([good], "truncated_reviews", ["raise review_tokens"], {"review_tokens": 5}, LONG),
    "a budget for reviews": Case([good], "truncated_reviews", ["raise token_budget"], {"token_budget": 150}, LONG),
    "a filter stops reviews": Case(
        [good], "truncated_reviews", ["content filter"], review=trace("1", finish="content_filter")
    ),
    "reviews are refused": Case([good], "failed_reviews", ["change what the server objects to"], review=Http(400)),
    "reviews lack room": Case(
        [lambda r: trace("43", length=200, tag=f"t{r.seed}")],
        "truncated_reviews",
        ["shortened", "longer context"],
        review=LONG,
        server={"context": 400},
    ),
}


@pytest.mark.parametrize("name", GRAPH)
def test_in_a_graph(server, name):
    case = GRAPH[name]
    server.script = by_attempt(*case.replies, review=case.review)
    vars(server).update(case.server)
    out = create_graph(chat(server), Settings(**{**SMALL, **case.settings}), **case.graph).invoke(QUESTION)
    assert_advice(out["pacer"]["warnings"], case.code, case.said)


CALL, LOST = calls(("refund", {"order": 7})), Say([("", 5.0)], finish="tool_calls")
AS_TEXT = Say(words('<tool_call>{"name": "refund", "arguments": {"order": 7}}</tool_call>'))
THOUGHT = Say(words("Let me see.", key="reasoning"))
STEPS = {
    "a lost call": Case([CALL, LOST], "no_answer_found", ["lost its call", "tool parser"]),
    "a lost call that was required": Case(
        [CALL, LOST], "no_answer_found", ["lost its call", "tool parser"], graph={"tool_choice": "required"}
    ),
    "every call is lost": Case([LOST], "empty_pool", ["lost its call", "tool parser"]),
    "only thinking": Case([CALL, THOUGHT], "no_answer_found", ["reasoning and tool parsers"]),
    "a call as text": Case([CALL, AS_TEXT], "call_left_as_text", ["tool parser", "hermes"]),
    "an unknown tool": Case([CALL, calls(("repay", {}))], "no_answer_found", ["no tool 'repay'"]),
    "a refusal": Case([CALL, Say(words("I cannot.", key="refusal"))], "refused", ["I cannot.", "reword"]),
}


@pytest.mark.parametrize("name", STEPS)
def test_in_place_of_a_model_with_tools(server, name):
    case = STEPS[name]
    server.script = by_attempt(*case.replies)
    model = create_model(chat(server), Settings(attempts=4, method="majority", seed=0))
    reply = model.bind_tools([refund], **case.graph).invoke("Refund order 7.")
    assert_advice(reply.response_metadata["pacer"]["warnings"], case.code, case.said)


def test_a_fallback_that_also_votes(servers):
    says(servers, Http(500), trace("43"))
    mini, flash, _ = models(servers, max_retries=0)
    out = create_graph([mini.with_fallbacks([flash]), flash]).invoke(QUESTION)
    assert_advice(out["pacer"]["warnings"], "voter_fell_back", ["a fallback that does not vote"])


def test_an_error_for_no_usable_call_names_the_cure(server):
    server.script = lambda request: AS_TEXT
    with pytest.raises(PacerError, match=r"No attempt gave an answer .* --tool-call-parser hermes"):
        create_model(chat(server), Settings(attempts=2)).bind_tools([refund], tool_choice="required").invoke("Q?")


@pytest.mark.parametrize(
    ("reply", "said"),
    [FAULTS["400"], FAULTS["401"], FAULTS["429"], (LONG, ["raise max_tokens"]), (NONE, ["answer_format"])],
    ids=range(5),
)
def test_the_escalation_gives_nothing(servers, reply, said):
    says(servers, trace("1"), trace("2"), reply)
    mini, flash, strong = models(servers, max_retries=0)
    out = create_graph([mini, flash], Settings(max_tokens=20), escalate_to=strong).invoke(QUESTION)
    assert_advice(out["pacer"]["warnings"], "escalation_failed", ["strong gave no answer", *said])


def test_two_causes_each_get_their_own_advice_from_the_command(server, pacer):
    server.script = by_attempt(good, Http(400), LONG, good, LONG, good, good, good)
    done = pacer("solve", "Q?", *SMALL_FLAGS, "--max-tokens=20")
    failed, cut = (line for line in done.err.splitlines() if line.startswith("Warning"))
    assert "1 of 8 attempts failed" in failed and "objects to" in failed
    assert cut == "Warning: 2 of 8 attempts were cut off and did not vote: raise max_tokens."
