"""Every decision reaches `on_decision`, the log and a tracer, exactly once."""

import json
import logging
import sys
import threading

import pytest
from langchain_core.tools import tool
from langchain_core.tracers.base import BaseTracer
from langgraph.types import Command, interrupt

from pacer_graph import Decision
from tests.helpers import eventually
from tests.hosts.guard.steps import ASKED, EDIT, THREAD, deciding, hand_built, pause, proposing, run
from tests.scripted import calls


def amounts(some):
    return [call["args"]["amount"] for call in some]


@pytest.mark.parametrize(
    ("voters", "outcome", "cleared"),
    [((15, 0), "approved", [15]), ((7, 7), "edited", [7]), (("No.",) * 2, "rejected", [])],
)
def test_a_vote_is_reported_before_the_tool_runs(servers, agent, ran, voters, outcome, cleared):
    proposing(servers, 15, *voters)
    agent(on_decision=ran.append).invoke(ASKED, THREAD)
    decision, *paid = ran
    assert (decision.keys(), paid) == (Decision.__annotations__.keys(), cleared)
    assert (decision["outcome"], decision["by"], decision["shadow"]) == (outcome, "vote", False)
    assert (amounts(decision["calls"]), amounts(decision["cleared"])) == ([15], cleared)
    assert (decision["models"]["flash"]["requests"], decision["confidence"] >= 0.6) == (1, True)


@pytest.mark.parametrize("is_async", [False, True])
def test_a_pause_and_its_answer_are_reported_once_each(servers, either_host, decisions, is_async):
    async def record(decision):
        decisions.append(decision)

    proposing(servers, 150, 15, 16)
    built = either_host(on_decision=record)
    for given in (ASKED, None, deciding("accept"), deciding(EDIT), None):
        run(built, given, is_async)
    vote, answer = decisions
    assert [(one["by"], one["outcome"]) for one in decisions] == [("vote", "unsure"), ("person", "edited")]
    assert all(vote[key] == answer[key] for key in ("id", "calls", "candidates", "confidence", "thread_id"))
    assert (vote["cleared"], amounts(answer["cleared"]), answer["models"]) == ([], [5], {})


def test_a_tool_that_pauses_too_repeats_no_decision(servers, team, decisions):
    @tool
    def refund(amount: int) -> str:
        """Pay an amount back."""
        return interrupt("Sure?")

    proposing(servers, 150, 15, 16)
    built = hand_built(team, [refund], on_decision=decisions.append)
    *_, out = (built.invoke(given, THREAD) for given in (ASKED, deciding("approve"), Command(resume="Paid.")))
    assert ([one["outcome"] for one in decisions], out["messages"][2].text) == (["unsure", "approved"], "Paid.")


def test_an_answer_on_several_calls_has_the_strictest_outcome(servers, agent, decisions):
    proposing(servers, calls(("refund", {"amount": 1}), ("refund", {"amount": 2})), 15, 16)
    built = agent(on_decision=decisions.append)
    assert pause(built.invoke(ASKED, THREAD))
    built.invoke(deciding("approve", "reject"), THREAD)
    assert (decisions[1]["outcome"], amounts(decisions[1]["cleared"])) == ("rejected", [1])


async def exits(decision):
    sys.exit(1)


def meddles(decision):
    for call in (*decision["calls"], *decision["cleared"]):
        call["args"]["amount"] = 999
    raise ValueError("No database.")


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("listener", [meddles, sys.exit, exits])
def test_a_faulty_listener_changes_nothing(servers, agent, ran, caplog, listener, is_async):
    proposing(servers, 15, 15)
    run(agent(on_decision=listener), ASKED, is_async)
    assert (ran, "on_decision failed" in caplog.text) == ([15], True)


def test_a_listener_that_hangs_is_left_behind(servers, agent, ran, caplog, monkeypatch):
    monkeypatch.setattr("pacer_graph.hosts.guard.decisions._LISTENER_SECONDS", 0.1)
    proposing(servers, 15, 15)
    release = threading.Event()
    agent(on_decision=lambda decision: release.wait()).invoke(ASKED, THREAD)
    release.set()
    assert (ran, "on_decision has not returned" in caplog.text) == ([15], True)


def test_listeners_that_hang_do_not_pile_up(servers, agent, ran, caplog, monkeypatch):
    monkeypatch.setattr("pacer_graph.hosts.guard.decisions._LISTENER_SECONDS", 0.1)
    monkeypatch.setattr("pacer_graph.hosts.guard.decisions._MOST_LISTENERS", 1)
    proposing(servers, 15, 15)
    release = threading.Event()
    for _ in range(2):
        agent(on_decision=lambda decision: release.wait()).invoke(ASKED, THREAD)
    release.set()
    assert (ran, "A decision went only to this log" in caplog.text) == ([15, 15], True)


def test_the_log_line_holds_no_arguments_and_cannot_be_forged(servers, agent, caplog):
    caplog.set_level(logging.INFO, "pacer_graph.guard")
    proposing(servers, ("x\ndecision", {"card": "SECRET"}), "SECRET prose.", "SECRET prose.")
    agent(None).invoke(ASKED, {"configurable": {"thread_id": "1\n\u2028"}})
    (line,) = (record.getMessage() for record in caplog.records if record.name == "pacer_graph.guard")
    fields = json.loads(line.removeprefix("decision "))
    assert (line.isprintable(), "SECRET" in line) == (True, False)
    assert (fields["outcome"], fields["tools"], fields["thread_id"]) == ("rejected", ["x\ndecision"], "1\n\u2028")


class Tracer(BaseTracer):
    def __init__(self):
        super().__init__()
        self.ended = []

    def _on_chain_end(self, run):
        if run.name == "pacer_decision":
            self.ended.append(run)

    def _persist_run(self, run):
        pass


@pytest.mark.parametrize("shadow", [False, True])
def test_a_tracer_sees_the_outcome(servers, agent, caplog, shadow):
    release, tracer = threading.Event(), Tracer()
    proposing(servers, 15, calls(("refund", {"amount": 7}), hold=release if shadow else None), 7)
    agent(shadow=shadow).invoke(ASKED, {**THREAD, "callbacks": [tracer]})
    release.set()
    eventually(lambda: tracer.ended)
    (traced,) = tracer.ended
    assert (traced.outputs["outcome"], "pacer:edited" in traced.tags, caplog.text) == ("edited", True, "")
    assert traced.metadata["thread_id"] == "1"
