"""`pacer solve`: running the graph on one question, resumably if there is a checkpoint file."""

import asyncio
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.types import Durability

from pacer_graph import background
from pacer_graph.engine.question import Question
from pacer_graph.errors import InputError, PacerError
from pacer_graph.events import ProgressEvent
from pacer_graph.files import create_private
from pacer_graph.graph import build_graph
from pacer_graph.invocation import GraphSpec, PacerGraph
from pacer_graph.models.base import CallOptions
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.state import State
from pacer_graph.stored.keys import thread_ids
from pacer_graph.stored.migrations import finished_state

Show = Callable[[ProgressEvent], None]


class Checkpoints(NamedTuple):
    """One file can hold many runs, so this also has what tells a command's run from the others."""

    path: Path
    given: Mapping[str, Any]
    local: Mapping[str, Any]
    """These two are as in `thread_ids`."""
    functions: Mapping[str, str]
    """The versions of the user's own, since a run that others have shaped must not be resumed."""


def solve_question(spec: GraphSpec, question: str, show: Show, checkpoints: Checkpoints | None) -> State:
    Question.of(question)  # raises before a server is asked or a file is made
    if checkpoints is None:
        return asyncio.run(_follow(build_graph(spec), {"question": question}, {}, show))
    return asyncio.run(_resume_or_start(spec, question, show, checkpoints))


async def _resume_or_start(spec: GraphSpec, question: str, show: Show, checkpoints: Checkpoints) -> State:
    threads, path = await _threads(spec, question, checkpoints), checkpoints.path
    create_private(path)
    async with AsyncSqliteSaver.from_conn_string(str(path)) as saver:
        graph = build_graph(spec, checkpointer=saver)
        try:
            config = [threads[0], *[thread for thread in threads[1:] if await saver.aget_tuple(thread)]][-1]
            stored = await graph.aget_state(config)
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: not a checkpoint file ({error}); name another.") from None
        if stored.values.get("pacer"):
            return await background.run(finished_state(stored.values))
        try:
            return await _follow(graph, None if "problem" in stored.values else {"question": question}, config, show)
        except sqlite3.DatabaseError as error:
            raise PacerError(f"{path}: could not be written ({error}); run the command again to go on.") from None


async def _threads(spec: GraphSpec, question: str, checkpoints: Checkpoints) -> Sequence[RunnableConfig]:
    roles = spec.team.roles(spec.settings)
    first = roles.voters[0]
    model = first.label or first.name or (await background.run(first.describe(CallOptions())))["model"]
    body = first.connection.body if isinstance(first, OpenAIModel) else first.fields
    if listed := {one.label: [one.name or one.address, dict(one.fields)] for one in roles.everyone if one.label}:
        body = {**body, "listed": listed}  # the models file may give a name to another model by now
    if checkpoints.functions:
        body = {**body, "own functions": checkpoints.functions}
    ids = thread_ids(question, model, body, spec.settings, checkpoints.given, checkpoints.local)
    return [{"configurable": {"thread_id": one}} for one in ids]


async def _follow(graph: PacerGraph, given: dict[str, str] | None, config: RunnableConfig, show: Show) -> State:
    state: Any = None
    # By default a step starts before its checkpoint is on disk, and a kill then loses what it has saved.
    durability: Durability | None = "sync" if graph.checkpointer else None
    async for mode, chunk in graph.astream(given, config, stream_mode=["custom", "values"], durability=durability):
        if mode == "custom":
            show(cast(ProgressEvent, chunk))
        else:
            state = chunk
    return await background.run(finished_state(state))
