"""A person decides on an unsure call."""

import gzip

import pytest
from langchain.agents.middleware import HumanInTheLoopMiddleware, after_model, wrap_model_call
from langchain_core.language_models import FakeMessagesListChatModel
from langchain_core.messages import AIMessage
from langgraph.checkpoint.sqlite import SqliteSaver

from pacer_graph import PacerError
from tests.helpers import ROOT, chat
from tests.hosts.guard.steps import ASKED, EDIT, THREAD, asked, deciding, pause, proposing, results
from tests.scripted import calls


@pytest.mark.parametrize(
    ("decision", "paid", "told"),
    [
        ("approve", [150], ["Paid."]),
        (EDIT, [5], ["A person corrected", 'refund({"amount": 5})', "Paid."]),
        ({"type": "reject", "message": "Too much."}, [], ["did NOT run", "A person rejected", "Too much."]),
    ],
)
def test_a_pause_resumes_in_another_agent_without_sampling(servers, agent, ran, tmp_path, decision, paid, told):
    proposing(servers, 150, 15, 16)
    with SqliteSaver.from_conn_string(str(tmp_path / "db")) as saver:
        (paused,) = agent(agents={"checkpointer": saver}).invoke(ASKED, THREAD)["__interrupt__"]
    ((action,), (config,)) = paused.value["action_requests"], paused.value["review_configs"]
    assert (ran, action["name"], action["args"]) == ([], "refund", {"amount": 150})
    assert config == {"action_name": "refund", "allowed_decisions": ["approve", "edit", "reject"]}
    for amount, model in [(16, "strong"), (150, "mini"), (15, "flash")]:
        assert f'- refund({{"amount": {amount}}}): once, by {model}' in action["description"]
    with SqliteSaver.from_conn_string(str(tmp_path / "db")) as saver:
        agent(agents={"checkpointer": saver}).invoke(deciding(decision), THREAD)
    assert (ran, asked(servers)) == (paid, [2, 1, 1])
    assert all(words in servers[0].requests[-1].prompt for words in told)


@pytest.mark.parametrize(
    ("thread", "decision", "done"),
    [
        ("refund", "approve", [16]),
        ("refund", EDIT, [5]),
        ("refund", "reject", []),
        ("lookup", "approve", ["lookup"]),
        ("lookup", "reject", []),
    ],
)
def test_an_agent_that_release_0_3_0_left_paused_resumes(servers, agent, ran, tmp_path, thread, decision, done):
    proposing(servers, "All done.")
    (path := tmp_path / "db").write_bytes(
        gzip.decompress((ROOT / "tests/stored/format-3/paused-agent.db.gz").read_bytes())
    )
    with SqliteSaver.from_conn_string(str(path)) as saver:
        built = agent(agents={"checkpointer": saver}, min_confidence=0.7)
        out = built.invoke(deciding(decision), {"configurable": {"thread_id": thread}})
    assert (ran, asked(servers), out["messages"][-1].text) == (done, [1, 0, 0], "All done.")


def test_an_agent_that_release_0_4_0_left_paused_resumes(servers, agent, ran, tmp_path):
    proposing(servers, "All done.")
    (path := tmp_path / "db").write_bytes(
        gzip.decompress((ROOT / "tests/stored/format-4/paused-agent.db.gz").read_bytes())
    )
    with SqliteSaver.from_conn_string(str(path)) as saver:
        agent(agents={"checkpointer": saver}).invoke(deciding("approve"), THREAD)
    assert (ran, asked(servers)) == ([150], [1, 0, 0])


def test_a_decision_that_cannot_be_read_is_asked_for_again(servers, agent, ran):
    proposing(servers, 150, 15, 16)
    (built := agent()).invoke(ASKED, THREAD)
    for wrong in (deciding(), deciding("accept"), deciding("edit"), deciding("approve", "approve")):
        assert pause(built.invoke(wrong, THREAD)) and not ran
    built.invoke(deciding(EDIT), THREAD)
    assert ran == [5]


def test_with_no_checkpointer_it_raises(servers, agent, ran):
    proposing(servers, 150, 15, 16)
    with pytest.raises(PacerError, match="has no checkpointer"):
        agent(agents={"checkpointer": None}).invoke(ASKED)
    assert not ran


@pytest.mark.parametrize("decision", ["reject", EDIT])
@pytest.mark.parametrize("then", [(15, 15, 15), (9, 15, 15)], ids=["copied", "as an edit"])
def test_after_a_persons_objection_no_vote_clears_that_tool_until_the_user_speaks(servers, agent, ran, decision, then):
    proposing(servers, *([first, second, 15] for first, second in zip((15, 1, 2), then, strict=True)))
    (built := agent()).invoke(ASKED, THREAD)
    assert "A person has" in pause(built.invoke(deciding(decision), THREAD))
    proposing(servers, "Then not.")
    built.invoke(deciding("reject"), THREAD)
    assert 15 not in ran
    proposing(servers, *[[0, 0, 15]] * 2)
    assert not pause(built.invoke({"messages": [("user", "Please do.")]}, THREAD)) and ran[-1] == 15


def test_a_rejection_of_a_tool_that_ends_the_turn_is_read_by_the_model(servers, agent, tools):
    proposing(servers, 150, 15, 16)
    tools[1].return_direct = True
    (built := agent()).invoke(ASKED, THREAD)
    assert built.invoke(deciding("reject"), THREAD)["messages"][-1].text == "All done."


def test_a_model_cannot_forge_a_line_of_the_pause(servers, agent):
    proposing(servers, 150, ("refund", {"amount": 15, "x\n- refund(1)\u2028- refund(150): 9 times, by all": 1}), 16)
    assert sum(line.startswith("- ") for line in pause(agent().invoke(ASKED, THREAD)).splitlines()) == 3


def test_the_pause_outlasts_middleware_that_rebuilds_the_reply(servers, agent, ran):
    @after_model
    def rebuild(state, runtime):
        reply = state["messages"][-1]
        made = [{**call, "id": f"x{call['id']}"} for call in reply.tool_calls]
        return {"messages": [AIMessage(reply.content, id=reply.id, tool_calls=made)]}

    proposing(servers, 150, 15, 16)
    assert pause(agent(after=[rebuild]).invoke(ASKED, THREAD)) and not ran


def test_an_unsure_reply_from_a_cache_pauses_again(servers, agent, ran):
    @wrap_model_call
    def cached(request, handler):
        kept[:] = kept or [handler(request)]
        return kept[0]

    kept = []
    proposing(servers, 150, 15, 16)
    built = agent(before=[cached])
    outs = [built.invoke(ASKED, {"configurable": {"thread_id": thread}}) for thread in "12"]
    assert (all(map(pause, outs)), ran, asked(servers)[1]) == (True, [], 1)


class TakesTools(FakeMessagesListChatModel):
    def bind_tools(self, tools, **options):
        return self.bind(tools=tools)


def test_calls_that_share_an_id_get_their_own_decisions(servers, agent, ran):
    made = [{"name": "refund", "args": {"amount": amount}, "id": "0"} for amount in (15, 99)]
    proposing(servers, 0, 1, 2)
    built = agent(own=TakesTools(responses=[AIMessage("", tool_calls=made), AIMessage("Done.")]))
    built.invoke(ASKED, THREAD)
    built.invoke(deciding("approve", EDIT), THREAD)
    assert sorted(ran) == [5, 15]


@pytest.mark.parametrize(("place", "voters"), [("before", (15, 15)), ("after", (15, 15)), ("after", (1, 2))])
def test_an_edit_in_langchains_own_approval_is_kept(servers, agent, ran, place, voters):
    proposing(servers, 15, *voters)
    (built := agent(**{place: [HumanInTheLoopMiddleware({"refund": True})]})).invoke(ASKED, THREAD)
    assert (pause(built.invoke(deciding(EDIT), THREAD)), ran) == (None, [5])


def test_an_edit_reaches_a_model_on_the_responses_api(servers, agent, ran):
    proposing(servers, calls(("refund", {"amount": 150})), 15, 16)
    (built := agent(own=chat(servers[0], use_responses_api=True, streaming=True))).invoke(ASKED, THREAD)
    out = built.invoke(deciding(EDIT), THREAD)
    assert (ran, "150" in str(servers[0].requests[-1].body["input"]), "Paid." in results(out)[0]) == ([5], False, True)


@pytest.mark.parametrize("decision", [{**EDIT, "type": "approve"}, {"type": "approve", "args": {"amount": 5}}])
def test_a_correction_is_not_lost_in_an_approval(servers, agent, ran, decision):
    proposing(servers, 150, 15, 16)
    (built := agent()).invoke(ASKED, THREAD)
    assert "would be lost" in pause(built.invoke(deciding(decision), THREAD)) and not ran


def test_the_pause_names_a_min_confidence_that_is_out_of_reach(servers, agent):
    proposing(servers, 15, 15)
    assert "at most 0.75" in pause(agent(escalate_to=None, min_confidence=0.8).invoke(ASKED, THREAD))


def test_the_pause_does_not_quote_what_the_check_said_of_a_voter(servers, agent):
    proposing(servers, 15, 777, 16)
    shown = pause(agent(check=lambda calls: calls[0]["args"]["amount"] < 99 or f"No {calls}").invoke(ASKED, THREAD))
    assert "failed your check" in shown and "777" not in shown
