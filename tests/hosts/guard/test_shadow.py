"""In shadow mode the guard votes in the background, and never delays, changes or stops a step."""

import asyncio
import subprocess
import sys
import threading

import pytest
from deepagents import create_deep_agent
from deepagents.middleware.subagents import GENERAL_PURPOSE_SUBAGENT
from langchain_core.tools import tool
from langgraph.types import Command, interrupt

from pacer_graph import PacerError, PacerMiddleware, Settings
from tests.helpers import ROOT, eventually
from tests.hosts.guard.steps import ASKED, THREAD, asked, deciding, hand_built, pause, proposing, results, run
from tests.models.test_any_chat_model import claude
from tests.scripted import Http, Say, calls, words


def held(amount, release):
    return calls(("refund", {"amount": amount}), hold=release)


def outcomes(decisions, count=1):
    eventually(lambda: len(decisions) >= count)
    return [decision["outcome"] for decision in decisions]


@pytest.mark.parametrize("is_async", [False, True])
def test_the_agent_ends_unchanged_before_a_voter_has_answered(servers, either_host, ran, decisions, is_async):
    proposing(servers, 150, held(15, release := threading.Event()), 15)
    out = run(either_host(shadow=True, on_decision=decisions.append), ASKED, is_async)
    assert (ran, results(out), decisions, "pacer" in str(out)) == ([150], ["Paid."], [], False)
    release.set()
    assert outcomes(decisions) == ["edited"]
    assert [decisions[0][key][0]["args"]["amount"] for key in ("calls", "cleared")] == [150, 15]
    assert (decisions[0]["shadow"], decisions[0]["thread_id"]) == (True, "1")


def test_async_voters_checks_and_listeners_outlive_the_agents_loop(servers, agent, decisions):
    async def check(calls):
        return True

    async def record(decision):
        decisions.append(decision)

    proposing(servers, 15, held(15, release := threading.Event()))
    run(agent(voters=[claude(servers[1])], check=check, shadow=True, on_decision=record), ASKED, is_async=True)
    release.set()
    assert outcomes(decisions) == ["approved"]


def test_async_functions_run_on_the_agents_loop_while_it_lasts(servers, agent):
    async def main():
        loops = asyncio.Queue()

        async def note(_):
            loops.put_nowait(asyncio.get_running_loop())
            return True

        await agent(check=note, shadow=True, on_decision=note).ainvoke(ASKED, THREAD)
        assert [await loops.get(), await loops.get()] == [asyncio.get_running_loop()] * 2

    proposing(servers, 15, 15)
    asyncio.run(main())


@pytest.mark.parametrize("voter", [Http(500), Say(words("Hm"), then="hang")], ids=["fails", "hangs"])
def test_a_lost_voter_stops_nothing_even_with_no_checkpointer(servers, agent, ran, decisions, voter):
    proposing(servers, 15, voter)
    options = {"settings": Settings.adaptive(deadline=0.3), "escalate_to": None, "agents": {"checkpointer": None}}
    agent(shadow=True, on_decision=decisions.append, **options).invoke(ASKED)
    assert (ran, outcomes(decisions), decisions[0]["thread_id"]) == ([15], ["unsure"], None)


def test_no_stream_shows_the_vote(servers, agent, decisions):
    async def main():
        built = agent(shadow=True, on_decision=decisions.append)
        return [event async for event in built.astream(ASKED, THREAD, stream_mode=["messages", "custom"])]

    proposing(servers, [15, lambda request: outcomes(decisions) and "Done."], 15)
    streamed = asyncio.run(main())
    assert (len(decisions), "pacer." in str(streamed), "flash" in str(streamed)) == (1, False, False)


def test_a_persons_earlier_objection_does_not_count(servers, agent, ran, decisions):
    proposing(servers, [15, 15], [1, 15], [2, 15])
    (enforced := agent()).invoke(ASKED, THREAD)
    history = enforced.invoke(deciding("reject"), THREAD)["messages"][:3]
    agent(shadow=True, on_decision=decisions.append).invoke({"messages": history}, THREAD)
    assert (ran, outcomes(decisions)) == ([15], ["approved"])


def test_turning_shadow_mode_on_does_not_run_a_call_that_a_person_rejects(servers, either_host, ran):
    proposing(servers, 150, 15, 16)
    enforced = either_host()
    assert pause(enforced.invoke(ASKED, THREAD))
    (watched := either_host(shadow=True)).checkpointer = enforced.checkpointer
    watched.invoke(deciding("reject"), THREAD)
    assert not ran


def test_a_tool_that_pauses_is_voted_on_once(servers, team, decisions):
    @tool
    def refund(amount: int) -> str:
        """Pay an amount back."""
        return interrupt("Sure?")

    proposing(servers, [15, 16], [15, 16])
    (built := hand_built(team, [refund], shadow=True, on_decision=decisions.append)).invoke(ASKED, THREAD)
    built.invoke(Command(resume="Paid."), THREAD)
    eventually(lambda: any(decision["calls"][0]["args"] == {"amount": 16} for decision in decisions))
    assert (outcomes(decisions, 2), asked(servers)[1]) == (["approved"] * 2, 2)


def test_a_subagent_runs_with_or_without_a_guard_of_its_own(servers, team, tools, ran, decisions):
    def script(request):
        if request.body["messages"][-1]["role"] == "tool":
            return Say(words("Done."))
        handing_on = ("task", {"description": "Pay 15.", "subagent_type": "general-purpose"})
        return calls(("refund", {"amount": 15}) if request.prompt.endswith("Pay 15.") else handing_on)

    for server in servers:
        server.script, server.scripts_whole_replies = script, True
    watcher = PacerMiddleware(["refund"], voters=[team[1]], shadow=True, on_decision=decisions.append)
    for subagents in ([], [{**GENERAL_PURPOSE_SUBAGENT, "middleware": [watcher]}]):
        create_deep_agent(team[0], tools, middleware=[watcher], subagents=subagents).invoke(ASKED, THREAD)
    assert (ran, outcomes(decisions), decisions[0]["thread_id"]) == ([15, 15], ["approved"], "1")


@pytest.mark.parametrize("place", ["before", "after"])
def test_it_watches_beside_a_guard_that_acts(servers, agent, team, ran, decisions, place):
    proposing(servers, [("lookup", {"order": 7}), 150], ["No.", 15], ["No.", 15])
    watcher = PacerMiddleware(["lookup"], voters=team[1:], shadow=True, on_decision=decisions.append)
    agent(**{place: [watcher]}).invoke(ASKED, THREAD)
    assert (ran, outcomes(decisions)) == (["lookup", 15], ["rejected"])


def test_a_misspelt_tool_is_a_warning_and_the_others_are_watched(servers, agent, ran, decisions, caplog):
    proposing(servers, 15, 15)
    agent(["refund", "lokup"], shadow=True, on_decision=decisions.append).invoke(ASKED, THREAD)
    assert (ran, outcomes(decisions), "Did you mean lookup?" in caplog.text) == ([15], ["approved"], True)


def test_a_vote_that_cannot_be_held_is_a_warning(servers, agent, ran, caplog):
    proposing(servers, 15, 15)
    agent(shadow=True).invoke({"messages": [("user", "x" * 1_100_000)]}, THREAD)
    eventually(lambda: "Shadow mode dropped a vote: The question has 1,100,000 bytes" in caplog.text)
    assert ran == [15]


def test_a_full_backlog_drops_votes_and_says_so(servers, agent, ran, decisions, caplog, monkeypatch):
    monkeypatch.setattr("pacer_graph.hosts.guard.shadow._MOST_VOTES", 2)
    proposing(servers, [15] * 4, [held(15, release := threading.Event())] * 4)
    agent(shadow=True, on_decision=decisions.append).invoke(ASKED, THREAD)
    release.set()
    assert (ran, outcomes(decisions, 2), asked(servers)[1]) == ([15] * 4, ["approved"] * 2, 2)
    assert "dropped a vote, because 2 are still running" in caplog.text


SCRIPT = """
import sys
from langchain.agents import create_agent
from langchain_openai import ChatOpenAI
from pacer_graph import PacerMiddleware
from pacer_graph.hosts.guard import shadow

def refund(amount: int) -> str:
    "Pay an amount back."
    return "Paid."

shadow._EXIT_SECONDS = 3
own, voter = (ChatOpenAI(base_url=url, model=url, api_key="unused") for url in sys.argv[1:])
guard = PacerMiddleware([refund], voters=[voter], shadow=True, on_decision=lambda one: print(one["outcome"]))
create_agent(own, [refund], middleware=[guard]).invoke({"messages": [("user", "Refund order 7.")]})
print("ended", flush=True)
"""


def test_a_script_waits_for_its_last_votes_but_not_for_ever(servers, tmp_path, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", str(tmp_path))
    proposing(servers, [15, 16], [held(15, release := threading.Event()), held(16, threading.Event())])
    command = [sys.executable, "-c", SCRIPT, servers[0].url, servers[1].url]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as script:
        assert script.stdout.readline() == "ended\n"
        release.set()
        out, err = script.communicate()
    assert (script.returncode, out, len(list(tmp_path.glob("*.json")))) == (0, "approved\n", 1)
    assert err == "Shadow mode dropped the votes that had not ended at exit: 1.\n"


@pytest.mark.parametrize("wrong", [{"shadow": "false"}, {"on_decision": []}])
def test_arguments_of_the_wrong_type_are_refused(wrong):
    with pytest.raises(PacerError, match=f"{next(iter(wrong))} must be"):
        PacerMiddleware(["refund"], **wrong)


def test_a_broken_voter_is_told_from_one_that_disagrees(servers, agent, decisions, caplog):
    proposing(servers, 15, Http(404), 15)
    run(agent(shadow=True, on_decision=decisions.append), ASKED, is_async=False)
    eventually(lambda: decisions)
    ((voter, why),) = decisions[0]["failures"].items()
    assert ("404" in why, f"The voter {voter} failed" in caplog.text) == (True, True)
