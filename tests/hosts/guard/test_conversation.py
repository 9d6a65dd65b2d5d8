"""A voter sees what the agent's model saw and no more, in a form that it takes. Nothing of its own comes back."""

import dataclasses
import json

import pytest
from deepagents import create_deep_agent
from langchain.agents.middleware import PIIMiddleware, wrap_model_call
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage

from pacer_graph import Settings
from tests.dialects import SIGNATURE
from tests.helpers import chat
from tests.hosts.guard.steps import ASKED, THREAD, pause, proposing, voted
from tests.models.test_any_chat_model import claude
from tests.scripted import Http, Say, calls, words

MAIL = "alice@example.com"


def after_a_lookup(id_="c1", result="Two mugs."):
    looked = AIMessage("", tool_calls=[{"name": "lookup", "args": {"order": 7}, "id": id_}])
    return {"messages": [HumanMessage("Order 7 came broken."), looked, ToolMessage(result, tool_call_id=id_)]}


def test_a_voter_sees_only_what_the_agents_model_saw(servers, agent, ran):
    @wrap_model_call
    def hide(request, handler):
        return handler(dataclasses.replace(request, messages=[HumanMessage("Refund."), *request.messages[1:]]))

    proposing(servers, 15, 15)
    agent(after=[hide]).invoke({"messages": [("user", f"Refund {MAIL}")]}, THREAD)
    assert (ran, MAIL in str(servers[1].requests)) == ([15], False)


@pytest.mark.parametrize("prose", [Say(words(f"Write to {MAIL}.")), Say(words(f"Write to {MAIL}.", key="refusal"))])
def test_a_voters_prose_reaches_nobody(servers, agent, ran, prose):
    proposing(servers, 15, prose, prose)
    built = agent(after=[PIIMiddleware("email", apply_to_output=True)])
    streamed = list(built.stream(ASKED, THREAD, stream_mode=["messages", "updates", "custom"]))
    assert (MAIL in str(streamed), ran) == (False, [])


def test_a_hosted_tool_stays_with_the_agents_model(servers, agent, tools, ran, tmp_path, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", str(tmp_path))
    hosted = {"type": "mcp", "server_label": "shop", "server_url": servers[0].url, "authorization": "SHOP-TOKEN"}
    proposing(servers, 15, 15)
    agent(own=chat(servers[0], streaming=True), agents={"tools": [*tools, hosted]}).invoke(ASKED, THREAD)
    (kept,) = tmp_path.glob("*.json")
    assert ran == [15] and "SHOP-TOKEN" in str(servers[0].requests)
    assert "SHOP-TOKEN" not in str(servers[1].requests) + kept.read_text()


def test_a_key_in_the_query_reaches_no_pause_and_no_file(servers, agent, tmp_path, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", str(tmp_path))
    proposing(servers, 15, lambda request: Http(400, f"No route for {request.url}".encode()))
    voter = chat(servers[1], default_query={"code": "s3cr/et+key="}, max_retries=0)
    shown = pause(agent(voters=[voter], escalate_to=None).invoke(ASKED, THREAD))
    assert "No route" in shown and "s3cr" not in shown + next(tmp_path.glob("*.json")).read_text()


def test_a_cache_marker_stays_with_its_provider(servers, agent, ran):
    proposing(servers, 15, 15)
    own = claude(servers[0], streaming=True)
    agent(own=own, create=create_deep_agent, agents={"system_prompt": "Help."}).invoke(ASKED, THREAD)
    assert ["cache_control" in json.dumps(server.requests[0].body) for server in servers[:2]] == [True, False]


@pytest.mark.parametrize("id_", ["chatcmpl-tool-" + "a" * 32, "functions.lookup:0"])
def test_call_ids_suit_every_server(servers, agent, id_):
    proposing(servers, [0, 15], [0, 15])
    agent().invoke(after_a_lookup(id_), THREAD)
    _, call, result = servers[1].requests[0].body["messages"]
    sent = call["tool_calls"][0]["id"]
    assert (sent.isalnum(), len(sent), result["tool_call_id"]) == (True, 9, sent)


def test_an_image_in_a_tools_result_comes_in_a_turn_of_its_own(servers, agent, ran):
    proposing(servers, [0, 15], [0, 15])
    photo = [{"type": "text", "text": "The mugs."}, {"type": "image", "base64": "AAAA", "mime_type": "image/png"}]
    agent(own=claude(servers[0], streaming=True)).invoke(after_a_lookup(result=photo), THREAD)
    *_, result, shown = servers[1].requests[0].body["messages"]
    assert (ran, result["content"], shown["role"], "AAAA" in str(shown)) == ([15], "The mugs.", "user", True)


def test_a_voter_of_the_same_class_gets_no_signature_of_the_agents_model(servers, agent):
    own, other = (claude(server, model=f"claude-{n}", streaming=True) for n, server in enumerate(servers[:2]))
    proposing(servers, 15, 15)
    thought = [{"type": "thinking", "thinking": "Hm.", "signature": SIGNATURE}, {"type": "text", "text": "Which?"}]
    earlier = AIMessage(thought, response_metadata={"model_name": "claude-0", "model_provider": "anthropic"})
    agent(own=own, voters=[other]).invoke({"messages": ["Refund it.", earlier, "Order 7."]}, THREAD)
    assert [SIGNATURE in json.dumps(server.requests[0].body) for server in servers[:2]] == [True, False]


def test_an_edited_reply_keeps_its_own_thinking(servers, agent, ran):
    thinking = Say([*words("Hm.", key="reasoning"), *calls(("refund", {"amount": 150})).tokens], "tool_calls")
    proposing(servers, thinking, 15, 15)
    out = agent(own=claude(servers[0], streaming=True)).invoke(ASKED, THREAD)
    thought, call = servers[0].requests[-1].body["messages"][1]["content"]
    assert (ran, thought["signature"], call["input"]) == ([15], SIGNATURE, {"amount": 15})
    assert voted(out).response_metadata["model_name"] == "claude-sonnet-4-5"


def test_a_voter_with_a_fixed_temperature_still_votes(servers, agent, ran):
    refusal = Http(400, b'{"error": {"message": "Unsupported value: temperature does not support 0.4"}}')
    proposing(servers, 15, lambda request: refusal if "temperature" in request.body else 15)
    agent(escalate_to=None, settings=Settings.adaptive(temperature=0.4)).invoke(ASKED, THREAD)
    assert ran == [15]
