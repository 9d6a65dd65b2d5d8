"""The graph inside other graphs, threads and event loops."""

import asyncio
import operator
import threading
from dataclasses import dataclass
from typing import Annotated

import pytest
from langchain_core.callbacks import BaseCallbackHandler, get_usage_metadata_callback
from langchain_core.messages import AIMessage, HumanMessage, SystemMessage, ToolMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.graph import START, MessagesState, StateGraph
from typing_extensions import TypedDict

from pacer_graph import PacerError, Settings, create_graph, create_tool
from tests.helpers import QUESTION, SMALL, chat, codes, contested, eventually, small_graph
from tests.scripted import Say, by_attempt, trace, words

ASKED = {"messages": [("user", "What is 17 + 26?")]}
THREAD = {"configurable": {"thread_id": "1"}}


def parent_of(graph, state=MessagesState, checkpointer=None, context=None):
    parent = StateGraph(state, context)
    return parent.add_node("think", graph).add_edge(START, "think").compile(checkpointer)


def test_every_way_of_calling_gives_the_same_result(server):
    server.script = contested(trace("43"))
    graph = small_graph(server)

    async def asynchronously():
        streamed = [state async for state in graph.astream(QUESTION, stream_mode="values")]
        events = [event async for event in graph.astream_events(QUESTION)]
        batch = await graph.abatch([QUESTION, ASKED], {"max_concurrency": 2})
        in_a_notebook = graph.invoke(QUESTION)
        return [await graph.ainvoke(QUESTION), streamed[-1], events[-1]["data"]["output"], *batch, in_a_notebook]

    one_slot = list(graph.stream(QUESTION, {"max_concurrency": 2}, stream_mode=["custom", "values"]))[-1][1]
    results = [graph.invoke(QUESTION), one_slot, *asyncio.run(asynchronously()), asyncio.run(graph.ainvoke(QUESTION))]
    assert set(results[0]) == {"answer", "messages", "pacer"}
    assert all(out["answer"] == "43" and out["pacer"] == results[0]["pacer"] for out in results)


def test_sync_and_async_parents_with_checkpointers_get_one_message_a_turn(server, tmp_path):
    graph = small_graph(server)

    async def two_async_turns():
        async with AsyncSqliteSaver.from_conn_string(str(tmp_path / "a")) as saver:
            parent = parent_of(graph, checkpointer=saver)
            return [await parent.ainvoke(ASKED, THREAD) for _ in range(2)][-1]

    with SqliteSaver.from_conn_string(str(tmp_path / "s")) as saver:
        parent = parent_of(graph, checkpointer=saver)
        outs = [[parent.invoke(ASKED, THREAD) for _ in range(2)][-1], asyncio.run(two_async_turns())]
    for out in outs:
        assert [message.type for message in out["messages"]] == ["human", "ai"] * 2
        assert out["messages"][-1].usage_metadata["output_tokens"] == 16 * 12


def test_sync_callers_get_full_concurrency(server):
    gates = threading.Event(), threading.Event()
    server.script = lambda r: trace("1", hold=gates[r.is_review])
    running = threading.Thread(target=parent_of(small_graph(server, attempts=40, warmup=40)).invoke, args=[ASKED])
    running.start()
    try:
        for gate, requests in zip(gates, (40, 80), strict=True):
            eventually(lambda requests=requests: len(server.requests) == requests)
            assert server.open == 40
            gate.set()
    finally:
        for gate in gates:
            gate.set()
        running.join()


def test_the_whole_conversation_reaches_attempts_and_reviews(server):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    history = [
        SystemMessage("Be brief."),
        HumanMessage("Look it up."),
        AIMessage(
            "", tool_calls=[{"name": "find", "args": {"q": "é"}, "id": "1"}, {"name": "never", "args": {}, "id": "2"}]
        ),
        ToolMessage("17 found", tool_call_id="1", name="find"),
        HumanMessage([{"type": "text", "text": "Add 26."}, image]),
    ]
    parent_of(small_graph(server)).invoke({"messages": history})
    for request in (server.attempts[0], server.reviews[0]):
        *earlier, last = request.body["messages"]
        assert earlier == [
            {"role": "system", "content": "Be brief."},
            {"role": "user", "content": "Look it up."},
            {"role": "assistant", "content": '[Called the tool find with {"q": "é"}]\n[Called the tool never with {}]'},
            {"role": "user", "content": "[Result of the tool find]\n17 found"},
        ]
        assert last["content"][0] == image
        assert request.prompt.startswith("Add 26.")


def test_tool_results_after_the_question_are_kept(server):
    call = AIMessage("", tool_calls=[{"name": "find", "args": {}, "id": "1"}])
    small_graph(server).invoke({"messages": [HumanMessage("Sum?"), call, ToolMessage("17, 26", tool_call_id="1")]})
    assert [message["role"] for message in server.attempts[0].body["messages"]] == ["user", "assistant", "user", "user"]
    assert server.attempts[0].prompt.startswith("Sum?")


class WithQuestion(MessagesState):
    question: str
    answer: str


@pytest.mark.parametrize("nested", [False, True])
def test_nothing_leaks_into_the_next_turn(server, nested):
    server.script = lambda r: trace(r.prompt[0])
    graph = (
        parent_of(small_graph(server), WithQuestion, InMemorySaver())
        if nested
        else small_graph(server, checkpointer=InMemorySaver())
    )
    turns = [{"question": "1?"}, {"messages": [("user", "2?")]}, {"messages": [("user", "3?")]}, {"question": "4?"}]
    for number, turn in enumerate(turns, 1):
        out = graph.invoke(turn, THREAD)
        assert out["answer"] == str(number)
        assert [message.type for message in out["messages"]] == ["human", "ai"] * number
        assert out["messages"][-1].usage_metadata["output_tokens"] == 16 * 12
    assert graph.invoke({"question": "5?", "messages": [("user", "6?")]}, THREAD)["answer"] == "5"


def test_neither_a_failed_turn_nor_an_override_outlives_itself(server):
    server.script = lambda r: trace(r.prompt[0])
    graph = small_graph(server, checkpointer=InMemorySaver())
    graph.invoke({"question": "0?"}, THREAD, context={"attempts": 5})
    with pytest.raises(PacerError):
        graph.invoke({"question": "1?"}, THREAD, context={"review_prompt": "{{nope}}"})
    out = graph.invoke({"messages": [("user", "2?")]}, THREAD)
    assert (out["answer"], len(out["pacer"]["traces"])) == ("2", 8)


def test_overrides_merge_before_they_are_checked(server):
    graph = small_graph(server, attempts=300, method="deepconf", warmup=None)
    traces = graph.invoke(QUESTION, context={"warmup": 290})["pacer"]["traces"]
    assert [trace["phase"] for trace in traces] == ["warmup"] * 290 + ["online"] * 10
    with pytest.raises(PacerError, match=r"warmup \(301\) must not exceed attempts \(300\)"):
        graph.invoke(QUESTION, context={"warmup": 301})


@dataclass
class ParentContext:
    attempts: int


@pytest.mark.parametrize("schema", [None, ParentContext])
def test_a_parents_context_is_not_ours_but_its_configurable_is(server, schema):
    parent = parent_of(small_graph(server), context=schema)
    parent.invoke(ASKED, context={"attempts": 99})
    assert len(server.attempts) == 8
    parent.invoke(ASKED, {"configurable": {"pacer": {"attempts": 5}}}, context={"attempts": 99})
    assert len(server.attempts) == 13


@pytest.mark.parametrize("subgraphs", [False, True])
def test_the_message_stream_gets_only_the_final_message(server, subgraphs):
    for graph, given in [(parent_of(small_graph(server)), ASKED), (small_graph(server), QUESTION)]:
        chunks = list(graph.stream(given, stream_mode="messages", subgraphs=subgraphs))
        assert len(chunks) == 1
        assert r"boxed{43}" in str(chunks[0])


def test_progress_events(server):
    server.script = contested()
    streamed = parent_of(small_graph(server)).stream(ASKED, stream_mode="custom", subgraphs=True)
    events = [event for _, event in streamed if event["type"] != "pacer.tokens"]
    assert [event["type"].removeprefix("pacer.") for event in events] == [
        *["phase", *["trace_ended"] * 4, "threshold"],
        *["phase", *["trace_ended"] * 4, "packet"],
        *["phase", *["review_ended"] * 4, "phase"],
    ]


class Calls(BaseCallbackHandler):
    def __init__(self):
        self.seen = []

    def on_chat_model_start(self, *args, parent_run_id, **kwargs):
        self.seen.append("start" if parent_run_id else "orphan")

    def on_llm_end(self, response, **kwargs):
        self.seen.append(response.generations[0][0].message.response_metadata["finish_reason"])

    def on_llm_error(self, error, **kwargs):
        self.seen.append("error")

    on_chain_error = on_llm_error


def test_the_parents_callbacks_see_each_call_and_a_cancellation_is_no_error(server):
    server.script, calls = contested(), Calls()
    with get_usage_metadata_callback() as usage:
        out = parent_of(small_graph(server)).invoke(ASKED, {"callbacks": [calls]})
    assert sorted(calls.seen) == ["cancelled", "length", *["start"] * 12, *["stop"] * 10]
    assert usage.usage_metadata["scripted"] == out["messages"][-1].usage_metadata


def test_the_tool(server):
    tool = create_tool(chat(server), Settings(**SMALL), name="think_hard")
    message = asyncio.run(tool.ainvoke({"type": "tool_call", "id": "1", "name": "think_hard", "args": QUESTION}))
    assert message.content == tool.invoke(QUESTION)
    assert message.content.startswith("Answer: 43\n")
    assert message.artifact["votes"][0]["count"] == 8


@pytest.mark.parametrize(
    ("form", "said", "answer", "asked"),
    [("choice", ["(b)", "B", "C"], "B", "letter"), ("text", ["Nile.", "nile", "Po"], "Nile.", "phrase")],
)
def test_answer_formats(server, form, said, answer, asked):
    server.script = by_attempt(*map(trace, said))
    out = small_graph(server, attempts=3, warmup=3, answer_format=form).invoke(QUESTION)
    assert out["pacer"]["votes"][0] == {"answer": answer, "weight": 10, "count": 2}
    assert asked in server.attempts[0].prompt


def test_the_users_own_functions(server):
    server.script = by_attempt(
        *(Say(words(f"<think>=> no</think> => {word}")) for word in ("cat", "dog", "door", "cow"))
    )
    graph = create_graph(
        chat(server),
        Settings(**SMALL),
        extract=lambda text: text.partition("=>")[2] or None,
        same=lambda a, b: a[0] == b[0] == "d",
    )
    assert graph.invoke(QUESTION)["pacer"]["votes"][0] == {"answer": "dog", "weight": 20, "count": 4}
    with pytest.raises(PacerError, match="`extract` function raised ValueError"):
        create_graph(chat(server), Settings(**SMALL), extract=int).invoke(QUESTION)


def test_a_function_that_raises_on_some_replies_costs_only_those(server):
    server.script = by_attempt(*(Say(words(word)) for word in ("4", "4.0", "four", "5")))
    functions = {"extract": lambda text: str(float(text)), "same": lambda a, b: 1 / (float(a) - 4) > float(b)}
    out = create_graph(chat(server), Settings(**SMALL), **functions).invoke(QUESTION)
    assert [(vote["answer"], vote["count"]) for vote in out["pacer"]["votes"]] == [("4.0", 4), ("5.0", 2)]
    assert {"extract_failed", "comparison_failed"} <= set(codes(out))


class WithOwnKeys(MessagesState):
    question: str
    answer: int


def test_messages_only_leaves_a_parents_keys_alone(server):
    given = {"question": "Mine", "answer": 7, "messages": [("user", "Q?")]}
    out = parent_of(
        create_graph(chat(server), Settings(**SMALL), messages_only=True), WithOwnKeys, InMemorySaver()
    ).invoke(given, THREAD)
    assert (out["question"], out["answer"], server.attempts[0].prompt[:2]) == ("Mine", 7, "Q?")
    assert out["messages"][-1].response_metadata["pacer"]["confidence"] == 0.9
    assert "two_questions" in codes(small_graph(server).invoke(given))


def test_a_parent_that_adds_lists_gets_each_message_once(server):
    class Adding(TypedDict):
        messages: Annotated[list, operator.add]

    parent = parent_of(small_graph(server), Adding, InMemorySaver())
    assert [len(parent.invoke({"messages": [("user", "Q?")]}, THREAD)["messages"]) for _ in range(3)] == [2, 4, 6]
