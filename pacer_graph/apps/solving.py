"""Running the graph on one question, resumably if there is a checkpoint file."""

import asyncio
import hashlib
import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.types import Durability

from pacer_graph import background
from pacer_graph.answers.kinds import KINDS
from pacer_graph.engine.conversation import Conversation, problem_from
from pacer_graph.engine.old_reports import upgraded
from pacer_graph.engine.outcome import conclude
from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.start import start_run
from pacer_graph.errors import InputError, PacerError
from pacer_graph.events import ProgressEvent
from pacer_graph.files import create_private
from pacer_graph.graph import PacerGraph, wire
from pacer_graph.models.base import CallOptions, NoModel, Roles
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.nodes.step import Setup
from pacer_graph.records import Report, TraceReport
from pacer_graph.settings import Settings
from pacer_graph.state import State, all_traces, all_verdicts, line_up_of

Show = Callable[[ProgressEvent], None]


def solve_question(
    setup: Setup,
    question: str,
    show: Show,
    checkpoint: Path | None,
    formerly: Sequence[Settings] = (),
    functions: Mapping[str, str] = {},
) -> State:
    """`formerly` is what the same command meant to earlier releases, whose run is resumed if the file has one.

    `functions` are the versions of the user's own, since a run that others have shaped must not be resumed.
    """
    problem_from(question)
    if checkpoint is None:
        return asyncio.run(_follow(wire(setup), {"question": question}, {}, show))
    return asyncio.run(_resume_or_start(setup, question, show, checkpoint, formerly, functions))


async def _resume_or_start(
    setup: Setup,
    question: str,
    show: Show,
    checkpoint: Path,
    formerly: Sequence[Settings],
    functions: Mapping[str, str],
) -> State:
    roles = setup.team.roles(setup.settings)
    first = roles.voters[0]
    model = first.label or first.name or (await background.run(first.describe(CallOptions())))["model"]
    body = first.connection.body if isinstance(first, OpenAIModel) else first.fields
    if listed := {one.label: [one.name or one.address, dict(one.fields)] for one in roles.everyone if one.label}:
        body = {**body, "listed": listed}  # the models file may give a name to another model by now
    if functions:
        body = {**body, "own functions": functions}
    create_private(checkpoint)
    async with AsyncSqliteSaver.from_conn_string(str(checkpoint)) as saver:
        graph = wire(setup, saver)
        try:
            config = _thread(question, model, setup.settings, body)
            for earlier in formerly:
                if await saver.aget_tuple(former := _thread(question, model, earlier, body)):
                    config = former
            stored = await graph.aget_state(config)
        except sqlite3.DatabaseError as error:
            raise InputError(f"{checkpoint}: not a checkpoint file ({error}); name another.") from None
        if stored.values.get("pacer"):
            return await _finished(stored.values)
        try:
            return await _follow(graph, None if "problem" in stored.values else {"question": question}, config, show)
        except sqlite3.DatabaseError as error:
            raise PacerError(f"{checkpoint}: could not be written ({error}); run the command again to go on.") from None


async def _finished(values: dict[str, Any]) -> State:
    if "confidence" not in values["pacer"]:
        kind = KINDS[values["settings"]["answer_format"]]()
        values["pacer"] = await background.run(upgraded(values["pacer"], kind))
    state = cast(State, values)
    if "candidates" not in state["pacer"]:
        state["pacer"] = await background.run(_completed(state))
    return state


async def _completed(state: State) -> Report:
    """The stored report, with the keys that its release did not have."""
    settings, asked = Settings(**state["settings"]), Conversation(state["problem"])
    run = start_run(Roles([NoModel()]), line_up_of(state), CallOptions(), settings, asked, verdicts=all_verdicts(state))
    pool = await gather_pool(run, all_traces(state), state["threshold"])
    fresh, stored = (
        (await conclude(run, pool, state["packet"], state["review_plan"], state["reviews"])).report,
        state["pacer"],
    )
    traces: list[TraceReport] = [{**new, **old} for new, old in zip(fresh["traces"], stored["traces"], strict=True)]
    return {**fresh, **stored, "traces": traces}


def _thread(question: str, model: str, settings: Settings, body: Mapping[str, Any]) -> RunnableConfig:
    """One file can hold many runs. Defaults are left out, so that a new setting keeps old runs in reach."""
    identity: list[object] = [
        question,
        model,
        settings.model_dump(exclude_defaults=True, exclude={"concurrency", "wait_for_server"}),
        body,
    ]
    if (settings.voters or settings.escalate_to) and "attempts" in settings.model_fields_set:
        identity.append("attempts are named")  # without that, the same values make one round
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return {"configurable": {"thread_id": digest[:32]}}


async def _follow(graph: PacerGraph, given: dict[str, str] | None, config: RunnableConfig, show: Show) -> State:
    state: object = None
    # By default a step starts before its checkpoint is on disk, and a kill then loses what it has saved.
    durability: Durability | None = "sync" if graph.checkpointer else None
    async for mode, chunk in graph.astream(given, config, stream_mode=["custom", "values"], durability=durability):
        if mode == "custom":
            show(cast(ProgressEvent, chunk))
        else:
            state = chunk
    return cast(State, state)
