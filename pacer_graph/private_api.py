"""Every private or unstable name of our dependencies. `pyproject.toml` holds each to the version that is tested."""

import asyncio
from collections.abc import Iterable
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.constants import CONFIG_KEY_CHECKPOINTER
from langgraph.pregel._read import ChannelRead
from langgraph.runtime import get_runtime


def channel_values(config: RunnableConfig, names: Iterable[str]) -> dict[str, Any]:
    """The graph's state, for a node that was only given its `Send`."""
    values: dict[str, Any] = ChannelRead.do_read(config, select=list(names))
    return values


def checkpointer_of(config: RunnableConfig) -> BaseCheckpointSaver[Any] | None:
    saver = config.get("configurable", {}).get(CONFIG_KEY_CHECKPOINTER)
    return saver if isinstance(saver, BaseCheckpointSaver) else None


async def finished_writes(config: RunnableConfig, channel: str) -> list[Any]:
    """What the other tasks of this node's step had written before the run was stopped."""
    given, execution = config.get("configurable", {}), get_runtime().execution_info
    if not ((saver := checkpointer_of(config)) and execution):
        return []
    graphs_namespace = given.get("checkpoint_ns", "").rpartition("|")[0]
    place = {**given, "checkpoint_ns": graphs_namespace, "checkpoint_id": execution.checkpoint_id}
    try:
        stored = await asyncio.to_thread(saver.get_tuple, {"configurable": place})
    except NotImplementedError:  # a saver that is only async
        return []
    return [value for _, name, value in (stored and stored.pending_writes) or () if name == channel]
