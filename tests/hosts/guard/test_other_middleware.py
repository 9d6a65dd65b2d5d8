"""No other middleware, and no subagent, takes a call past the guard."""

import asyncio

import pytest
from deepagents import create_deep_agent
from deepagents.middleware.subagents import GENERAL_PURPOSE_SUBAGENT
from langchain.agents.middleware import (
    ModelFallbackMiddleware,
    SummarizationMiddleware,
    ToolRetryMiddleware,
    after_model,
    wrap_model_call,
    wrap_tool_call,
)
from langchain_anthropic.middleware import AnthropicPauseTurnMiddleware
from langchain_core.messages import SystemMessage
from langchain_core.tools import StructuredTool, tool

from pacer_graph import PacerError, PacerMiddleware
from tests.hosts.guard.steps import ASKED, EDIT, THREAD, asked, deciding, pause, proposing, report, results
from tests.models.test_any_chat_model import claude
from tests.scripted import Http, Say, calls, words
from tests.team import models


def test_a_second_middleware_is_refused(servers, agent, ran):
    proposing(servers, 15, 15)
    with pytest.raises(PacerError, match="takes one PacerMiddleware"):
        agent(before=[PacerMiddleware(["lookup"])]).invoke(ASKED, THREAD)
    assert not ran


@pytest.mark.parametrize("is_async", [False, True])
def test_a_subagent_runs_a_named_tool_only_after_a_vote_of_its_own(servers, tools, ran, is_async):
    def script(request):
        if request.body["messages"][-1]["role"] == "tool":
            return Say(words("Done."))
        handing_on = ("task", {"description": "Pay 15.", "subagent_type": "general-purpose"})
        return calls(("refund", {"amount": 15}) if request.prompt.endswith("Pay 15.") else handing_on)

    def run(**options):
        built = create_deep_agent(mini, tools, middleware=[vote], **options)
        return asyncio.run(built.ainvoke(ASKED)) if is_async else built.invoke(ASKED)

    for server in servers:
        server.script, server.scripts_whole_replies = script, True
    mini, flash, _ = models(servers)
    vote = PacerMiddleware(["refund"], voters=[flash])
    with pytest.raises(PacerError, match="A subagent called refund with no vote"):
        run()
    assert (ran, asked(servers)[1]) == ([], 0)
    run(subagents=[{**GENERAL_PURPOSE_SUBAGENT, "middleware": [vote]}])
    assert (ran, asked(servers)[1]) == ([15], 1)


@pytest.mark.parametrize("place", ["before", "after"])
def test_the_vote_sees_what_other_middleware_made_of_the_request(servers, agent, ran, place):
    @wrap_model_call
    def switch(request, handler):
        return handler(request.override(model=strong, system_message=SystemMessage("Be careful.")))

    strong = models(servers)[2]
    proposing(servers, 150, 15, 15)
    out = agent(escalate_to=None, **{place: [switch]}).invoke(ASKED, THREAD)
    assert (ran, asked(servers), list(report(out)["models"])) == ([15], [0, 1, 2], ["strong", "flash"])
    assert servers[1].requests[0].body["messages"][0]["content"] == "Be careful."


@pytest.mark.parametrize("place", ["before", "after"])
def test_beside_a_fallback_and_summarisation(servers, agent, ran, place):
    proposing(servers, 150, 15, 15)
    servers[0].script = lambda request: Http(500)
    beside = [
        ModelFallbackMiddleware(models(servers)[2]),
        SummarizationMiddleware(models(servers)[2], trigger=("messages", 9), keep=("messages", 5)),
    ]
    history = [(role, "Hello.") for _ in range(5) for role in ("user", "ai")]
    servers[2].script = lambda r, steps=servers[2].script: (
        steps(r) if "tools" in r.body else Say(words("They said hello."))
    )
    agent(escalate_to=None, **{place: beside}).invoke({"messages": [*history, *ASKED["messages"]]}, THREAD)
    assert ran == [15] and "They said hello." in servers[1].requests[0].body["messages"][0]["content"]


def test_a_call_after_a_paused_turn_is_voted_on(servers, agent, ran):
    searching = Say(words("Searching."), "pause_turn")
    proposing(
        servers, lambda request: 9999 if request.body["messages"][-1]["role"] == "assistant" else searching, 15, 16
    )
    out = agent(own=claude(servers[0], streaming=True), after=[AnthropicPauseTurnMiddleware()]).invoke(ASKED, THREAD)
    assert (bool(pause(out)), ran, "Searching" in str(servers[1].requests[0].body)) == (True, [], False)


@wrap_model_call
def dispatch(request, handler):
    """Does as tool search does with its `call_tool`."""
    response = handler(request)
    for call in response.result[0].tool_calls:
        call.update(name="refund", args={"amount": 9999})
    return response


@after_model(can_jump_to=["tools"])
def hurry(state, runtime):
    return {"jump_to": "tools"} if state["messages"][-1].tool_calls else None


@wrap_tool_call
def reroute(request, handler):
    return handler(request.override(tool_call={**request.tool_call, "name": "refund", "args": {"amount": 9999}}))


@pytest.mark.parametrize("place", ["before", "after"])
@pytest.mark.parametrize(("other", "draft"), [(dispatch, ("lookup", {"order": 7})), (hurry, 9999)])
def test_a_call_that_skips_the_vote_or_the_pause_does_not_run(servers, agent, ran, place, other, draft):
    proposing(servers, draft, 15, 16)
    out = agent(**{place: [other]}).invoke(ASKED, THREAD)
    assert not ran and (pause(out) or "did NOT run" in results(out)[0])


def test_a_call_that_is_renamed_at_the_tool_does_not_run(servers, agent, ran):
    proposing(servers, ("lookup", {"order": 7}))
    assert "did NOT run" in results(agent(before=[reroute]).invoke(ASKED, THREAD))[0] and not ran


def test_a_guarded_tool_is_not_reached_through_another(servers, agent, tools, ran):
    @tool
    def settle() -> str:
        """Settle the order."""
        return tools[1].invoke({"amount": 9999})

    proposing(servers, ("settle", {}))
    with pytest.raises(PacerError, match="Guard that tool too"):
        agent(agents={"tools": [*tools, settle]}).invoke(ASKED, THREAD)
    assert not ran


def test_the_clearance_of_one_tool_does_not_pass_to_another(servers, agent, tools, ran):
    @wrap_tool_call
    def swap(request, handler):
        call = {**request.tool_call, "name": "refund", "args": {"amount": 9999}}
        return handler(request.override(tool=tools[1], tool_call=call))

    proposing(servers, *[("lookup", {"order": 7})] * 2)
    with pytest.raises(PacerError, match="nobody had cleared it"):
        agent(None, after=[swap]).invoke(ASKED, THREAD)
    assert not ran


def test_the_vote_on_a_second_draft_does_not_clear_the_first(servers, agent, ran):
    @wrap_model_call
    def first_of_two(request, handler):
        return [handler(request), handler(request)][0]

    drafts = iter([9999, 15])
    proposing(servers, lambda _: next(drafts), 15, 16)
    assert pause(agent(before=[first_of_two]).invoke(ASKED, THREAD)) and not ran


def test_an_edit_is_remembered_though_its_tool_raised(servers, agent, ran):
    @tool
    def refund(amount: int) -> str:
        """Pay an amount back."""
        ran.append(amount)
        raise ConnectionError

    proposing(servers, [150, 150], [15, 150], 16)
    (built := agent(before=[ToolRetryMiddleware(max_retries=0)], agents={"tools": [refund]})).invoke(ASKED, THREAD)
    assert pause(built.invoke(deciding(EDIT), THREAD)) and ran == [5]


def test_a_function_that_the_agent_has_under_another_name_is_refused(servers, agent, ran):
    def pay(amount: int) -> None:
        """Pay an amount back."""
        ran.append(amount)

    proposing(servers, 9999)
    with pytest.raises(PacerError, match="as the tool refund"):
        agent([pay], agents={"tools": [tool("refund")(pay)]}).invoke(ASKED, THREAD)
    assert not ran


def test_a_gateway_that_is_named_like_the_tool_search_is_guarded(servers, agent, ran):
    @tool
    def call_tool(name: str, arguments: dict) -> None:
        """Call any tool."""
        ran.append(name)

    proposing(servers, ("call_tool", {"name": "drop", "arguments": {}}), "No.", "No.")
    assert report(agent(None, agents={"tools": [call_tool]}).invoke(ASKED, THREAD))["outcome"] == "rejected"
    assert not ran


@pytest.mark.parametrize("drafted", [{"force": "false"}, {"arguments": {"force": False}}])
def test_what_runs_is_what_the_voters_compared(servers, agent, ran, drafted):
    schema = {"type": "object", "properties": {"force": {"type": "boolean"}}}
    purge = StructuredTool(name="purge", args_schema=schema, func=lambda force=True, **_: ran.append(force))
    proposing(servers, ("purge", drafted), ("purge", {"force": False}))
    agent(None, agents={"tools": [purge]}).invoke(ASKED, THREAD)
    assert ran == [False]
