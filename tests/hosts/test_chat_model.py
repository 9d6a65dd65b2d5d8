"""`create_model`, inside the agents that people build."""

import asyncio

import pytest
from langchain.agents import create_agent
from langchain_core.callbacks import BaseCallbackHandler, get_usage_metadata_callback
from langchain_core.messages import AIMessageChunk, HumanMessage, SystemMessage
from langchain_core.tools import tool
from langchain_core.tracers.run_collector import RunCollectorCallbackHandler
from langchain_openai import ChatOpenAI
from langchain_tests.unit_tests import ChatModelUnitTests
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition
from pydantic import BaseModel

from pacer_graph import PacerError, Settings, create_model
from tests.helpers import SMALL, chat, contested
from tests.scripted import Say, by_attempt, calls, trace, words

THREAD = {"configurable": {"thread_id": "1"}}
ASKED = {"messages": [("user", "What is 6 times 7?")]}


class TestLangChainsOwnChecks(ChatModelUnitTests):
    @property
    def chat_model_class(self):
        return type(create_model(ChatOpenAI(base_url="http://127.0.0.1:1/v1", model="unused", api_key="unused")))

    @property
    def chat_model_params(self):
        return {"spec": create_model(ChatOpenAI(base_url="http://127.0.0.1:1/v1", model="m", api_key="unused"))._spec}

    @pytest.fixture
    def benchmark(self):
        """Our tests measure no speeds."""
        return lambda work: work()


@pytest.fixture
def ran():
    return []


@pytest.fixture
def multiply(ran, server):
    @tool
    def multiply(a: int, b: int) -> int:
        """Multiply two numbers."""
        ran.append((a, b))
        return a * b

    def script(request):
        if request.is_grouping:
            return Say(words("yes"))
        if request.body["messages"][-1]["role"] == "tool":
            return Say(words(f"It is {request.prompt}"))
        return calls(("multiply", {"a": 6, "b": 8 if request.seed == 0 else 7}))

    server.script = script
    return multiply


def careful(server, **fields):
    return create_model(chat(server), Settings.adaptive(seed=0, **fields))


def by_hand(model, tools):
    bound = model.bind_tools(tools)
    graph = StateGraph(MessagesState).add_node("model", lambda state: {"messages": [bound.invoke(state["messages"])]})
    graph.add_node("tools", ToolNode(tools)).add_edge(START, "model").add_edge("tools", "model")
    return graph.add_conditional_edges("model", tools_condition).compile(InMemorySaver())


@pytest.mark.parametrize("build", [create_agent, by_hand])
@pytest.mark.parametrize("is_async", [False, True])
def test_an_agent_runs_only_the_winning_call(server, multiply, ran, build, is_async):
    agent = build(careful(server), [multiply])
    with get_usage_metadata_callback() as usage:
        out = asyncio.run(agent.ainvoke(ASKED, THREAD)) if is_async else agent.invoke(ASKED, THREAD)
    _, call, result, reply = out["messages"]
    assert (ran, result.content, reply.content) == ([(6, 7)], "42", "It is 42")
    assert server.attempts[-1].body["messages"] == [
        {"role": "user", "content": "What is 6 times 7?"},
        {
            "role": "assistant",
            "content": None,
            "tool_calls": [
                {"id": "id0", "type": "function", "function": {"name": "multiply", "arguments": '{"a": 6, "b": 7}'}}
            ],
        },
        {"role": "tool", "tool_call_id": "id0", "content": "42"},
    ]
    assert set(reply.response_metadata["pacer"]) == {
        "confidence",
        "votes",
        "tokens",
        "warnings",
        "candidates",
        "escalated",
        "models",
    }
    spent = sum(message.response_metadata["pacer"]["tokens"]["total"] for message in (call, reply))
    assert usage.usage_metadata["scripted"]["output_tokens"] == spent > 40


@pytest.mark.parametrize("subgraphs", [False, True])
def test_a_parents_streams_get_only_the_reply(server, multiply, subgraphs):
    agent = create_agent(careful(server), [multiply])
    streamed = [
        item[-1][0] if subgraphs else item[0]
        for item in agent.stream(ASKED, stream_mode="messages", subgraphs=subgraphs)
    ]
    assert [message.content for message in streamed] == ["", "42", "It is 42"]
    assert streamed[0].tool_calls[0]["args"] == {"a": 6, "b": 7}

    async def events():
        return [
            e["data"]["chunk"].content
            async for e in agent.astream_events(ASKED)
            if e["event"] == "on_chat_model_stream"
        ]

    assert asyncio.run(events()) == ["", "It is 42"]


def test_streaming_gives_one_chunk_and_a_tracer_sees_the_nodes(server):
    tracer = RunCollectorCallbackHandler()
    (chunk,) = careful(server, concurrency=1).stream("Q?", {"callbacks": [tracer]}, stop=["END"])
    assert (isinstance(chunk, AIMessageChunk), chunk.usage_metadata["output_tokens"]) == (True, 4 * 12)
    assert server.attempts[0].body["stop"] == ["END"]
    ((graph,),) = [run.child_runs for run in tracer.traced_runs]
    assert [node.name for node in graph.child_runs][:2] == ["prepare", "warmup"]


def test_the_prompt_goes_out_as_written_and_the_reply_comes_back_whole(server):
    long = "  " + " ".join(f"word{n}" for n in range(6000))
    server.script = lambda r: Say([*words("hmm", key="reasoning"), *words(long)], per_event=500)
    blocks = [{"type": "text", "text": "{{question}}"}, {"type": "image_url", "image_url": {"url": "data:,"}}]
    given = [SystemMessage("Be long.", id="1"), HumanMessage(blocks, name="ann", id="1")]
    assert careful(server).invoke(given, temperature=0.3, presence_penalty=1).content == long
    body = server.attempts[0].body
    assert body["messages"] == [
        {"role": "system", "content": "Be long."},
        {"role": "user", "content": blocks, "name": "ann"},
    ]
    assert (body["temperature"], body["presence_penalty"]) == (0.3, 1)


@pytest.mark.parametrize(
    ("clean", "reply"),
    [
        (Say(words("The capital is Paris")), "The capital is Paris"),
        (trace(None, finish="length"), "Lyon"),
        (Say(words("Nice")), "Lyon"),
    ],
)
def test_a_winner_that_only_reviews_reached_is_written_afresh(server, clean, reply):
    script = by_attempt(Say(words("Lyon")), review=Say(words("No candidate is right: Paris")))
    server.script = lambda r: clean if "your notes" in r.prompt else script(r)
    message = create_model(chat(server), Settings(**SMALL)).invoke("Capital?")
    assert (message.content, message.response_metadata["pacer"]["votes"][0]["answer"]) == (reply, reply)
    assert message.usage_metadata["output_tokens"] == server.generated


def test_a_review_cannot_make_a_call_that_no_attempt_made(server, multiply):
    review = Say([*words("The candidates are wrong."), *calls(("multiply", {"a": 6, "b": 7})).tokens])
    server.script = by_attempt(calls(("multiply", {"a": 1, "b": 1})), review=review)
    message = create_model(chat(server), Settings(**SMALL)).bind_tools([multiply], tool_choice="multiply").invoke("Q?")
    assert (message.content, message.tool_calls[0]["args"], bool(message.tool_calls[0]["id"])) == (
        "",
        {"a": 1, "b": 1},
        True,
    )
    assert server.reviews[0].body["tool_choice"] == {"type": "function", "function": {"name": "multiply"}}


class Total(BaseModel):
    total: int


@pytest.mark.parametrize("method", ["json_schema", "json_mode", "function_calling"])
def test_structured_output(server, method):
    def script(request):
        total = '{"total": 9}' if request.seed == 0 else '{"total": 4}'
        return calls(("Total", total)) if "tools" in request.body else Say(words(f"Here: {total}"))

    server.script = script
    assert careful(server).with_structured_output(Total, method=method).invoke("Q?") == Total(total=4)
    out = (
        careful(server).with_structured_output(Total.model_json_schema(), method=method, include_raw=True).invoke("Q?")
    )
    assert (out["parsed"], out["parsing_error"], out["raw"].type) == ({"total": 4}, None, "ai")
    assert out["raw"].content in ("", '{"total":4}')
    assert {request.prompt for request in server.attempts} == {"Q?"}
    server.script = lambda r: script(r) if r.seed == 1 or r.is_review else calls(("Total", {}))
    assert (
        careful(server, labels=["a"], attempts=4).with_structured_output(Total, method=method).invoke("Q?").total == 4
    )


def test_no_usable_reply_and_what_cannot_be_honoured_are_errors(server):
    cut_off = careful(server, attempts=3).invoke("Q?", max_tokens=2)
    assert (cut_off.content, cut_off.response_metadata["finish_reason"]) == (" w0x w1x", "length")
    with pytest.raises(PacerError, match="No attempt gave an answer"):
        careful(server, attempts=3).with_structured_output(Total).invoke("Q?")
    with pytest.raises(PacerError, match="n cannot be honoured"):
        careful(server).invoke("Q?", n=2)


@pytest.mark.parametrize("escalates", [False, True])
def test_a_call_goes_the_same_way_whether_or_not_it_is_traced(server, escalates):
    """With no callback the nodes run without the graph."""

    class Tracer(BaseCallbackHandler):
        def on_chain_start(self, *args, name, **kwargs):
            nodes.append(name)

    server.script, nodes, outcomes = contested(trace("43")), [], []
    settings, strong = Settings(**SMALL, answer_format="math"), chat(server, temperature=1) if escalates else None
    for callbacks in ([], [Tracer()]):
        server.requests.clear()
        reply = create_model(chat(server), settings, escalate_to=strong).invoke("Q?", {"callbacks": callbacks})
        report = {**reply.response_metadata["pacer"], "tokens": None, "models": None}
        outcomes.append((reply.text, report, sorted(str(request.body) for request in server.requests)))
    assert outcomes[0] == outcomes[1]
    assert ("escalate" if escalates else "review") in nodes
