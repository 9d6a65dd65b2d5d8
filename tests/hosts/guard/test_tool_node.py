"""`create_tool_node` gives a hand-built graph the same guard."""

import asyncio
import operator
from typing import Annotated

import pytest
from typing_extensions import TypedDict

from pacer_graph import PacerError, create_tool_node
from tests.hosts.guard.steps import ASKED, EDIT, THREAD, asked, deciding, hand_built, pause, proposing, report, results


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(
    ("voters", "outcome", "paid"),
    [((15, 0), "approved", [15]), ((7, 7), "edited", [7]), (("No.",) * 2, "rejected", [])],
)
def test_the_voters_decide(servers, team, tools, ran, is_async, voters, outcome, paid):
    proposing(servers, 15, *voters)
    app = hand_built(team, tools, system_prompt="The policy.")
    out = asyncio.run(app.ainvoke(ASKED, THREAD)) if is_async else app.invoke(ASKED, THREAD)
    assert (report(out)["outcome"], ran, len(out["messages"])) == (outcome, paid, 4)
    assert [turn["content"] for turn in servers[1].requests[0].body["messages"]] == ["The policy.", "Refund order 7."]


@pytest.mark.parametrize(("decision", "paid"), [("approve", [15]), (EDIT, [5]), ("reject", [])])
def test_a_person_decides_and_no_voter_is_asked_again(servers, team, tools, ran, decision, paid):
    proposing(servers, 15, 7, 8)
    app = hand_built(team, tools)
    assert pause(app.invoke(ASKED, THREAD)) and not ran
    app.invoke(deciding(decision), THREAD)
    assert (ran, asked(servers)) == (paid, [2, 1, 1])


def test_a_call_that_a_person_rejected_does_not_come_back_by_a_vote(servers, team, tools, ran):
    proposing(servers, [15, 15], [7, 15], 8)
    (app := hand_built(team, tools)).invoke(ASKED, THREAD)
    assert pause(app.invoke(deciding("reject"), THREAD)) and not ran


def test_a_state_that_only_appends_gets_no_second_reply(servers, team, tools, ran):
    class Appending(TypedDict):
        messages: Annotated[list, operator.add]

    proposing(servers, 15, 7, 7)
    out = hand_built(team, tools, Appending).invoke(ASKED, THREAD)
    assert (ran, len(out["messages"]), '{"amount": 7}' in results({"messages": out["messages"][1:]})[0]) == (
        [7],
        4,
        True,
    )


def test_what_it_cannot_do_is_refused(servers, team, tools, ran):
    with pytest.raises(PacerError, match="needs voters"):
        create_tool_node(tools, ["refund"])
    with pytest.raises(PacerError, match="Did you mean refund"):
        create_tool_node(tools, ["refunds"], voters=[team[1]])
    proposing(servers, 15, 7, 8)
    with pytest.raises(PacerError, match="no checkpointer"):
        hand_built(team, tools, checkpointer=None).invoke(ASKED)
    assert not ran
