"""Chat models that the fast path cannot take, against mocks of their wire formats."""

import asyncio
import itertools
import json
import pickle
import subprocess
import sys

import anthropic
import httpx2
import pytest
from langchain.agents import create_agent
from langchain.chat_models import init_chat_model
from langchain_anthropic import ChatAnthropic
from langchain_core.caches import InMemoryCache
from langchain_core.callbacks import BaseCallbackHandler, get_usage_metadata_callback
from langchain_core.exceptions import ContextOverflowError, ModelAuthenticationError
from langchain_core.language_models import FakeListChatModel, FakeMessagesListChatModel, GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.runnables import ConfigurableField
from langchain_ollama import ChatOllama
from langchain_openai import AzureChatOpenAI
from langgraph.checkpoint.memory import InMemorySaver
from pydantic import BaseModel

from pacer_graph import PacerError, Settings, create_graph, create_model
from tests.dialects import SIGNATURE
from tests.helpers import QUESTION, chat, codes, eventually
from tests.scripted import Http, Say, calls, trace, words

FIVE = {"attempts": 5, "method": "majority"}


def root(server):
    return server.url.removesuffix("/v1")


def claude(server, **fields):
    return ChatAnthropic(
        **{
            "model": "claude-sonnet-4-5",
            "base_url": root(server),
            "api_key": "sk-ant-secret",
            "max_retries": 0,
            **fields,
        }
    )


def azure(server, **fields):
    place = {"azure_endpoint": root(server), "azure_deployment": "prod", "api_version": "2024-10-21"}
    return AzureChatOpenAI(**place, model="scripted", api_key="unused", max_retries=0, **fields)


MODELS = {
    "anthropic": claude,
    "ollama": lambda server: ChatOllama(model="scripted", base_url=root(server), reasoning=True),
    "azure": azure,
    "responses": lambda server: chat(server, use_responses_api=True, max_retries=0),
    "retry": lambda server: chat(server).with_retry(wait_exponential_jitter=False),
}


@pytest.fixture(params=MODELS)
def model(request, server):
    return MODELS[request.param](server)


def in_turn(*replies):
    """Some of these APIs take no seed, so the replies go by the order of arrival."""
    turns = itertools.cycle(replies)
    return lambda request: next(turns)


def multiply(a: int, b: int) -> int:
    """Multiply two numbers."""
    return a * b


class Total(BaseModel):
    total: int


@pytest.mark.parametrize("is_async", [False, True])
def test_an_agent_runs_the_winning_call_and_sends_its_thinking_back(server, model, is_async):
    def thoughtful(b):
        return Say(
            [*words("Let me see.", key="reasoning"), *calls(("multiply", {"a": 6, "b": b})).tokens], "tool_calls"
        )

    first_step = in_turn(thoughtful(8), *[thoughtful(7)] * 4)
    server.script = lambda r: Say(words("It is 42")) if len(r.body["messages"]) > 1 else first_step(r)
    agent, asked = create_agent(create_model(model, Settings(**FIVE)), [multiply]), {"messages": [("user", "6 x 7?")]}
    with get_usage_metadata_callback() as counter:
        _, call, result, reply = (asyncio.run(agent.ainvoke(asked)) if is_async else agent.invoke(asked))["messages"]
    assert (call.tool_calls[0]["args"], result.content, reply.text) == ({"a": 6, "b": 7}, "42", "It is 42")
    assert (call.response_metadata["pacer"]["confidence"], call.response_metadata["pacer"]["warnings"]) == (5 / 7, [])
    (counted,) = counter.usage_metadata.values()
    assert counted["output_tokens"] == 5 * (len(thoughtful(7).tokens) + 3)
    if server.requests[0].url in ("/v1/messages", "/v1/responses"):
        assert SIGNATURE in json.dumps(call.content)
        assert SIGNATURE in json.dumps(server.requests[-1].body["messages"])


def test_reviews_change_the_answer(server, model):
    attempts = in_turn(trace("41"), trace("41"), trace("43"))
    server.script = lambda r: trace("43") if "Your answer was" in json.dumps(r.body) else attempts(r)
    out = create_graph(model, Settings(attempts=3, warmup=3, keep_percent=100, window=4)).invoke(QUESTION)
    assert (out["pacer"]["votes_before"][0]["answer"], out["answer"]) == ("41", "43")
    assert ("no_logprobs" in codes(out)) == (server.requests[0].url in ("/v1/messages", "/v1/responses"))


@pytest.mark.parametrize("name", ["ollama", "azure"])
@pytest.mark.parametrize("is_async", [False, True])
def test_an_unstable_trace_is_cancelled_and_its_connection_closed(server, name, is_async):
    server.script = in_turn(trace("43", 6.0), trace("9", [6.0] * 6 + [1.0] * 30, delay=0.01, then="hang"))
    graph = create_graph(MODELS[name](server), Settings(attempts=2, warmup=1, window=4, method="deepconf"))
    report = (asyncio.run(graph.ainvoke(QUESTION)) if is_async else graph.invoke(QUESTION))["pacer"]
    assert [(t["status"], t["reason"], t["tokens"]) for t in report["traces"]][1] == ("cancelled", "unstable", 7)
    eventually(lambda: server.requests[1].closed_early)


def test_a_race_closes_the_streams_that_it_no_longer_needs(server):
    # Seeds tell the attempts apart, which the order of arrival would not.
    server.script = lambda r: trace("43") if r.seed < 4 else trace("9", length=9000, delay=0.01, then="hang")
    out = create_graph(azure(server), Settings.adaptive(seed=0, stop_lead=4)).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["sampling_ended"], out["pacer"]["confidence"]) == ("43", "settled", 5 / 6)
    eventually(lambda: not server.open)


@pytest.mark.parametrize("finish", [None, "length"])
def test_a_reply_that_did_not_end_by_itself_does_not_vote(server, model, finish):
    server.script = in_turn(trace("43"), trace("9", finish=finish), trace("9", finish=finish))
    out = create_graph(model, Settings(attempts=3, method="majority", concurrency=1)).invoke(QUESTION)
    assert [vote["answer"] for vote in out["pacer"]["votes"]] == ["43"]


def test_arguments_that_stop_half_way_are_not_completed(server):
    server.script = in_turn(*[calls(("multiply", '{"a": 6, "b": 1'))] * 4, calls(("multiply", {"a": 6, "b": 17})))
    reply = create_model(claude(server), Settings(**FIVE)).bind_tools([multiply]).invoke("Q?")
    assert reply.tool_calls[0]["args"] == {"a": 6, "b": 17}


def test_structured_output_goes_through_the_models_own_method(server, model):
    totals = itertools.cycle([9, 4, 4, 4, 4])

    def script(request):
        text = json.dumps({"total": next(totals)})
        return calls(("Total", text)) if request.body.get("tools") else Say(words(text))

    server.script = script
    assert create_model(model, Settings(**FIVE)).with_structured_output(Total).invoke("Q?") == Total(total=4)
    out = create_graph(model, Settings(**FIVE), output=Total).invoke(QUESTION)
    assert (out["parsed"], out["messages"][-1].tool_calls) == (Total(total=4), [])
    assert all(any(r.body.get(key) for key in ("tools", "format", "response_format", "text")) for r in server.requests)


def test_tools_that_the_user_bound_are_voted_on_and_a_grouping_goes_without(server):
    thinking = {"type": "enabled", "budget_tokens": 2000}
    graph = create_graph(claude(server, thinking=thinking).bind_tools([multiply]), Settings(**FIVE))
    prose = in_turn(Say(words("It is 42")), Say(words("That makes 42")))
    server.script = lambda r: Say(words("yes")) if r.is_grouping else prose(r)
    assert graph.invoke(QUESTION)["pacer"]["votes"][0]["count"] == 5
    sent = {(r.is_grouping, "tools" in r.body, "thinking" in r.body) for r in server.requests}
    assert sent == {(False, True, True), (True, False, False)}


def test_settings_reach_each_class_under_its_own_names(server):
    settings = Settings(attempts=1, method="majority", temperature=0.5, top_k=7, max_tokens=99, seed=1)
    for name in ("anthropic", "ollama", "azure"):
        create_graph(MODELS[name](server), settings).invoke(QUESTION)
    first, second, third = (request.body for request in server.requests)
    assert (first["temperature"], first["top_k"], first["max_tokens"]) == (0.5, 7, 99)
    assert second["options"] == {"temperature": 0.5, "top_k": 7, "num_predict": 99, "seed": 8192}
    assert (third["temperature"], third["top_k"], third["max_completion_tokens"], third["seed"]) == (0.5, 7, 99, 8192)


def test_our_default_limit_and_the_models_own_seed_are_not_sent(server):
    create_graph(azure(server, seed=5), Settings(attempts=2, warmup=2)).invoke(QUESTION)
    assert not any({"seed", "max_completion_tokens", "max_tokens"} & r.body.keys() for r in server.requests)


def test_refused_logprobs_are_left_out_from_then_on(server):
    refusal = Http(400, b'{"error": {"message": "logprobs are not supported with reasoning models"}}')
    server.script = lambda r: refusal if r.body.get("logprobs") else trace("43")
    assert create_graph(azure(server), Settings(attempts=4, method="deepconf")).invoke(QUESTION)["answer"] == "43"
    assert len(server.requests) == 5


def test_retries_and_fallbacks_apply_even_part_way_through_a_stream(server):
    server.script = lambda r: trace("43") if r.url == "/v1/messages" or r.retry else trace("9", then="drop")
    first, one = chat(server, max_retries=0), Settings(attempts=1, method="majority", seed=0)
    retrying = first.with_retry(wait_exponential_jitter=False)
    for wrapped, urls in [
        (retrying, ["completions"] * 2),
        (first.with_fallbacks([claude(server)]), ["completions", "messages"]),
    ]:
        server.requests.clear()
        out = create_graph(wrapped, one).invoke(QUESTION)
        assert (out["answer"], out["pacer"]["tokens"]["total"]) == ("43", 24)
        assert [request.url.rpartition("/")[2] for request in server.requests] == urls


def test_a_configurable_model_follows_each_calls_config(server):
    by_field = chat(server).configurable_fields(model_name=ConfigurableField("model"))
    by_name = init_chat_model(configurable_fields=["model"], model_provider="openai", base_url=server.url, api_key="x")
    config = {"configurable": {"model": "chosen"}}
    for model in (by_field, by_name):
        assert create_model(model, Settings(**FIVE)).invoke("Q?", config).response_metadata["model_name"] == "chosen"
        assert create_graph(model, Settings(**FIVE)).invoke(QUESTION, config)["answer"] == "43"
    assert {request.body["model"] for request in server.requests} == {"chosen"}


@pytest.mark.parametrize("is_async", [False, True])
def test_a_custom_http_client_is_never_passed_by(server, is_async):
    marked = {"headers": {"X-Mine": "yes"}}
    for client in ({"http_client": httpx2.Client(**marked)}, {"http_async_client": httpx2.AsyncClient(**marked)}):
        graph = create_graph(chat(server, **client), Settings(**FIVE))
        assert (asyncio.run(graph.ainvoke(QUESTION)) if is_async else graph.invoke(QUESTION))["answer"] == "43"
    assert {request.headers.get("X-Mine") for request in server.requests} == {"yes"}


LOOP_AFTER_LOOP = """
import asyncio, sys
from langchain_anthropic import ChatAnthropic
from pacer_graph import Settings, create_graph
model = ChatAnthropic(model="claude-sonnet-4-5", base_url=sys.argv[1], api_key="unused", max_retries=0)
graph, asked = create_graph(model, Settings(attempts=5, method="majority")), {"question": "Q?"}
outs = [asyncio.run(graph.ainvoke(asked)), graph.invoke(asked), asyncio.run(graph.ainvoke(asked))]
print([out["pacer"]["votes"][0]["count"] for out in outs])
"""


def test_one_model_serves_sync_callers_and_one_loop_after_another(server):
    server.keeps_connections = True
    done = subprocess.run([sys.executable, "-c", LOOP_AFTER_LOOP, root(server)], capture_output=True, text=True)
    assert done.stdout == "[5, 5, 5]\n", done.stderr


@pytest.mark.parametrize("cache", [None, InMemoryCache()])
def test_fake_models_vote_and_their_cache_is_bypassed(cache):
    texts = [rf"\boxed{{{answer}}}" for answer in "12222"]
    for model in (
        FakeListChatModel(responses=texts, cache=cache),
        FakeMessagesListChatModel(responses=list(map(AIMessage, texts)), cache=cache),
        GenericFakeChatModel(messages=iter(texts), cache=cache),
    ):
        graph = create_graph(model, Settings(**FIVE, concurrency=1), checkpointer=InMemorySaver())
        votes = graph.invoke(QUESTION, {"configurable": {"thread_id": "1"}})["pacer"]["votes"]
        assert [(vote["answer"], vote["count"]) for vote in votes] == [("2", 4), ("1", 1)]


def test_a_users_handler_hears_only_the_winner(server):
    class Listener(BaseCallbackHandler):
        def on_llm_new_token(self, token, **kwargs):
            heard.append(token)

    heard, server.script = [], lambda r: Say(words("It is 42"))
    create_model(claude(server, callbacks=[Listener()]), Settings(**FIVE)).invoke("Q?", {"callbacks": [Listener()]})
    assert heard == ["It is 42"]


def test_an_error_is_ours_and_the_models_own_and_hides_the_key(server):
    def failing(status, message):
        body = {"type": "error", "error": {"type": "error", "message": message}}
        server.script = lambda r: Http(status, json.dumps(body).encode())
        with pytest.raises(PacerError) as raised:
            create_model(claude(server)).invoke("Q?")
        return raised.value

    denied = failing(401, "bad key sk-ant-secret")
    assert isinstance(denied, anthropic.AuthenticationError) and isinstance(denied, ModelAuthenticationError)
    assert (denied.status_code, denied.is_retryable, "secret" in str(denied), len(server.requests)) == (
        401,
        False,
        False,
        1,
    )
    assert str(pickle.loads(pickle.dumps(denied))) == str(denied)
    assert isinstance(failing(400, "prompt is too long: 9 tokens > 8 maximum"), ContextOverflowError)


def test_a_model_with_no_tools_says_so():
    with pytest.raises(PacerError, match="FakeListChatModel cannot call tools"):
        create_model(FakeListChatModel(responses=["x"])).bind_tools([multiply]).invoke("Q?")
