"""`PacerMiddleware` beside other middleware, and in subagents."""

import asyncio

import pytest
from deepagents import create_deep_agent
from deepagents.middleware.subagents import GENERAL_PURPOSE_SUBAGENT
from langchain.agents.middleware import (
    ModelFallbackMiddleware,
    SummarizationMiddleware,
    wrap_model_call,
)
from langchain_core.messages import SystemMessage

from pacer_graph import PacerError, PacerMiddleware
from tests.hosts.middleware.steps import ASKED, asked, proposing, voted
from tests.scripted import Http, Say, calls, words
from tests.team import models


def test_a_second_middleware_is_refused(servers, agent, ran):
    proposing(servers, 15, 15)
    with pytest.raises(PacerError, match="takes one PacerMiddleware"):
        agent(before=[PacerMiddleware(["lookup"])]).invoke(ASKED)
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
    out = agent(escalates=False, **{place: [switch]}).invoke(ASKED)
    assert (ran, asked(servers), list(voted(out).response_metadata["pacer"]["models"])) == (
        ["lookup", 15],
        [0, 1, 3],
        ["strong", "flash"],
    )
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
    agent(escalates=False, **{place: beside}).invoke({"messages": [*history, *ASKED["messages"]]})
    assert ran == ["lookup", 15] and "They said hello." in servers[1].requests[0].body["messages"][0]["content"]
