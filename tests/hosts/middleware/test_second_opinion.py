"""`PacerMiddleware` lets no call run on the word of the model that drafted it."""

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    ModelFallbackMiddleware,
    ModelRetryMiddleware,
    wrap_model_call,
)
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerError, PacerMiddleware, Settings, create_model
from tests.helpers import chat
from tests.hosts.middleware.steps import ASKED, THREAD, asked, proposing, voted
from tests.models.test_any_chat_model import claude
from tests.scripted import Http, Say, calls, words
from tests.team import models


def test_a_vote_that_fails_never_lets_the_tool_run(servers, agent, ran):
    proposing(servers, 150, Http(503), Http(503))
    for beside in ([], [ModelRetryMiddleware(max_retries=1, initial_delay=0, on_failure="error")]):
        with pytest.raises(PacerError, match=r"No vote could be held.*flash failed"):
            agent(before=beside).invoke(ASKED)
    (pause,) = agent(saver=InMemorySaver(), min_confidence=0.1).invoke(ASKED, THREAD)["__interrupt__"]
    assert "flash failed" in pause.value["action_requests"][0]["description"]
    proposing(servers, 150, 150, 150)
    with pytest.raises(PacerError, match="your check returned False"):
        agent(check=lambda made: made[0]["args"]["amount"] <= 100).invoke(ASKED)
    assert set(ran) == {"lookup"}


@pytest.mark.parametrize(
    ("reply", "settings"),
    [(Http(500), Settings.adaptive(attempts=4)), (Say([]), None), (Say(words("Well"), "content_filter"), None)],
)
def test_the_agents_own_model_cannot_second_itself_for_a_voter_that_gave_nothing(servers, agent, ran, reply, settings):
    proposing(servers, 150, reply)
    with pytest.raises(PacerError, match=r"No vote could be held.*flash"):
        agent(escalates=False, settings=settings).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_lone_model_at_temperature_0_is_no_vote(servers, tools, ran):
    proposing(servers, 15)
    with pytest.raises(PacerError, match="it was the only attempt"):
        create_agent(models(servers, temperature=0)[0], tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert ran == ["lookup"]


@pytest.mark.parametrize("place", ["before", "after"])
def test_a_voter_that_drafts_as_a_fallback_cannot_second_itself(servers, agent, ran, place):
    proposing(servers, 15, 150, 15)
    servers[0].script = lambda request: Http(500)
    fallback = {place: [ModelFallbackMiddleware(models(servers, max_retries=0, stream_usage=True)[1])]}
    with pytest.raises(PacerError, match="its only voter, flash, also drafted it"):
        agent(escalates=False, **fallback).invoke(ASKED)
    report = voted(agent(**fallback).invoke(ASKED)).response_metadata["pacer"]
    assert (list(report["models"]), ran) == (["flash", "strong"], ["lookup", "lookup", 15])


def test_beside_a_lone_model_at_temperature_0_the_strong_model_votes(servers, tools, ran):
    proposing(servers, 150, 0, 15)
    mini, _, strong = models(servers, temperature=0)
    create_agent(mini, tools, middleware=[PacerMiddleware(["refund"], escalate_to=strong)]).invoke(ASKED)
    assert ran == ["lookup", 15]


def test_a_draft_of_the_models_own_fallback_is_that_models(servers, tools, ran):
    proposing(servers, 15, 15)
    servers[0].script = lambda request: Http(500)
    mini, flash, _ = models(servers, max_retries=0)
    vote = PacerMiddleware(["refund"], voters=[flash])
    with pytest.raises(PacerError, match="mini fell back to flash"):
        create_agent(mini.with_fallbacks([flash]), tools, middleware=[vote]).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_tuned_voter_makes_the_attempts_after_a_draft_at_temperature_0(servers, tools, ran, models_file):
    proposing(servers, 150)
    greedy = servers[0].script
    servers[0].script = lambda r: greedy(r) if r.body.get("temperature") == 0 else calls(("refund", {"amount": 15}))
    vote = PacerMiddleware(["refund"], settings=Settings(method="majority", attempts=4, voters=["mini"]))
    out = create_agent(models(servers, temperature=0)[0], tools, middleware=[vote]).invoke(ASKED)
    assert (ran, [one["count"] for one in voted(out).response_metadata["pacer"]["candidates"]]) == (
        ["lookup", 15],
        [3, 1],
    )


def test_a_lone_voter_of_the_same_name_on_another_server_votes_once(servers, tools, ran, models_file):
    proposing(servers, 150, 15)
    vote = PacerMiddleware(["refund"], settings=Settings.adaptive(voters=["flash"]), min_confidence=0.7)
    agent = create_agent(chat(servers[0], model="flash"), tools, middleware=[vote], checkpointer=InMemorySaver())
    assert ("__interrupt__" in agent.invoke(ASKED, THREAD), ran, asked(servers)) == (True, ["lookup"], [2, 1, 0])


def test_a_listed_voter_that_drafts_as_a_fallback_cannot_second_itself(servers, tools, ran, models_file):
    proposing(servers, 15, 150)
    servers[0].script = lambda request: Http(500)
    mini, flash, _ = models(servers, max_retries=0)
    vote = PacerMiddleware(["refund"], settings=Settings.adaptive(voters=["flash"]))
    with pytest.raises(PacerError, match="its only voter, flash, also drafted it"):
        create_agent(mini, tools, middleware=[ModelFallbackMiddleware(flash), vote]).invoke(ASKED)
    assert ran == ["lookup"]


@pytest.mark.parametrize("voters", [["mini", "flash"], ["flash", "mini"]])
def test_the_agents_own_model_votes_once_wherever_it_is_listed(servers, tools, models_file, voters):
    proposing(servers, 150, 15)
    vote = PacerMiddleware(["refund"], settings=Settings.adaptive(voters=voters))
    out = create_agent(models(servers, temperature=0.3)[0], tools, middleware=[vote]).invoke(ASKED)
    assert (voted(out).response_metadata["pacer"]["confidence"], asked(servers)) == (0.5, [3, 1, 0])


@pytest.mark.parametrize(
    ("own", "confidence", "requests"),
    [({"extra_body": {"enable_thinking": False}}, 0.8, 4), ({"reasoning_effort": "low"}, 0.75, 3)],
)
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_listed_voter_is_a_second_model_if_more_than_the_effort_of_its_thinking_differs(
    servers, tools, models_file, own, confidence, requests, is_wrapped
):
    proposing(servers, 15, 15)
    mini, *_ = models(servers, **own)
    vote = PacerMiddleware(["refund"], settings=Settings.adaptive(voters=["mini", "flash"]))
    out = create_agent(mini.with_fallbacks([mini]) if is_wrapped else mini, tools, middleware=[vote]).invoke(ASKED)
    assert (voted(out).response_metadata["pacer"]["confidence"], asked(servers)) == (confidence, [requests, 1, 0])


def test_one_routed_step_does_not_change_who_votes_on_the_next(servers, tools, ran, models_file):
    proposing(servers, 15, 15)
    mini, flash, _ = models(servers)
    router = wrap_model_call(lambda asked, ask: ask(asked.override(model=flash) if len(asked.messages) == 1 else asked))
    vote = PacerMiddleware(["refund"], settings=Settings(method="majority", attempts=3, voters=["mini"]))
    create_agent(mini, tools, middleware=[router, vote]).invoke(ASKED)
    assert ran == ["lookup", 15]


def test_two_objects_of_one_providers_model_are_one_voter(server, tools):
    server.script = lambda request: calls(("refund", {"amount": 15}))
    own, voter = (claude(server, streaming=True) for _ in range(2))
    agent = create_agent(own, tools, middleware=[PacerMiddleware(["refund"], voters=[voter])])
    with pytest.raises(PacerError, match="also drafted it"):
        agent.invoke(ASKED, {"recursion_limit": 5})


def test_a_fallback_at_temperature_0_does_not_second_its_own_draft(servers, tools, ran):
    proposing(servers, 15, 150)
    servers[0].script = lambda request: Http(401)
    own = models(servers, max_retries=0)[0].with_fallbacks([models(servers, temperature=0)[1]])
    with pytest.raises(PacerError, match="No vote could be held"):
        create_agent(own, tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_draft_does_not_keep_a_vote_of_empty_replies_going(servers, tools, ran):
    servers[0].scripts_whole_replies = True
    servers[0].script = lambda r: calls(("refund", {"amount": 15})) if len(servers[0].requests) == 1 else Say([])
    with pytest.raises(PacerError, match="No vote could be held"):
        create_agent(models(servers)[0], tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert (ran, len(servers[0].requests)) == ([], 8)


def test_a_model_that_holds_votes_cannot_draft(servers, tools, ran):
    proposing(servers, 150, 15)
    with pytest.raises(PacerError, match="A model of create_model cannot vote"):
        create_agent(create_model(models(servers)[:2]), tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_disputed_call_does_not_run_if_the_escalation_fails(servers, agent, ran):
    proposing(servers, 150, 15, Http(401))
    with pytest.raises(PacerError, match=r"the voters disagree\. strong gave no answer"):
        agent().invoke(ASKED)
    assert ran == ["lookup"]


def test_a_voter_that_falls_back_to_the_agents_own_model_is_no_second_opinion(servers, tools, ran):
    proposing(servers, 15, Http(500))
    mini, flash, _ = models(servers, max_retries=0)
    vote = PacerMiddleware(["refund"], voters=[flash.with_fallbacks([mini])])
    with pytest.raises(PacerError, match="flash fell back to mini"):
        create_agent(mini, tools, middleware=[vote]).invoke(ASKED)
    assert ran == ["lookup"]
