"""`PacerMiddleware` asks a person about an unsure step."""

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    HumanInTheLoopMiddleware,
    after_model,
    wrap_model_call,
)
from langchain_core.messages import AIMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.types import Command

from pacer_graph import PacerError, PacerMiddleware
from tests.hosts.middleware.steps import ASKED, EDIT, THREAD, TakesTools, asked, proposing
from tests.scripted import calls


@pytest.mark.parametrize(
    ("decision", "paid"), [({"type": "approve"}, [16]), (EDIT, [5]), ({"type": "reject", "message": "No."}, [])]
)
def test_an_unsure_step_goes_to_a_person_and_resumes_without_sampling(servers, agent, ran, tmp_path, decision, paid):
    proposing(servers, 150, 15, 16)
    with SqliteSaver.from_conn_string(str(tmp_path / "db")) as saver:
        (pause,) = agent(saver=saver, min_confidence=0.7).invoke(ASKED, THREAD)["__interrupt__"]
    ((action,), (config,)) = pause.value["action_requests"], pause.value["review_configs"]
    assert (ran, action["name"], action["args"]) == (["lookup"], "refund", {"amount": 16})
    assert config == {"action_name": "refund", "allowed_decisions": ["approve", "edit", "reject"]}
    for amount, model in [(16, "strong"), (150, "mini"), (15, "flash")]:
        assert f'- refund({{"amount": {amount}}}): once, by {model}' in action["description"]
    with SqliteSaver.from_conn_string(str(tmp_path / "db")) as saver:
        out = agent(saver=saver, min_confidence=0.7).invoke(Command(resume={"decisions": [decision]}), THREAD)
    assert (ran[1:], asked(servers), out["messages"][-2].text) == (paid, [3, 1, 1], "Paid." if paid else "No.")


def test_a_decision_that_cannot_be_read_is_asked_for_again(servers, agent, ran):
    proposing(servers, 150, 15, 16)
    built = agent(saver=InMemorySaver(), min_confidence=0.7)
    built.invoke(ASKED, THREAD)
    for wrong in ("yes", {"decisions": []}, {"decisions": [{"type": "accept"}]}, {"decisions": [{"type": "edit"}]}):
        assert built.invoke(Command(resume=wrong), THREAD)["__interrupt__"] and ran == ["lookup"]
    built.invoke(Command(resume={"decisions": [EDIT]}), THREAD)
    assert ran == ["lookup", 5]


def test_with_no_checkpointer_it_says_so(servers, agent, ran):
    proposing(servers, 150, 15, 16)
    with pytest.raises(PacerError, match="has no checkpointer"):
        agent(min_confidence=0.7).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_call_that_breaks_its_schema_goes_to_a_person_however_many_agree(servers, agent, ran):
    proposing(servers, *[calls(("refund", {"amount": "all of it"}))] * 3)
    (pause,) = agent(saver=InMemorySaver(), min_confidence=0.7).invoke(ASKED, THREAD)["__interrupt__"]
    assert ("schema" in pause.value["action_requests"][0]["description"], ran) == (True, ["lookup"])


def test_the_pause_outlasts_middleware_that_rebuilds_the_reply(servers, agent, ran):
    @after_model
    def rebuild(state, runtime):
        reply = state["messages"][-1]
        made = [{**call, "id": f"x{call['id']}"} for call in reply.tool_calls]
        return {"messages": [AIMessage(reply.content, id=reply.id, tool_calls=made)]}

    proposing(servers, 150, 15)
    built = agent(after=[rebuild], saver=InMemorySaver(), escalates=False, min_confidence=0.7)
    assert ("__interrupt__" in built.invoke(ASKED, THREAD), ran) == (True, ["lookup"])


def test_an_unsure_reply_from_a_cache_pauses_again(servers, agent, ran):
    @wrap_model_call
    def cached(request, handler):
        if (key := len(request.messages)) not in kept:
            kept[key] = handler(request)
        return kept[key]

    kept = {}
    proposing(servers, 150, 15)
    built = agent(before=[cached], saver=InMemorySaver(), escalates=False, min_confidence=0.7)
    outs = [built.invoke(ASKED, {"configurable": {"thread_id": thread}}) for thread in "12"]
    assert (["__interrupt__" in out for out in outs], ran, asked(servers)[1]) == ([True, True], ["lookup"] * 2, 1)


def test_calls_that_share_an_id_get_their_own_decisions(tools, ran):
    def paying(*amounts):
        made = [{"name": "refund", "args": {"amount": amount}, "id": "0"} for amount in amounts]
        return TakesTools(responses=[AIMessage("", tool_calls=made), AIMessage("Done.")])

    vote = PacerMiddleware(["refund"], voters=[paying(1)], min_confidence=0.7)
    built = create_agent(paying(15, 99), tools, middleware=[vote], checkpointer=InMemorySaver())
    built.invoke(ASKED, THREAD)
    built.invoke(Command(resume={"decisions": [{"type": "approve"}, EDIT]}), THREAD)
    assert sorted(ran) == [5, 15]


@pytest.mark.parametrize("place", ["before", "after"])
def test_an_edit_in_langchains_own_approval_is_kept(servers, agent, ran, place):
    proposing(servers, 15, 15)
    built = agent(saver=InMemorySaver(), min_confidence=0.7, **{place: [HumanInTheLoopMiddleware({"refund": True})]})
    built.invoke(ASKED, THREAD)
    built.invoke(Command(resume={"decisions": [EDIT]}), THREAD)
    assert ran == ["lookup", 5]


def test_an_unsure_call_that_a_person_has_edited_is_not_shown_again_as_it_was(servers, agent, ran):
    proposing(servers, 150, 15)
    approval = HumanInTheLoopMiddleware({"refund": True})
    built = agent(saver=InMemorySaver(), escalates=False, min_confidence=0.7, after=[approval])
    built.invoke(ASKED, THREAD)
    assert "__interrupt__" not in built.invoke(Command(resume={"decisions": [EDIT]}), THREAD)
    assert ran == ["lookup", 5]
