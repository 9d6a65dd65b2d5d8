"""The guard as a node of a hand-built graph."""

import copy
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from langchain_core.language_models import LanguageModelLike
from langchain_core.messages import AIMessage, BaseMessage, SystemMessage, convert_to_messages
from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langchain_core.tools import BaseTool
from langgraph.config import get_stream_writer
from langgraph.graph import START, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.runtime import get_runtime
from langgraph.types import Command, StreamWriter
from typing_extensions import TypedDict

from pacer_graph.answers.kinds.custom import Check, Effect
from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.boundary import Boundary
from pacer_graph.hosts.guard.guard import Guard, Tools, in_this_context, refuse_unknown
from pacer_graph.hosts.guard.pause import ask_a_person
from pacer_graph.hosts.guard.step import (
    Clearance,
    Drafter,
    Step,
    objections_in,
    place_of_reply,
    step_id,
    tool_fields_of,
    with_distinct_ids,
    with_edits,
    without_last_replies,
)
from pacer_graph.hosts.model_call import with_value
from pacer_graph.settings import Settings

_boundary: ContextVar[Boundary] = ContextVar("pacer_boundary")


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
    guard = Guard(guarded, voters, settings, escalate_to, check, effect, min_confidence)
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
        self._tools = ToolNode(
            tools,
            wrap_tool_call=lambda request, execute: _boundary.get().run(request, execute),
            awrap_tool_call=lambda request, execute: _boundary.get().arun(request, execute),
        )
        refuse_unknown(guard.named or (), self._tools.tools_by_name)
        self._tool_fields = tool_fields_of(self._tools.tools_by_name.values())
        # A graph of its own keeps the vote in a checkpoint, so that resuming from the pause asks no voter again.
        deciding = StateGraph(_DecidingState)
        deciding.add_node("vote", RunnableLambda(self._vote, afunc=self._avote))
        deciding.add_node("ask", lambda state: {"clearance": ask_a_person(state["clearance"])})
        self._deciding: Runnable[Any, Any] = (
            deciding.add_edge(START, "vote").add_edge("vote", "ask").compile(name="guard")
        )

    def run(self, state: Any, config: RunnableConfig) -> Any:
        step = self._step(messages := _messages_in(state))
        decided = self._deciding.invoke({}, config, context=_VoteContext(step, _writer())) if step else {}
        ruled = _with_rulings(messages, step, decided)
        with with_value(_boundary, Boundary(self._guard.guards, ruled, decided.get("clearance"))):
            return _with_reply(self._tools.invoke(_with_messages(state, ruled), config), messages, ruled)

    async def arun(self, state: Any, config: RunnableConfig) -> Any:
        step = self._step(messages := _messages_in(state))
        decided = await self._deciding.ainvoke({}, config, context=_VoteContext(step, _writer())) if step else {}
        ruled = _with_rulings(messages, step, decided)
        with with_value(_boundary, Boundary(self._guard.guards, ruled, decided.get("clearance"))):
            return _with_reply(await self._tools.ainvoke(_with_messages(state, ruled), config), messages, ruled)

    def _vote(self, _: _DecidingState) -> dict[str, Any]:
        context = get_runtime(_VoteContext).context
        return self._guard.vote(context.step, context.writer)._asdict()

    async def _avote(self, _: _DecidingState) -> dict[str, Any]:
        context = get_runtime(_VoteContext).context
        return (await self._guard.avote(context.step, context.writer))._asdict()

    def _step(self, messages: Sequence[BaseMessage]) -> Step | None:
        place = place_of_reply(messages)
        if not isinstance(written := messages[place], AIMessage):
            return None
        draft = with_distinct_ids(written)
        if not (calls := [call for call in draft.tool_calls if self._guard.guards(call["name"])]):
            return None
        about = draft.response_metadata
        drafter = Drafter(str(about.get("model_name") or about.get("model") or "the agent's model"))
        conversation = [*filter(None, [self._system_prompt]), *without_last_replies(messages[:place])]
        guarded = {*filter(self._guard.guards, self._tools.tools_by_name), *(call["name"] for call in calls)}
        return Step(
            step_id(messages), draft, calls, drafter, conversation, self._tool_fields, guarded, objections_in(messages)
        )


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
