"""Each model casts one ballot, however it comes to be asked."""

import pytest
from langchain.agents.middleware import ModelFallbackMiddleware

from pacer_graph import PacerError, Settings, create_model
from tests.helpers import chat
from tests.hosts.guard.steps import ALONE, ASKED, THREAD, asked, hand_built, pause, proposing, report
from tests.models.test_any_chat_model import claude
from tests.scripted import Http


def test_the_agents_model_does_not_second_itself(servers, agent, team, ran):
    proposing(servers, 1500, 15)
    again = chat(servers[0], model="mini", temperature=0.3)
    out = agent(voters=[again, team[1]], escalate_to=again).invoke(ASKED, THREAD)
    assert (bool(pause(out)), ran, asked(servers)) == (True, [], [1, 1, 0])


def test_a_voter_that_is_given_twice_cannot_edit_a_call(servers, agent, team, ran):
    proposing(servers, 15, 1500)
    assert pause(agent(voters=[team[1]] * 2, escalate_to=team[1]).invoke(ASKED, THREAD)) and not ran


def test_two_objects_of_one_providers_model_are_one_voter(servers, agent, team, ran):
    proposing(servers, 1500, 15)
    own, twin = (claude(servers[0], streaming=True) for _ in range(2))
    assert pause(agent(own=own, voters=[twin, team[1]], escalate_to=None).invoke(ASKED, THREAD)) and not ran


def test_one_name_on_two_servers_is_two_models(servers, agent, ran):
    proposing(servers, 15, 15)
    agent(own=chat(servers[0], model="flash")).invoke(ASKED, THREAD)
    assert (ran, asked(servers)) == ([15], [2, 1, 0])


@pytest.mark.parametrize("voters", [["mini", "flash"], ["flash", "mini"], ["flash"]])
def test_the_settings_may_name_the_voters(servers, agent, models_file, voters):
    proposing(servers, 150, 15)
    out = agent(**ALONE, settings=Settings.adaptive(voters=voters)).invoke(ASKED, THREAD)
    assert (report(out)["outcome"], report(out)["confidence"], asked(servers)) == ("unsure", 0.5, [1, 1, 0])


@pytest.mark.parametrize("place", ["before", "after", "own"])
def test_a_voter_that_drafts_as_a_fallback_has_no_second_ballot(servers, agent, team, ran, place):
    proposing(servers, Http(500), 150, 15)
    fallback = team[0].with_fallbacks([team[1]]) if place == "own" else [ModelFallbackMiddleware(team[1])]
    out = agent(voters=team[1:], escalate_to=None, **{place: fallback}).invoke(ASKED, THREAD)
    assert (bool(pause(out)), list(report(out)["models"]), ran) == (True, ["flash", "strong"], [])


def test_a_voter_that_falls_back_to_the_agents_model_is_no_second_opinion(servers, agent, team, ran):
    proposing(servers, 15, Http(500))
    out = agent(voters=[team[1].with_fallbacks([team[0]])], escalate_to=None).invoke(ASKED, THREAD)
    assert ("it fell back to mini" in pause(out), ran) == (True, [])


@pytest.mark.parametrize("by", ["the user", "the server"])
def test_a_lone_greedy_model_is_one_opinion(servers, agent, ran, by):
    proposing(servers, 15, 0, 15)
    servers[0].variety = "greedy"
    own = chat(servers[0], model="mini", temperature=0 if by == "the user" else None)
    assert ("Nobody could give a second opinion" in pause(agent(own=own, **ALONE).invoke(ASKED, THREAD)), ran) == (
        True,
        [],
    )
    agent(own=own, **ALONE, check=lambda made: True).invoke(ASKED, THREAD)
    agent(own=own, voters=[]).invoke(ASKED, THREAD)
    assert (ran, asked(servers)[2]) == ([15, 15], 1)


def test_a_tuned_voter_makes_the_attempts_after_a_draft_at_temperature_0(servers, agent, ran, models_file):
    proposing(servers, lambda request: 150 if request.body.get("temperature") == 0 else 15)
    settings = Settings(method="majority", attempts=4, voters=["mini"])
    agent(own=chat(servers[0], model="mini", temperature=0), **ALONE, settings=settings).invoke(ASKED, THREAD)
    assert ran == [15]


def test_a_model_that_holds_votes_cannot_draft(servers, agent, team, ran):
    proposing(servers, 150, 15)
    with pytest.raises(PacerError, match="A model of create_model cannot vote"):
        agent(own=create_model(team[:2]), **ALONE).invoke(ASKED, THREAD)
    assert not ran


def test_a_voter_that_answers_to_any_name_is_not_taken_for_an_unseen_drafter(servers, team, tools, ran):
    servers[1].owner = "llamacpp"
    proposing(servers, 15, 15, 16)
    out = hand_built(team, tools).invoke(ASKED, THREAD)
    assert (pause(out), ran, len(servers[2].requests)) == (None, [15], 0)
