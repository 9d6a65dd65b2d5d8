"""Holding the vote for one call of a chat model, or one step of an agent."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

from langchain_core.callbacks import CallbackManager
from langchain_core.messages import BaseMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config

from pacer_graph import background
from pacer_graph.graph import PacerGraph, wire
from pacer_graph.nodes.direct import run_directly
from pacer_graph.nodes.step import Setup


class Voting:
    """It runs the graph if a callback or a tracer is there to see its nodes, and otherwise calls them directly."""

    def __init__(self, setup: Setup, name: str = "pacer") -> None:
        self._setup, self._name = setup, name

    @cached_property
    def _graph(self) -> PacerGraph:
        # A call is one step of its agent, which saves the reply. The run keeps no checkpoints of its own.
        return wire(self._setup, False, self._name)

    def invoke(self, messages: Sequence[BaseMessage], config: RunnableConfig) -> dict[str, Any]:
        with _apart_from_parent():
            if _is_watched(config):
                return self._graph.invoke({"messages": _copies(messages)}, config)
            return background.wait(run_directly(self._setup, _without_ids(messages), config, None))

    async def ainvoke(self, messages: Sequence[BaseMessage], config: RunnableConfig) -> dict[str, Any]:
        with _apart_from_parent():
            if _is_watched(config):
                graph = vars(self).get("_graph") or await asyncio.to_thread(lambda: self._graph)  # compiling blocks
                return await graph.ainvoke({"messages": _copies(messages)}, config)
            loop = asyncio.get_running_loop()
            return await background.run(run_directly(self._setup, _without_ids(messages), config, loop))


def _is_watched(config: RunnableConfig) -> bool:
    return bool(CallbackManager.configure(config.get("callbacks")).handlers)


def _copies(messages: Sequence[BaseMessage]) -> list[BaseMessage]:
    """The graph would give the caller's messages ids, and merge two that share one."""
    return [message.model_copy(update={"id": None}) for message in messages]


def _without_ids(messages: Sequence[BaseMessage]) -> list[BaseMessage]:
    """Some APIs are sent the id of a model's reply, and the graph does not send the caller's."""
    return [one.model_copy(update={"id": None}) if one.id and one.type == "ai" else one for one in messages]


@contextmanager
def with_value(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _apart_from_parent() -> AbstractContextManager[None]:
    """Inside an agent's node the graph would otherwise run as its subgraph, with its thread and its streams."""
    return with_value(var_child_runnable_config, None)
