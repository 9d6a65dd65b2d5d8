"""What the voters decide about a drafted call, and what then happens."""

import asyncio
import itertools
import json
import os
from pathlib import Path

import pytest
from deepagents import create_deep_agent
from langchain.agents.structured_output import ToolStrategy
from langchain_core.callbacks import get_usage_metadata_callback
from langchain_core.tools import StructuredTool
from pydantic import BaseModel

from pacer_graph import PacerError, PacerMiddleware, Settings
from tests.hosts.guard.steps import ALONE, ASKED, THREAD, asked, deciding, pause, proposing, report, results, voted
from tests.scripted import Http, Say, calls, words

LOOKUP = ("lookup", {"order": 7})
NO = "The policy forbids it."
NEVER_ENDS = Say(words("Let me"), then="hang")


@pytest.mark.parametrize(
    ("proposals", "outcome", "paid", "escalated"),
    [
        ((15, 15, 99), "approved", [15], False),
        ((15, calls(LOOKUP, ("refund", {"amount": "15"})), 99), "approved", [15], False),
        ((15, 7, 15), "approved", [15], True),
        ((15, Http(503), 15), "approved", [15], True),
        ((150, 15, 15), "edited", [15], True),
        ((15, NO, "I would not."), "rejected", [], True),
        ((15, LOOKUP, NO), "rejected", [], True),
        ((15, *[calls(*[("refund", {"amount": 15})] * 2)] * 2), "rejected", [], True),
        ((("refund", {}), 15, 7), "rejected", [], True),
        ((("refund", {}), 15, 15), "edited", [15], True),
        ((150, 15, 16), "unsure", [], True),
        ((150, 15, Http(401)), "unsure", [], True),
        ((150, Say([]), Say(words("Well"), "content_filter")), "unsure", [], True),
    ],
)
def test_a_pair_and_its_escalation(servers, agent, ran, proposals, outcome, paid, escalated):
    proposing(servers, *proposals)
    out = agent().invoke(ASKED, THREAD)
    assert (report(out)["outcome"], ran, bool(servers[2].requests)) == (outcome, paid, escalated)
    assert bool(pause(out)) == (outcome == "unsure")


@pytest.mark.parametrize("dissent", [NO, 7, Http(500), Say([])])
def test_with_default_arguments_one_voters_dissent_or_silence_holds_the_call(servers, agent, ran, dissent):
    proposing(servers, 1500, dissent)
    assert ("flash" in pause(agent(escalate_to=None).invoke(ASKED, THREAD)), ran) == (True, [])


@pytest.mark.parametrize("create", [None, create_deep_agent])
@pytest.mark.parametrize("is_async", [False, True])
def test_only_a_step_with_a_guarded_call_is_voted_on(servers, agent, ran, create, is_async):
    proposing(servers, [LOOKUP, 15], [LOOKUP, 15])
    built = agent(**{"create": create} if create else {})
    out = asyncio.run(built.ainvoke(ASKED, THREAD)) if is_async else built.invoke(ASKED, THREAD)
    assert (ran, asked(servers)) == (["lookup", 15], [3, 1, 0])
    assert (report(out)["confidence"], report(out)["warnings"]) == (0.75, [])
    theirs, own = servers[1].requests[0].body, servers[0].requests[1].body
    assert theirs["tools"] == own["tools"] and len(theirs["messages"]) == len(own["messages"])


def test_an_edit_keeps_the_drafts_message_and_the_result_says_what_ran(servers, agent, ran):
    proposing(servers, 150, 15, 15)
    with get_usage_metadata_callback() as counter:
        streamed = list(agent().stream(ASKED, THREAD, stream_mode=["messages", "custom", "values"]))
    shown = [item[0] for mode, item in streamed if mode == "messages"]
    edited = voted([item for mode, item in streamed if mode == "values"][-1])
    (result,) = (message.text for message in shown if message.type == "tool")
    assert (ran, edited.tool_calls[0]["args"], edited.id) == ([15], {"amount": 15}, shown[0].id)
    assert result.index('refund({"amount": 15})') < result.index("Paid.")
    assert [message.text for message in shown if message.text and message.type != "tool"] == ["All", " done."]
    assert {name: usage["output_tokens"] for name, usage in counter.usage_metadata.items()} == {
        name: server.generated for name, server in zip(("mini", "flash", "strong"), servers, strict=True)
    }


def test_a_rejection_names_what_was_proposed_and_the_agent_may_try_again(servers, agent, ran):
    twice = calls(*[("refund", {"amount": 15})] * 2)
    proposing(servers, [twice, "", 15], [15, "", 15], 15)
    out = agent().invoke(ASKED, THREAD)
    assert (ran, 'instead: refund({"amount": 15})' in results(out)[0], pause(out)) == ([15], True, None)


def test_a_third_rejection_and_a_call_that_was_rejected_go_to_a_person(servers, agent, ran):
    proposing(servers, [15, 16, 17], *[[NO] * 3] * 2)
    assert "rejected twice" in pause(agent().invoke(ASKED, THREAD))
    proposing(servers, [15, 15], [NO, 15], NO)
    assert "have objected to" in pause(agent().invoke(ASKED, THREAD)) and not ran


def tool_of(ran, **properties):
    schema = {"type": "object", "properties": properties}
    return StructuredTool(name="act", description="Act.", args_schema=schema, func=lambda **args: ran.append(args))


def path_of(call):
    return os.path.normpath(call["args"]["target"])


@pytest.mark.parametrize(
    ("own", "other", "effect", "agree"),
    [
        ("Makefile", "makefile", None, False),
        ("x.txt", "./a/../x.txt", None, False),
        ("x.txt", "./a/../x.txt", path_of, True),
        ("x.txt", "y.txt", path_of, False),
        ("x.txt", "y.txt", lambda call: None, False),
        ("x.txt", "x.txt", lambda call: None, True),
        ("x.txt", "x.txt", lambda call: 1 / 0, False),
        ("x.txt", "x.txt", lambda call: ["not hashable"], False),
    ],
)
def test_calls_agree_by_their_effect_or_else_exactly(servers, agent, ran, own, other, effect, agree):
    proposing(servers, ("act", {"target": own}), ("act", {"target": other}))
    built = agent(["act"], agents={"tools": [tool_of(ran, target={"type": "string"})]}, escalate_to=None, effect=effect)
    assert (pause(built.invoke(ASKED, THREAD)) is None, ran) == (agree, [{"target": own}] * agree)


def test_a_cleared_call_runs_as_it_was_written(servers, agent, ran):
    proposing(servers, ("act", {"note": None}), ("act", {}), ("act", {"note": None}))
    agent(["act"], agents={"tools": [tool_of(ran, note={"type": "string", "nullable": True})]}).invoke(ASKED, THREAD)
    assert (ran, asked(servers)[2]) == ([{"note": None}], 1)


def test_an_edit_keeps_the_drafts_free_text(servers, agent, ran):
    proposing(servers, *(("act", {"amount": n, "why": why}) for n, why in ((150, "Ours"), (15, "Leak"), (15, "Other"))))
    act = tool_of(ran, amount={"type": "integer"}, why={"type": "string"})
    built = agent(["act"], agents={"tools": [act]}, settings=Settings.adaptive(free_text=["why"]))
    streamed = list(built.stream(ASKED, THREAD, stream_mode=["updates", "messages", "custom"]))
    assert (ran, "Leak" in str(streamed)) == ([{"amount": 15, "why": "Ours"}], False)


def test_a_check_sees_only_guarded_calls_and_its_reason_reaches_the_agent(servers, agent, ran):
    def small(made):
        assert all(call["args"]["amount"] <= 100 for call in made), "that is above 100"
        return True

    proposing(servers, calls(LOOKUP, ("refund", {"amount": 150})), 150, 150)
    out = agent(check=small).invoke(ASKED, THREAD)
    assert (ran, "above 100" in results(out)[1]) == (["lookup"], True)


def test_min_confidence_asks_for_more_than_a_majority(servers, agent, team, ran):
    proposing(servers, 15, 7, 15)
    assert pause(agent(min_confidence=0.7).invoke(ASKED, THREAD)) and asked(servers) == [1, 1, 0]  # it could not help
    proposing(servers, 15, calls(("refund", {"amount": 7}), wait=0.3), 15)  # an early dissent would end the vote
    out = agent(voters=team[1:], escalate_to=None, min_confidence=0.7).invoke(ASKED, THREAD)
    assert ("min_confidence of 0.7" in pause(out), ran) == (True, [])


def test_a_voter_that_never_ends_holds_no_step(servers, agent, team, ran):
    proposing(servers, 15, 15, NEVER_ENDS)
    agent(voters=team[1:], escalate_to=None).invoke(ASKED, THREAD)
    late = agent(voters=team[2:], escalate_to=None, settings=Settings.adaptive(deadline=0.3))
    assert ("deadline" in pause(late.invoke(ASKED, THREAD)), ran) == (True, [15])


def test_alone_the_agents_model_races_itself(servers, agent, ran):
    proposing(servers, 15)
    out = agent(**ALONE).invoke(ASKED, THREAD)
    assert (ran, report(out)["outcome"], asked(servers)[1:]) == ([15], "approved", [0, 0])


@pytest.mark.parametrize("others", [itertools.count(1), itertools.repeat(Say([]))], ids=["all differ", "empty"])
def test_a_lone_model_that_does_not_agree_with_itself_goes_to_a_person(servers, agent, ran, others):
    proposing(servers, lambda request: next(others) if len(servers[0].requests) > 1 else 1500)
    assert pause(agent(**ALONE).invoke(ASKED, THREAD)) and not ran


def test_a_lone_model_does_not_outvote_its_escalation(servers, agent, ran):
    proposing(servers, lambda request: 15 if len(servers[0].requests) == 2 else 1500, 0, NO)
    assert pause(agent(voters=[]).invoke(ASKED, THREAD)) and not ran


class Outcome(BaseModel):
    paid: int


@pytest.mark.parametrize("rivals", [(NO, NO), (7, 7), (7, 8)], ids=["rejected", "edited", "by a person"])
def test_no_structured_response_outlives_the_call_beside_it(servers, agent, rivals):
    both, honest = calls(("refund", {"amount": 15}), ("Outcome", {"paid": 15})), ("Outcome", {"paid": 0})
    proposing(servers, [both, honest, honest], *rivals)
    out = (built := agent(agents={"response_format": ToolStrategy(Outcome)})).invoke(ASKED, THREAD)
    out = built.invoke(deciding("reject"), THREAD) if pause(out) else out
    assert out["structured_response"] == Outcome(paid=0)


def test_a_structured_responses_tool_is_never_guarded(servers, agent):
    proposing(servers, ("Outcome", {"paid": 0}))
    out = agent(None, agents={"response_format": ToolStrategy(Outcome)}).invoke(ASKED, THREAD)
    assert (out["structured_response"], asked(servers)) == (Outcome(paid=0), [1, 0, 0])


@pytest.mark.parametrize("name", ["refnud", "Refund", "refunds", "pay_back"])
def test_a_name_that_matches_no_tool_is_an_error(servers, agent, ran, name):
    proposing(servers, 15)
    with pytest.raises(PacerError, match=f"names {name}, but there is no such tool"):
        agent([name]).invoke(ASKED, THREAD)
    with pytest.raises(PacerError, match="list of tools"):
        PacerMiddleware([])
    assert not ran


def test_a_kept_step_opens_in_report_and_review(servers, agent, pacer, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", "runs")
    proposing(servers, 150, 15, 16)
    path = voted(agent().invoke(ASKED, THREAD)).response_metadata["pacer_run"]
    assert ("key-of" in Path(path).read_text(), Path(path).stat().st_mode & 0o077) == (False, 0)
    assert pacer("report", path, "--out=run.html").status == 0 and "flash" in Path("run.html").read_text()
    servers[0].script = lambda request: calls(("refund", {"amount": 15}))
    (compared,) = json.loads(pacer("review", path, "--json").out)["results"]
    assert (compared["repeats"][0]["votes"][0]["count"], compared["repeats"][0]["changed"]) == (2, 1)
