"""Scripting the steps of that agent, and reading what came of them."""

import asyncio

from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import tools_condition
from langgraph.types import Command

from pacer_graph import create_tool_node
from tests.scripted import Say, calls, words

THREAD = {"configurable": {"thread_id": "1"}}
ASKED = {"messages": [("user", "Refund order 7.")]}
EDIT = {"type": "edit", "edited_action": {"name": "refund", "args": {"amount": 5}}}
ALONE = {"voters": [], "escalate_to": None}


def hand_built(team, tools, state=MessagesState, checkpointer=InMemorySaver, **options):
    model, graph = team[0].bind_tools(tools), StateGraph(state)
    graph.add_node("agent", lambda state: {"messages": [model.invoke(state["messages"])]})
    graph.add_node("tools", create_tool_node(tools, ["refund"], voters=[team[1]], escalate_to=team[2], **options))
    graph.add_edge(START, "agent").add_conditional_edges("agent", tools_condition).add_edge("tools", "agent")
    return graph.compile(checkpointer and checkpointer())


def run(built, given, is_async, config=THREAD):
    return asyncio.run(built.ainvoke(given, config)) if is_async else built.invoke(given, config)


def reply_of(proposal):
    """An amount stands for its refund, a string for prose, and a tuple for one call."""
    if isinstance(proposal, int):
        proposal = ("refund", {"amount": proposal})
    if isinstance(proposal, str):
        return Say(words(proposal))
    return calls(proposal) if isinstance(proposal, tuple) else proposal


def proposing(servers, *proposals):
    """Each model has a proposal, or a list with one for each step, and then says that it is done."""
    for server, own in zip(servers, proposals, strict=False):
        steps = [*(own if isinstance(own, list) else [own]), "All done."]

        def script(request, steps=steps):
            step = steps[min(len(steps) - 1, results_in(request))]
            return reply_of(step(request) if callable(step) else step)

        server.script, server.scripts_whole_replies = script, True


def results_in(request):
    """How many tool results a request has, in any API's form."""
    return sum(
        turn.get("role") == "tool" or turn.get("type") == "function_call_output" or "'tool_result'" in str(turn)
        for turn in request.body["messages"]
    )


def asked(servers):
    return [len(server.requests) for server in servers]


def voted(out):
    return next(message for message in out["messages"] if "pacer" in message.response_metadata)


def report(out):
    return voted(out).response_metadata["pacer"]


def pause(out):
    """What a person is shown, or None if the agent did not pause."""
    return out["__interrupt__"][0].value["action_requests"][0]["description"] if "__interrupt__" in out else None


def results(out):
    return [message.text for message in out["messages"] if message.type == "tool"]


def deciding(*decisions):
    return Command(resume={"decisions": [{"type": one} if isinstance(one, str) else one for one in decisions]})
