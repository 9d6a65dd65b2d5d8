"""Evaluating and grading calls and objects with live models."""

import json
import re
from pathlib import Path

import pytest

from pacer_graph import Settings, create_graph, create_model
from tests.evaluation.steps import EVAL, sent, step, write
from tests.helpers import chat
from tests.pools import summary
from tests.scripted import Http, Say, by_attempt, calls, trace, words

pytestmark = pytest.mark.usefixtures("few_problems")
NO_LOGPROBS = b'{"error": {"message": "logprobs are not supported"}}'


def test_the_line_of_python_asks_for_the_rows_response_format(pacer, server):
    asked = {"type": "json_schema", "json_schema": {"name": "a", "schema": {"type": "object"}}}
    server.script = lambda request: Say(words('{"size": 1}'))
    write(*({"question": f"Size {n}?", "response_format": asked, "answer": {"size": 1}} for n in range(2)))
    assert "and the same response_format in each request:" in pacer(*EVAL, "--attempts=2", "--methods=majority").out


@pytest.mark.parametrize("refuses", [False, True], ids=["sends none", "refuses"])
def test_what_runs_without_logprobs_is_evaluated_without_them(pacer, server, refuses):
    reply, refusal = calls(("refund", step(0)["answer"][0]["arguments"]), confidence=None), Http(400, NO_LOGPROBS)
    server.script = lambda request: refusal if refuses and request.body.get("logprobs") else reply
    write(step(0), step(1))
    status, _, err = pacer("eval", "p.jsonl", "--out=plain")
    assert (status, "logprobs" in err, len(server.requests)) == (0, False, 2 * 16)
    status, _, err = pacer(*EVAL, "--attempts=8", "--methods=pacer")
    assert (status, "preset" in err) == (1, False)
    for methods in (re.search(r"--methods ([\w,]+)", err)[1], "pacer-adaptive", "majority"):
        assert pacer(*EVAL, "--attempts=8", f"--methods={methods}").status == 0
        assert {row["correct"] for row in summary()["results"]} == {1}


@pytest.mark.parametrize("column", ["conversation_id", "thread_id"])
def test_chats_that_open_alike_are_told_apart_by_their_ids(pacer, team, column):
    greeting = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello."}]
    steps = [{**step(n), "messages": greeting + step(n)["messages"][1:]} for n in range(4)]
    write(*steps)
    status, out, err = pacer(*EVAL, "--free-text=reason")
    assert (status, "conversation_id" in out) == (0, True)
    assert re.search(r"only 1 conversation, so no settings .*conversation_id.*/12 attempts", err, re.DOTALL)
    write(*({**one, column: n} for n, one in enumerate(steps)))
    sent(team)
    _, out, err = pacer(*EVAL, "--free-text=reason")
    assert ("From 4 problems  " in out, "Warning: the 4" in err, sent(team)) == (True, False, set())
    write(*({**step(n), column: f"chat {n % 2}"} for n in range(4)))
    assert "From 4 problems in 2 conversations" in pacer(*EVAL, "--free-text=reason").out


SCHEMA = {"type": "object", "properties": {"size": {"enum": ["big", None]}}, "required": ["size"]}


@pytest.mark.parametrize(
    ("gold", "reply", "flags"),
    [("43", trace("43"), []), ({"size": None}, Say(words('{"size": null}')), ["--answer-schema", json.dumps(SCHEMA)])],
    ids=["a value", "an object"],
)
def test_the_file_of_one_model_asks_as_the_evaluation_did(pacer, server, gold, reply, flags):
    server.script = lambda request: reply
    write(*({"question": f"Q{n}?", "answer": gold} for n in range(2)))
    out = pacer(*EVAL, "--attempts=2", "--methods=majority", *flags).out
    evaluated, names = sent([server]), {"create_model": create_model, "Settings": Settings, "model": chat(server)}
    exec(re.search(r"careful = .*", out)[0], names)
    names["careful"].invoke("Q0?")
    create_graph(settings=Settings.load("out/chosen.toml")).invoke({"question": "Q1?"})
    assert sent([server]) == evaluated
    assert Settings.load("out/chosen.toml").answer_schema == (SCHEMA if flags else None)


def test_a_model_that_fails_on_one_step_does_not_stop_the_others(pacer, team):
    write(*map(step, range(3)))
    works = team[0].script
    team[0].script = lambda request: Http(400) if "Order 2" in str(request.body) else works(request)
    status, out, err = pacer(*EVAL, "--free-text=reason")
    assert (status, "1 attempts failed and count as wrong" in out, "scripted trouble" in err) == (0, True, True)
    team[0].script = works
    sent(team)
    assert ("count as wrong" in pacer(*EVAL, "--free-text=reason").out, len(sent(team))) == (False, 1)
    team[0].script = lambda request: Http(400)
    assert pacer("eval", "p.jsonl", "--out=other").status == 1


def test_other_names_are_wrong_however_the_vote_groups_them(pacer, server, rules):
    server.script = lambda request: Say(words(json.dumps({"name": f"Ann van der {'abcdefgh'[request.seed]}"})))
    write(*({"question": f"Who is {n}?", "answer": {"name": "zed"}} for n in range(2)))
    for flags in ([], ["--key=own_rules:same_for_all"]):
        out = pacer(*EVAL, "--attempts=8", "--seed=0", "--methods=majority", *flags).out
        assert (summary()["results"][0]["correct"], "the grading is suspect" in out) == (0, True)
    status, _, err = pacer("tune", "out")
    assert (status, "the grading is suspect" in err, list(Path().rglob("*.toml"))) == (2, True, [])


def test_the_grader_wins_over_the_gold_and_the_check_rejects(pacer, team, rules):
    write(*map(step, range(2)))
    pacer(*EVAL, "--grader=own_rules:near")
    assert [row["correct"] for row in summary()["results"]] == [2, 2, 2]
    out = pacer(*EVAL, "--grader=own_rules:near", "--check=own_rules:is_paid").out
    assert ([row["correct"] for row in summary()["results"]], ", check=is_paid)" in out) == ([1, 2, 2], True)
    status, _, err = pacer(*EVAL, "--grader=own_rules:explains")
    assert (status, "--grader must return True or False" in err) == (2, True)


def test_no_call_is_an_answer_and_a_gold_for_an_unknown_tool_is_refused(pacer, server):
    server.script = lambda request: Say(words("I cannot help with that."))
    write({**step(0), "answer": []}, step(1))
    pacer(*EVAL, "--attempts=1", "--methods=single")
    assert [(one["right"], one["shown"]) for one in summary()["problems"]] == [
        ([True], ["no call"]),
        ([False], ["no call"]),
    ]
    server.requests.clear()
    write(step(2), {**step(3), "answer": [{"name": "repay", "arguments": {}}]})
    status, _, err = pacer(*EVAL)
    assert (status, "line 2" in err, "repay" in err, server.requests) == (2, True, True, [])


def test_voters_that_call_nothing_are_compared_as_prose_once(pacer, team):
    for server, text in zip(team, ("That is not possible", "Sadly not possible", "Ask again"), strict=True):
        server.script = by_attempt(Say(words(text)))
    write(*({**step(order), "answer": []} for order in range(2)))
    command = [*EVAL, "--voters=mini,flash", "--escalate-to=strong", "--seed=0"]
    assert pacer(*command).status == 0
    alone, _, _, pair, escalating = summary()["results"]
    assert any(request.is_grouping for request in team[0].requests)
    assert (alone["models"]["mini"]["requests"], pair["models"]["mini"]["requests"] > 2) == (2, True)
    assert (escalating["correct"], escalating["models"]["strong"]["requests"]) == (2, 0)
    sent(team)
    assert (pacer(*command).status, sent(team)) == (0, set())


def test_a_lone_model_that_is_not_listed_may_escalate(pacer, team):
    team[0].script = lambda request: trace(str(41 + request.seed % 2))
    team[2].script, team[0].scripts_whole_replies = lambda request: trace("43"), False
    write(*({"subject": f"S{n}", "body": "B", "answer": 43} for n in range(6)))
    out = pacer(*EVAL, "--escalate-to=strong", "--seed=0", "--question-template={{subject}}: {{body}}").out
    assert [row["correct"] for row in summary()["results"]] == [0, 6, 0, 6]
    assert ("Use strong alone." in out, team[2].requests[0].prompt[2:5]) == (True, ": B")
