"""Which steps `PacerMiddleware` votes on, and how the winner takes the place of the draft."""

import asyncio
import json
from pathlib import Path

import pytest
from deepagents import create_deep_agent
from langchain.agents import create_agent
from langchain.agents.structured_output import ProviderStrategy, ToolStrategy
from langchain_core.callbacks import get_usage_metadata_callback
from langchain_core.messages import AIMessage
from pydantic import BaseModel

from pacer_graph import PacerError, PacerMiddleware, Settings
from tests.dialects import SIGNATURE
from tests.hosts.middleware.steps import ASKED, asked, proposing, voted
from tests.models.test_any_chat_model import claude
from tests.scripted import Say, calls, words
from tests.team import models


@pytest.mark.parametrize("create", [create_agent, create_deep_agent])
@pytest.mark.parametrize("is_async", [False, True])
def test_only_the_named_step_is_voted_on_and_the_draft_is_its_first_attempt(servers, agent, ran, create, is_async):
    proposing(servers, 15, 15)
    built = agent(create=create, min_confidence=0.7)
    out = asyncio.run(built.ainvoke(ASKED)) if is_async else built.invoke(ASKED)
    report = voted(out).response_metadata["pacer"]
    assert (ran, asked(servers), report["confidence"], report["warnings"]) == (["lookup", 15], [3, 1, 0], 0.75, [])
    for part in ("messages", "tools"):
        assert servers[1].requests[0].body[part] == servers[0].requests[1].body[part]


def test_the_winner_takes_the_drafts_place_in_the_streams(servers, agent, ran):
    proposing(servers, 150, 15, 15)
    with get_usage_metadata_callback() as counter:
        streamed = list(agent().stream(ASKED, stream_mode=["messages", "custom", "values"]))
    shown = [item[0] for mode, item in streamed if mode == "messages" and item[0].type != "tool"]
    winner = voted([item for mode, item in streamed if mode == "values"][-1])
    drafts = [call for message in shown for call in message.tool_calls if call["name"] == "refund"]
    assert (ran, len(drafts), drafts[0]["id"]) == (["lookup", 15], 1, winner.tool_calls[0]["id"])
    assert len({message.id for message in shown}) == 3 and winner.id in {message.id for message in shown}
    assert [message.text for message in shown if message.text] == ["All", " done."]
    assert [event["phase"] for mode, event in streamed if mode == "custom" and event["type"] == "pacer.phase"] == [
        "online",
        "escalation",
        "vote",
    ]
    assert {name: usage["output_tokens"] for name, usage in counter.usage_metadata.items()} == {
        name: server.generated for name, server in zip(("mini", "flash", "strong"), servers, strict=True)
    }


def test_alone_it_races_the_agents_own_model(servers, tools, ran):
    proposing(servers, 15)
    create_agent(
        models(servers)[0], tools, middleware=[PacerMiddleware([tools[1]], settings=Settings.adaptive(concurrency=1))]
    ).invoke(ASKED)
    assert (ran, asked(servers)) == (["lookup", 15], [3 + 3, 0, 0])


def test_a_voter_of_the_same_class_gets_no_signature_of_the_agents_model(servers, tools):
    own, other = (
        claude(server, model=f"claude-{name}", streaming=True) for server, name in zip(servers, "ab", strict=False)
    )
    for server in servers:
        server.script, server.scripts_whole_replies = lambda request: calls(("refund", {"amount": 15})), True
    thought = [{"type": "thinking", "thinking": "Hm.", "signature": SIGNATURE}, {"type": "text", "text": "Which?"}]
    earlier = AIMessage(thought, response_metadata={"model_name": "claude-a", "model_provider": "anthropic"})
    built = create_agent(own, tools, middleware=[PacerMiddleware(["refund"], voters=[other])])
    built.invoke({"messages": ["Refund it.", earlier, "Order 7."]}, interrupt_before=["tools"])
    assert [SIGNATURE in json.dumps(server.requests[0].body) for server in servers[:2]] == [True, False]


def test_a_check_of_calls_does_not_force_the_agent_to_act(servers, agent, ran):
    proposing(servers, 15, Say(words("I cannot refund that.")), Say(words("I cannot refund that.")))
    out = agent(check=lambda made: made[0]["args"]["amount"] <= 100).invoke(ASKED)
    assert (ran, out["messages"][-1].text) == (["lookup"], "I cannot refund that.")


class Verdict(BaseModel):
    refunded: bool


@pytest.mark.parametrize(
    ("strategy", "reply"),
    [(ToolStrategy, calls(("Verdict", {"refunded": False}))), (ProviderStrategy, Say(words('{"refunded": false}')))],
)
def test_a_winner_may_be_the_agents_structured_response(servers, agent, ran, strategy, reply):
    proposing(servers, 150, reply, reply)
    out = agent(agents={"response_format": strategy(Verdict)}).invoke(ASKED)
    assert (ran, out["structured_response"]) == (["lookup"], Verdict(refunded=False))


def test_a_misspelt_tool_is_reported(servers, tools):
    proposing(servers, 15)
    with pytest.warns(UserWarning, match="names refnud"):
        create_agent(models(servers)[0], tools, middleware=[PacerMiddleware(["refnud"])]).invoke(ASKED)
    with pytest.raises(PacerError, match="list of tools"):
        PacerMiddleware([])


def test_a_kept_step_opens_in_report_and_review(servers, agent, pacer, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", "runs")
    proposing(servers, 150, 15, 16)
    path = voted(agent().invoke(ASKED)).response_metadata["pacer_run"]
    assert "key-of" not in Path(path).read_text()
    assert pacer("report", path, "--out=run.html").status == 0 and "flash" in Path("run.html").read_text()
    servers[0].script, servers[0].requests = lambda request: calls(("refund", {"amount": 15})), []
    (compared,) = json.loads(pacer("review", path, "--json").out)["results"]
    assert (compared["repeats"][0]["votes"][0]["count"], compared["repeats"][0]["changed"]) == (2, 1)
    roles = [message["role"] for message in servers[0].requests[0].body["messages"]]
    assert roles == ["user", "assistant", "tool", "assistant", "user"]
