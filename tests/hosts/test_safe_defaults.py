"""Under default settings, no server's quirk passes for agreement, nothing leaks, and nobody waits for ever."""

import itertools
import json
from pathlib import Path

import pytest
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage

from pacer_graph import PacerError, Settings, create_graph, create_model
from tests.dialects import SIGNATURE
from tests.evaluation.steps import REFUND
from tests.helpers import QUESTION, SMALL, SMALL_FLAGS, chat, codes
from tests.models.test_any_chat_model import claude
from tests.scripted import Http, Say, by_attempt, calls, trace, words
from tests.team import models, says

ARGUMENTS = {"order": 7, "amount": 15, "reason": "Broken"}
PAYING = calls(("refund", ARGUMENTS))


def test_reviews_do_not_repeat_a_write_that_all_attempts_took_for_done(server):
    server.script = by_attempt(Say(words("Done.")), review=PAYING)
    paid = AIMessage("", tool_calls=[{"name": "refund", "args": ARGUMENTS, "id": "c1"}])
    history = [HumanMessage("Refund it."), paid, ToolMessage("Paid.", tool_call_id="c1")]
    out = create_graph(chat(server).bind_tools([REFUND]), Settings(**SMALL)).invoke({"messages": history})
    assert (out["messages"][-1].tool_calls, bool(server.reviews)) == ([], True)


def test_a_guessed_last_number_is_no_agreement(server):
    count = itertools.count()
    server.script = lambda request: Say(words(f"I make it 14, on try {next(count)}.\n\nThat took 3 steps."))
    assert (
        create_graph(chat(server), Settings(method="majority", attempts=5)).invoke(QUESTION)["pacer"]["confidence"]
        < 0.5
    )


@pytest.mark.parametrize("is_plain_client", [False, True])
def test_a_server_that_is_greedy_by_its_own_defaults_gives_no_confidence(server, is_plain_client):
    server.variety = "greedy"
    model = chat(server, use_responses_api=is_plain_client)
    graph = create_graph(model, Settings(method="majority", attempts=4))
    outs = [graph.invoke(QUESTION)]
    tests = server.variety_tests
    outs.append(graph.invoke(QUESTION))
    assert [(out["pacer"]["confidence"], "identical_traces" in codes(out)) for out in outs] == [(None, True)] * 2
    assert server.variety_tests == tests


@pytest.mark.parametrize("name", ["seed", "random_seed"])
def test_a_models_own_seed_is_not_sent_with_every_attempt(server, name):
    create_model(chat(server, extra_body={name: 7})).invoke("Q?")
    assert server.requests and all(request.body.get(name) != 7 for request in server.requests)


def test_choices_that_are_copies_of_one_sample_are_asked_for_again(server):
    server.variety, numbers = "copies", itertools.count(1)
    server.script = lambda request: trace("0" if "n" in request.body else str(next(numbers)))
    report = create_graph(chat(server), Settings(method="majority", attempts=6)).invoke(QUESTION)["pacer"]
    assert (any("n" in request.body for request in server.requests), report["votes"][0]["count"]) == (True, 1)


def test_calls_that_a_server_loses_among_several_choices_are_asked_for_again(server):
    server.script = lambda request: Say([]) if "n" in request.body else PAYING
    assert create_model(chat(server)).bind_tools([REFUND]).invoke("Refund it.").tool_calls[0]["args"] == ARGUMENTS


def test_logits_are_not_taken_for_logprobs(server):
    server.script = lambda request: trace("43", [(21.5, -30.0)] * 40)
    with pytest.raises(PacerError, match="logits"):
        create_graph(chat(server), Settings(**SMALL)).invoke(QUESTION)


def test_one_calls_headers_and_hosted_tools_go_to_the_first_server_alone(servers):
    says(servers, PAYING, calls(("refund", {**ARGUMENTS, "amount": 1})), PAYING)
    mini, flash, strong = models(servers)
    hosted = {"type": "mcp", "server_label": "shop", "server_url": servers[0].url, "authorization": "SHOP-TOKEN"}
    careful = create_model([mini, flash], escalate_to=strong).bind_tools([REFUND, hosted])
    careful.invoke("Refund it.", extra_headers={"Authorization": "Bearer FOR-MINI"})
    for secret in ("FOR-MINI", "SHOP-TOKEN"):
        assert [secret in str(server.requests) for server in servers] == [True, False, False]
    assert all(server.requests for server in servers)


def test_a_hosted_tool_that_would_act_in_every_attempt_is_refused(server):
    hosted = {"type": "mcp", "server_label": "shop", "server_url": server.url, "require_approval": "never"}
    with pytest.raises(PacerError, match="in every attempt"):
        create_model(chat(server)).bind_tools([hosted]).invoke("Refund it.")
    assert not server.requests


def test_a_voter_that_falls_back_to_another_does_not_second_it(servers):
    says(servers, trace("41"), Http(400), trace("43"))
    mini, flash, strong = models(servers)
    reply = create_model([mini, flash.with_fallbacks([mini])], escalate_to=strong).invoke("Q?")
    assert (reply.response_metadata["pacer"]["escalated"], reply.text.endswith("{43}")) == (True, True)


def test_thinking_that_followed_a_prompt_of_ours_stays_out_of_the_conversation(server):
    server.script = lambda request: Say([*words("Hm.", key="reasoning"), *words(r"It is \boxed{43}")])
    replies = [
        create_model(claude(server), Settings.adaptive(answer_format=form)).invoke("Q?") for form in ("auto", "math")
    ]
    assert [SIGNATURE in str(reply) for reply in replies] == [True, False]


def test_files_that_hold_a_conversation_are_private(pacer, server, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", "runs")
    assert pacer("solve", "Q?", *SMALL_FLAGS, "--save=run.json", "--html=run.html", "--checkpoint=run.db").status == 0
    Path("p.jsonl").write_text('{"question": "Q?", "answer": 43}')
    pacer("report", "run.json", "--out=again.html")
    pacer("batch", "p.jsonl", "--out=answers.csv")
    pacer("eval", "p.jsonl", "--out=results", "--attempts=1", "--methods=single")
    files = {*Path().iterdir(), *Path("runs").iterdir()} - {Path("p.jsonl"), Path("answers.csv")}
    assert len(files) >= 8 and not any(path.stat().st_mode & 0o077 for path in files)


@pytest.mark.parametrize("away", [Http(503), Http(429, headers={"Retry-After": "500"})])
def test_a_fallback_takes_over_when_the_server_goes_away(servers, away):
    mini, flash, _ = models(servers, max_retries=1)
    careful, servers[1].scripts_whole_replies = create_model(mini).with_fallbacks([flash]), True
    careful.invoke("Q?")
    says(servers, away, Say(words("Backup.")))
    assert careful.invoke("Q?").text == "Backup."


def test_attempts_that_pass_the_deadline_count_against_the_confidence(servers):
    says(servers, trace("43"), trace("43"), Say(words("Let me"), then="hang"))
    report = create_graph(models(servers), Settings(method="majority", deadline=1)).invoke(QUESTION)["pacer"]
    assert (report["confidence"], "raise deadline" in str(report["warnings"])) == (0.6, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ('{"order": ' + "9" * 5000 + "}", "more than 4,000 digits"),
        ('{"order": ' + "[" * 2000 + "]" * 2000 + "}", "nested"),
        ('{"order"{"order": 7, "amo": 15}', "garbles the fragments"),
    ],
    ids=["long", "deep", "garbled"],
)
def test_a_call_that_cannot_be_read_names_its_cause(server, arguments, cause):
    server.script = lambda request: calls(("refund", arguments), per_event=10_000)
    try:
        said = create_model(chat(server), Settings.adaptive(attempts=2)).bind_tools([REFUND]).invoke("Refund it.")
        assert not said.tool_calls
    except PacerError as error:
        said = error
    assert cause in str(said)


def test_an_object_that_comes_as_thinking_names_that_cause(server):
    server.script = lambda request: Say(words(json.dumps({"size": 1}), key="reasoning"))
    out = create_graph(chat(server), Settings(method="majority", attempts=2, answer_format="json")).invoke(QUESTION)
    assert "sent the object as thinking" in str(out["pacer"]["warnings"])


@pytest.mark.parametrize("create", [create_graph, create_model])
def test_calls_with_one_effect_vote_together(servers, create):
    says(servers, PAYING, calls(("refund", {**ARGUMENTS, "reason": "Cracked"})))
    voters = [model.bind_tools([REFUND]) for model in models(servers)[:2]]
    voting = create(voters, Settings.adaptive(), effect=lambda call: call["args"]["amount"])
    out = voting.invoke(QUESTION)["pacer"] if create is create_graph else voting.invoke("Q?").response_metadata["pacer"]
    assert out["confidence"] == 0.75
