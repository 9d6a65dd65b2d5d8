"""A kept vote has all that it takes to label its step, and to vote on it again."""

import asyncio
from collections import Counter
from pathlib import Path

import pytest
from langchain_core.messages import AIMessage, HumanMessage

from pacer_graph import create_model
from pacer_graph.hosts.guard.guard import Guard
from pacer_graph.hosts.guard.step import step_in, tool_fields_of
from pacer_graph.stored.kept_votes import read_kept_votes
from tests.helpers import eventually
from tests.hosts.guard.steps import ASKED, EDIT, THREAD, asked, deciding, proposing
from tests.scripted import Http

RUNS = Path("runs")


@pytest.fixture(autouse=True)
def keeping(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PACER_RUNS", "runs")


def test_a_persons_answer_is_added_to_its_vote(servers, either_host, pacer, decisions):
    proposing(servers, 150, 15, "A voter's prose.")
    (built := either_host(on_decision=decisions.append)).invoke(ASKED, THREAD)
    (before,) = read_kept_votes(RUNS, Counter())
    built.invoke(deciding(EDIT), THREAD)
    (after,) = read_kept_votes(RUNS, Counter())
    person, record = after.record.pop("person"), before.record
    assert (after, [*RUNS.iterdir()]) == (before, [RUNS / f"{decisions[0]['id']}.json"])
    assert (record["thread_id"], record["outcome"], record["guarded"]) == ("1", "unsure", ["refund"])
    assert [(ballot["model"], ballot["calls"], ballot["is_escalation"]) for ballot in record["ballots"]] == [
        ("mini", [{"name": "refund", "args": {"amount": 150}}], False),
        ("flash", [{"name": "refund", "args": {"amount": 15}}], False),
        ("strong", [], True),
    ]
    assert (person["outcomes"], person["cleared"][0]["args"]) == ({"id0": "edited"}, {"amount": 5})
    assert (after.path.stat().st_mode & 0o777, pacer("report", after.path, "--out=run.html").status) == (0o600, 0)


def test_an_answer_whose_vote_is_gone_still_holds(servers, agent, ran, decisions, caplog):
    proposing(servers, 150, 15, 16)
    (built := agent(on_decision=decisions.append)).invoke(ASKED, THREAD)
    next(RUNS.iterdir()).unlink()
    built.invoke(deciding("approve"), THREAD)
    assert (ran, len(decisions), "answer could not be kept" in caplog.text) == ([150], 2, True)


@pytest.mark.parametrize("earlier", [[], [("lookup", {"order": 7})]], ids=["first step", "after a tool"])
def test_a_watched_step_can_be_put_to_voters_again(servers, agent, team, decisions, earlier):
    proposing(servers, *[[*earlier, 10**17]] * 2)
    agent(shadow=True, on_decision=decisions.append, agents={"system_prompt": "The policy."}).invoke(ASKED, THREAD)
    eventually(lambda: decisions)
    (kept,) = read_kept_votes(RUNS, Counter())
    guard = Guard(kept.record["guarded"], voters=[team[1]], on_decision=decisions.append)
    result = asyncio.run(guard.observe(step_in([*kept.messages, kept.draft], tool_fields_of(kept.tools), guard.guards)))
    first, second = (request.body for request in servers[1].requests)
    assert (first["messages"], first["tools"]) == (second["messages"], second["tools"])
    assert (result.decision["outcome"], result.ballots) == ("approved", kept.record["ballots"])
    assert (kept.record["shadow"], result.usage["flash"]) == (True, kept.usage["flash"])
    assert (len(decisions), len([*RUNS.iterdir()])) == (1, 1)


def test_a_logged_step_of_an_unknown_model(servers, team, tools):
    proposing(servers, 0, Http(400), 15)
    guard, messages = Guard(["refund"], voters=[team[1]], escalate_to=team[2]), [HumanMessage("Refund order 7.")]
    reply = AIMessage("", tool_calls=[{"name": "refund", "args": {"amount": 15}, "id": "1"}])
    result = asyncio.run(guard.observe(step_in([*messages, reply], tool_fields_of(tools), guard.guards)))
    assert (result.decision["outcome"], asked(servers)[0]) == ("approved", 0)
    assert [ballot["status"] for ballot in result.ballots] == ["finished", "failed", "finished"]
    assert "scripted trouble" in result.ballots[1]["reason"]


def test_other_files_are_skipped_and_counted(servers, agent, team, caplog):
    proposing(servers, 15, 15)
    agent().invoke(ASKED, THREAD)
    whole = next(RUNS.iterdir()).read_text()
    create_model(team[1]).bind_tools([{"name": "refund", "parameters": {"type": "object"}}]).invoke("Refund.")
    for name, text in {"list": "[]", "cut": whole[:99], "odd": whole.replace('"approved"', '"fine"')}.items():
        (RUNS / f"{name}.json").write_text(text)
    assert len([*read_kept_votes(RUNS, skipped := Counter())]) == 1
    assert skipped == {"not a vote of the guard": 2, "unreadable": 2}
    assert "odd.json: not a whole vote (pacer.guard.outcome" in caplog.text
