"""Embedding the graph, inspecting it and swapping its prompt, all on a graph that the user built."""

import asyncio
import json
import operator
from pathlib import Path
from typing import Annotated, TypedDict

import pytest
from langchain_core.messages import HumanMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Send
from pydantic import BaseModel

from pacer_graph import PacerError, Settings, create_graph, review_again
from tests.helpers import QUESTION, SMALL, chat, contested, small_graph
from tests.scripted import Say, by_attempt, trace, words

THREAD = {"configurable": {"thread_id": "1"}}
ASKED = {"messages": [("user", "Q?")]}
MINE = {"review_prompt": "REVIEW {{answer}}"}
REVIEWS = ["REVIEW 1/2", "REVIEW 41", "REVIEW 41", "REVIEW 43"]
NODES = ["prepare", "warmup", "online_sampling", "select_top_n", "assemble_packet", *["review"] * 4, "vote"]


@pytest.fixture(autouse=True)
def script(server):
    server.script = contested(trace("43"))


def sent(server):
    prompts = sorted(request.prompt for request in server.requests)
    server.requests.clear()
    return prompts


def embedded(graph, state=MessagesState, saver=None, context=None):
    parent = StateGraph(state, context_schema=context or graph.context_schema)
    return parent.add_node("think", graph).add_edge(START, "think").compile(saver or InMemorySaver())


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize("is_embedded", [False, True])
def test_updates_have_only_the_nodes_and_show_what_was_cancelled(server, is_embedded, version):
    graph = embedded(small_graph(server)) if is_embedded else small_graph(server, checkpointer=InMemorySaver())
    parts = graph.stream(ASKED, THREAD, stream_mode="updates", subgraphs=True, version=version)
    updates = [pair for part in parts for pair in (part["data"] if version == "v2" else part[1]).items()]
    assert [node for node, _ in updates] == NODES + ["think"] * is_embedded
    cancelled = dict(updates)["online_sampling"]["online_traces"][1]
    assert (cancelled["reason"], cancelled["text"].split()[0][0], "excerpt" in cancelled) == ("unstable", "f", False)


def test_a_parents_keys_of_the_same_names_are_left_alone(server):
    class Own(MessagesState):
        threshold: str
        packet: str
        reviews: Annotated[list, operator.add]

    own = {"threshold": "high", "packet": "parcel", "reviews": ["good"]}
    out = embedded(small_graph(server), Own).invoke({**ASKED, **own}, THREAD)
    assert {key: out[key] for key in own} == own


@pytest.mark.parametrize(
    "settings", [Settings(**SMALL), Settings(**SMALL, method="self_refine"), Settings.adaptive(seed=0, temperature=0)]
)
def test_a_form_that_is_sent_back_changes_nothing(server, settings):
    graph = create_graph(chat(server), settings)
    form = {name: field["default"] for name, field in graph.get_context_jsonschema()["properties"].items()}
    assert (form["attempts"], "{{question}}" in form["solve_prompt"]) == (settings.most_attempts, True)
    graph.invoke(QUESTION)
    usual = sent(server)
    graph.invoke(QUESTION, context=form)
    assert sent(server) == usual


def test_a_parent_adds_fields_to_one_graphs_form_and_only_edits_reach_another(server):
    other = create_graph(chat(server), Settings(attempts=3))

    class Context(other.context_schema):
        user: str = ""

    form = {**Context().model_dump(), "user": "Kim", **MINE}
    embedded(small_graph(server), context=Context).invoke(ASKED, THREAD, context=form)
    assert (len(server.attempts), sent(server)[-4:]) == (8, REVIEWS)


@pytest.mark.parametrize("way", ["memory", "async", "sqlite"])
def test_a_fork_inside_the_subgraph_repeats_only_the_reviews(server, way):
    with SqliteSaver.from_conn_string(":memory:") as sqlite:
        graph = create_graph(chat(server), Settings(**SMALL), interrupt_before=["review"])
        parent = embedded(graph, saver=sqlite if way == "sqlite" else None)
        run = (lambda *given, **more: asyncio.run(parent.ainvoke(*given, **more))) if way == "async" else parent.invoke
        run(ASKED, THREAD)
        paused = parent.get_state(THREAD, subgraphs=True).tasks[0].state
        run(None, THREAD)
        sent(server)
        for _ in range(2):
            out = run(None, paused.config, context=MINE)
            assert (sent(server), len(out["messages"])) == (REVIEWS, 2)


def test_a_fork_of_one_of_several_questions_leaves_the_others_their_own(server):
    class Questions(TypedDict):
        messages: Annotated[list, operator.add]

    builder = StateGraph(Questions).add_node("think", small_graph(server))
    builder.add_conditional_edges(START, lambda _: [Send("think", {"question": text}) for text in ("A?", "B?")])
    parent = builder.compile(InMemorySaver())
    parent.invoke({}, THREAD)
    inner = next(state for state in parent.get_state_history(THREAD) if len(state.tasks) == 2).tasks[0].state
    before_vote = next(state for state in parent.get_state_history(inner) if state.next == ("vote",))
    sent(server)
    out = parent.invoke(None, before_vote.config)
    assert [message.text for message in out["messages"][::2]] == ["A?", "B?"]
    assert {request.prompt[:2] for request in server.attempts} == {"B?"}


@pytest.mark.parametrize("method", ["pacer", "deepconf"])
def test_a_state_and_a_kept_run_are_reviewed_again_alike(server, tmp_path, monkeypatch, method):
    monkeypatch.setenv("PACER_RUNS", str(tmp_path / "runs"))
    graph = small_graph(server, checkpointer=InMemorySaver(), method=method)
    usual = graph.invoke(QUESTION, THREAD)
    kept = usual["messages"][-1].response_metadata["pacer_run"]
    sent(server)
    for run in (kept, graph.get_state(THREAD), graph.get_state(THREAD).values):
        out = review_again(run, chat(server), **MINE, candidates=1)
        assert (sent(server), out["answer"], len(out["pacer"]["packet"])) == (REVIEWS, "43", 1)
        assert (out.keys(), [message.type for message in out["messages"]]) == (usual.keys(), ["human", "ai"])
    with Path(kept).open() as file:
        assert json.load(file)["settings"]["review_prompt"] == "paper"


def test_a_plain_majority_is_reviewed_again_with_equal_weights(server):
    graph = small_graph(server, checkpointer=InMemorySaver(), method="majority")
    graph.invoke(QUESTION, THREAD)
    votes = review_again(graph.get_state(THREAD), chat(server))["pacer"]["votes"]
    assert votes == [{"answer": "43", "weight": 7, "count": 7}]


def test_what_cannot_be_reviewed_again_or_paused_is_refused(server):
    graph = small_graph(server, checkpointer=InMemorySaver())
    out = graph.invoke(QUESTION, THREAD)
    with pytest.raises(PacerError, match="from get_state"):
        review_again(out, chat(server))
    with pytest.raises(PacerError, match="only a new run"):
        review_again(graph.get_state(THREAD), chat(server), attempts=4)
    with pytest.raises(PacerError, match="must be a list"):
        create_graph(chat(server), interrupt_before="review")


@pytest.mark.parametrize("messages", [["Q?"], "Q?", HumanMessage("Q?")])
def test_a_fork_works_where_a_node_calls_the_graph(server, messages):
    graph = create_graph(chat(server), Settings(**SMALL), interrupt_before=["review"])
    parent = embedded(lambda state: graph.invoke({"messages": messages}), context=graph.context_schema)
    parent.invoke({"messages": []}, THREAD)
    paused = parent.get_state(THREAD, subgraphs=True).tasks[0].state
    parent.invoke(None, THREAD)
    sent(server)
    parent.invoke(None, paused.config, context=MINE)
    assert sent(server) == REVIEWS


def test_reviewing_at_temperature_0_leaves_the_confidence_and_the_question_whole(server):
    asked = HumanMessage([{"type": "image_url", "image_url": {"url": "data:,"}}, {"type": "text", "text": "Q?"}])
    graph = small_graph(server, checkpointer=InMemorySaver())
    graph.invoke({"messages": [asked]}, THREAD)
    before = {state.next[:1]: state for state in graph.get_state_history(THREAD)}
    again = review_again(before[()], chat(server, temperature=0))
    forked = graph.invoke(None, before["select_top_n",].config, context={"temperature": 0})
    assert [out["pacer"]["confidence"] for out in (again, forked)] == [1 / 3] * 2
    assert again["messages"][0].content == asked.content
    with pytest.raises(PacerError, match="after the sampling"):
        review_again(before["online_sampling",], chat(server))


def test_a_form_that_is_sent_back_after_a_pause_undoes_nothing(server):
    graph = create_graph(
        chat(server), Settings.adaptive(seed=0, temperature=0, attempts=16), checkpointer=InMemorySaver()
    )
    graph.invoke(QUESTION, THREAD, interrupt_before=["warmup"])
    graph.invoke(None, THREAD, context=graph.context_schema().model_dump())
    assert len(server.requests) == 1


def test_a_preset_as_an_override_means_what_it_means_as_the_graphs_own(server):
    server.script = lambda request: trace("43")
    reviewing = Settings.adaptive(review_settled=True, review_unanimous=True)
    assert small_graph(server).invoke(QUESTION, context=reviewing)["pacer"]["tokens"]["review"]
    paper = create_graph(chat(server), Settings.adaptive(attempts=12)).invoke(QUESTION, context={"preset": "paper"})
    assert paper["pacer"]["sampling_ended"] == "attempts"


def test_a_parents_old_question_is_not_answered_again_after_another_node_has_spoken(server):
    class Asking(MessagesState):
        question: str

    builder = StateGraph(Asking).add_node("say", lambda state: {"messages": [("ai", "Let me think.")]})
    builder.add_node("think", small_graph(server)).add_edge(START, "say").add_edge("say", "think")
    parent = builder.compile(InMemorySaver())
    parent.invoke({"question": "A?", "messages": [("user", "A?")]}, THREAD)
    for question in ("B?", "C?"):
        sent(server)
        parent.invoke({"messages": [("user", question)]}, THREAD)
        assert {request.prompt[:2] for request in server.attempts} == {question}


@pytest.fixture
def paused(server):
    graph = create_graph(chat(server), Settings(**SMALL), checkpointer=InMemorySaver(), interrupt_before=["review"])
    graph.invoke(QUESTION, THREAD, context={"candidates": 2})
    sent(server)
    return graph


def test_an_edited_packet_is_reviewed_again_as_it_was_edited(server, paused):
    leader, _ = paused.get_state(THREAD).values["packet"]
    paused.update_state(THREAD, {"packet": [{**leader, "rationale": "EDITED"}]})
    for settings, is_kept in (({}, True), ({"candidates": 3}, False)):
        review_again({"values": paused.get_state(THREAD).values}, chat(server), **settings)
        assert ["EDITED" in prompt for prompt in sent(server)] == [is_kept] * 4


def test_a_change_that_would_reach_no_review_is_refused(server, paused):
    before = paused.get_state(THREAD).config
    with pytest.raises(PacerError, match="method can no longer change at review"):
        paused.invoke(None, THREAD, context={"method": "deepconf"})
    with pytest.raises(PacerError, match="edit packet"):
        paused.invoke(None, paused.update_state(before, {"packet_text": "EDITED"}))
    assert (sent(server), paused.invoke(None, before, context={"candidates": 2})["answer"]) == ([], "43")


def test_a_run_is_reviewed_again_with_its_check_and_its_output(server):
    class Total(BaseModel):
        total: int

    server.script = by_attempt(*(Say(words(f'{{"total": {n}}}')) for n in (1, 2, 2)), review=Say(words('{"total": 1}')))
    own = {"output": Total, "check": lambda answer: answer.total > 1}
    graph = create_graph(
        chat(server), Settings(method="majority", attempts=3, seed=0), checkpointer=InMemorySaver(), **own
    )
    graph.invoke(QUESTION, THREAD)
    with pytest.raises(PacerError, match="give check again"):
        review_again(graph.get_state(THREAD), chat(server))
    assert review_again(graph.get_state(THREAD), chat(server), **own)["parsed"] == Total(total=2)
