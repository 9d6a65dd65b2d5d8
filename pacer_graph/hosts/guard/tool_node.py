"""The guard as a node of a hand-built graph."""

import copy
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from langchain_core.language_models import LanguageModelLike
from langchain_core.messages import BaseMessage, SystemMessage, convert_to_messages
from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langchain_core.tools import BaseTool
from langgraph.config import get_stream_writer
from langgraph.graph import END, START, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.prebuilt.tool_node import ToolCallRequest
from langgraph.runtime import get_runtime
from langgraph.types import Command, StreamWriter
from typing_extensions import TypedDict

from pacer_graph.answers.custom import Check, Effect
from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.boundary import Boundary
from pacer_graph.hosts.guard.decisions import OnDecision
from pacer_graph.hosts.guard.guard import Guard, Tools, in_this_context, refuse_unknown
from pacer_graph.hosts.guard.pause import ask_a_person
from pacer_graph.hosts.guard.step import (
    Clearance,
    Step,
    place_of_reply,
    step_in,
    tool_fields_of,
    with_edits,
)
from pacer_graph.hosts.model_call import with_value
from pacer_graph.settings import Settings

_boundary: ContextVar[Boundary | None] = ContextVar("pacer_boundary")


def create_tool_node(
    tools: Sequence[BaseTool | Callable[..., Any]],
    guarded: Tools | None = None,
    *,
    voters: Sequence[LanguageModelLike] = (),
    system_prompt: str | SystemMessage | None = None,
    settings: Settings | None = None,
    escalate_to: LanguageModelLike | None = None,
    check: Check | None = None,
    effect: Effect | None = None,
    min_confidence: float | None = None,
    shadow: bool = False,
    on_decision: OnDecision | None = None,
) -> Runnable[Any, Any]:
    """A node that stands where a `ToolNode` would, and runs a guarded call only if a majority or a person backs it.

        graph.add_node("tools", create_tool_node(tools, guarded=["refund"], voters=[other], system_prompt=POLICY))

    Args:
        tools: All the agent's tools.
        guarded: Those to guard, or their names. None means all.
        voters: Models that vote beside the one that made the call. There must be one, here or in the settings.
        system_prompt: The agent's own, if it is not in the state's `messages`. The voters need it too.

    The other arguments are those of `PacerMiddleware`.
    """
    guard = Guard(
        guarded,
        voters=voters,
        settings=settings,
        escalate_to=escalate_to,
        check=check,
        effect=effect,
        min_confidence=min_confidence,
        shadow=shadow,
        on_decision=on_decision,
    )
    if not guard.electorate.voters:
        raise InputError("create_tool_node needs voters, because it cannot ask the agent's own model again.")
    node = _GuardedTools(
        guard, tools, SystemMessage(system_prompt) if isinstance(system_prompt, str) else system_prompt
    )
    return RunnableLambda(node.run, afunc=node.arun, name="tools")


class _DecidingState(TypedDict, total=False):
    clearance: Clearance
    metadata: dict[str, Any]


@dataclass(frozen=True)
class _VoteContext:
    step: Step
    writer: StreamWriter


class _GuardedTools:
    def __init__(self, guard: Guard, tools: Sequence[Any], system_prompt: SystemMessage | None) -> None:
        self._guard, self._system_prompt = guard, system_prompt
        self._tools = ToolNode(tools, wrap_tool_call=_run_call, awrap_tool_call=_arun_call)
        refuse_unknown(guard.named or (), self._tools.tools_by_name)
        self._tool_fields = tool_fields_of(self._tools.tools_by_name.values())
        # A graph of its own keeps the vote in a checkpoint, so that resuming from the pause asks no voter again.
        # In shadow mode too: a tool that pauses makes the whole node run again.
        deciding = StateGraph(_DecidingState)
        deciding.add_node("vote", RunnableLambda(self._vote, afunc=self._avote))
        deciding.add_node("ask", RunnableLambda(self._ask, afunc=self._aask))
        deciding.add_conditional_edges("vote", lambda state: "ask" if state else END, ["ask", END])
        self._deciding: Runnable[Any, Any] = deciding.add_edge(START, "vote").compile(name="guard")

    def run(self, state: Any, config: RunnableConfig) -> Any:
        messages, step = self._step(state)
        decided = self._deciding.invoke({}, config, context=_VoteContext(step, _writer())) if step else {}
        if self._guard.shadow and not decided:
            with with_value(_boundary, None):
                return self._tools.invoke(state, config)
        ruled = _with_rulings(messages, step, decided)
        with with_value(_boundary, Boundary(self._guard.guards, ruled, decided.get("clearance"))):
            return _with_reply(self._tools.invoke(_with_messages(state, ruled), config), messages, ruled)

    async def arun(self, state: Any, config: RunnableConfig) -> Any:
        messages, step = self._step(state)
        decided = await self._deciding.ainvoke({}, config, context=_VoteContext(step, _writer())) if step else {}
        if self._guard.shadow and not decided:
            with with_value(_boundary, None):
                return await self._tools.ainvoke(state, config)
        ruled = _with_rulings(messages, step, decided)
        with with_value(_boundary, Boundary(self._guard.guards, ruled, decided.get("clearance"))):
            return _with_reply(await self._tools.ainvoke(_with_messages(state, ruled), config), messages, ruled)

    def _vote(self, _: _DecidingState) -> dict[str, Any]:
        context = get_runtime(_VoteContext).context
        voted = self._guard.vote(context.step, context.writer)
        return voted._asdict() if voted else {}

    async def _avote(self, _: _DecidingState) -> dict[str, Any]:
        context = get_runtime(_VoteContext).context
        voted = await self._guard.avote(context.step, context.writer)
        return voted._asdict() if voted else {}

    def _ask(self, state: _DecidingState) -> _DecidingState:
        clearance, answered = ask_a_person(state["clearance"])
        self._guard.report(answered)
        return {"clearance": clearance}

    async def _aask(self, state: _DecidingState) -> _DecidingState:
        clearance, answered = ask_a_person(state["clearance"])
        await self._guard.areport(answered)
        return {"clearance": clearance}

    def _step(self, state: Any) -> tuple[list[BaseMessage], Step | None]:
        with self._guard.harmless_in_shadow():
            step = step_in(messages := _messages_in(state), self._tool_fields, self._guard.guards)
            if step and self._system_prompt:
                step = replace(step, conversation=[self._system_prompt, *step.conversation])
            return messages, step
        return [], None


def _run_call(request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
    boundary = _boundary.get()
    return boundary.run(request, execute) if boundary else execute(request)


async def _arun_call(request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
    boundary = _boundary.get()
    return await (boundary.arun(request, execute) if boundary else execute(request))


def _writer() -> StreamWriter:
    """The user's own graph's, so that progress is not hidden in a subgraph."""
    return in_this_context(get_stream_writer())


def _messages_in(state: Any) -> list[BaseMessage]:
    found = state.get("messages") if isinstance(state, dict) else getattr(state, "messages", state)
    if not (isinstance(found, list) and found and isinstance(found[-1], BaseMessage)):
        raise InputError(
            "create_tool_node votes on a whole step, so it needs the state with its `messages`. "
            "Lead to it with an edge, and not with a Send for each call."
        )
    return convert_to_messages(found)


def _with_messages(state: Any, messages: list[BaseMessage]) -> Any:
    if isinstance(state, list | dict):
        return messages if isinstance(state, list) else {**state, "messages": messages}
    object.__setattr__(state := copy.copy(state), "messages", messages)
    return state


def _with_rulings(messages: list[BaseMessage], step: Step | None, decided: dict[str, Any]) -> list[BaseMessage]:
    """The conversation, with the reply's calls as they will run."""
    if not step:
        return messages
    reply = step.draft.model_copy(update={"response_metadata": {**step.draft.response_metadata, **decided["metadata"]}})
    place = place_of_reply(messages)
    return [*messages[:place], with_edits(reply, decided["clearance"]["rulings"]), *messages[place + 1 :]]


def _with_reply(results: Any, messages: list[BaseMessage], ruled: list[BaseMessage]) -> Any:
    """Only `add_messages`, which gives every message an id, puts a reply in its own place. Others would repeat it."""
    if ruled is messages or not all(message.id for message in messages):
        return results
    reply = ruled[place_of_reply(ruled)]
    if isinstance(results, dict):
        return {**results, "messages": [reply, *results["messages"]]}
    has_commands = not all(isinstance(result, BaseMessage) for result in results)
    return [Command(update={"messages": [reply]}) if has_commands else reply, *results]
