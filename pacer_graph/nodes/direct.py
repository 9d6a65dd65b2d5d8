"""The graph's nodes, called one after another without LangGraph, for a chat model's call that nothing traces.

Such a call keeps no checkpoints and streams nothing, and LangGraph's bookkeeping would be a third of its CPU time.
"""

import asyncio
from collections.abc import Sequence
from typing import Any, cast

from langchain_core.messages import BaseMessage, message_chunk_to_message
from langchain_core.runnables import RunnableConfig
from langgraph.runtime import Runtime
from langgraph.types import Overwrite

from pacer_graph.background import together
from pacer_graph.nodes.assemble_packet import assemble_packet
from pacer_graph.nodes.escalate import escalate
from pacer_graph.nodes.prepare import prepare
from pacer_graph.nodes.review import review_of
from pacer_graph.nodes.sampling import online_sampling, warmup
from pacer_graph.nodes.select_top_n import select_top_n
from pacer_graph.nodes.step import Setup, Step, Update
from pacer_graph.nodes.vote import vote
from pacer_graph.state import State


async def run_directly(
    setup: Setup, messages: Sequence[BaseMessage], config: RunnableConfig, loop: asyncio.AbstractEventLoop | None
) -> dict[str, Any]:
    """`config` must hold a `ModelCall`. `loop` is the caller's, if it has one."""
    step = Step(setup, config, Runtime(), lambda name, work: work(), loop)
    values: dict[str, Any] = {"messages": list(map(message_chunk_to_message, messages))}
    state = cast(State, values)

    def apply(update: Update) -> None:
        for key, value in update.items():
            if isinstance(value, Overwrite):
                values[key] = value.value
            else:
                values[key] = [*values[key], *value] if key in ("messages", "reviews") else value

    for node in (prepare, warmup, online_sampling, select_top_n):
        apply(await node(state, step))
    apply(await (escalate if state["escalating"] else assemble_packet)(state, step))
    reviewed = state["review_plan"]["attempts"] if state["review_plan"] else ()
    for update in await together(review_of(state, step, attempt) for attempt in reviewed):
        apply(update)
    apply(await vote(state, step))
    return values
