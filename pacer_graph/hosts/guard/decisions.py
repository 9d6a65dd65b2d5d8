"""What the guard decided, and telling the log, a tracer and the user's `on_decision` of it."""

import asyncio
import inspect
import json
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, Literal

from langchain_core.callbacks import AsyncCallbackManager
from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from typing_extensions import TypedDict

from pacer_graph import background
from pacer_graph.errors import PacerError
from pacer_graph.method.backing import Outcome
from pacer_graph.models.callbacks import kept_off_loop, unstreamed
from pacer_graph.records import ModelUsage, RivalAnswer

Decider = Literal["vote", "person"]

_LISTENER_SECONDS = 5.0
_MOST_LISTENERS = 1024  # each that hangs holds a thread

log = logging.getLogger("pacer_graph.guard")


class Decision(TypedDict):
    """What the voters, or a person, decided about the guarded calls of one step. It may gain keys."""

    id: str
    """A person's answer has the id of the vote that it follows."""
    outcome: Outcome
    by: Decider
    calls: list[ToolCall]
    """The guarded calls that were decided on."""
    cleared: list[ToolCall]
    """The calls that the decision lets run, with any edits."""
    candidates: list[RivalAnswer]
    confidence: float | None
    failures: dict[str, str]
    """By model, why a voter could not be asked. These three are the vote's, also in a person's answer."""
    models: dict[str, ModelUsage]
    """What each model used, the draft's included. It is empty for a person, so that sums count nothing twice."""
    seconds: float
    """How long the vote took, or how long after it the person answered."""
    time: float
    """When it was made, in seconds since 1970."""
    thread_id: str | None
    shadow: bool


OnDecision = Callable[[Decision], object]

_listeners: set[asyncio.Task[None]] = set()
"""A loop holds its tasks only weakly."""


def thread_id_in(config: RunnableConfig) -> str | None:
    thread_id = config.get("configurable", {}).get("thread_id")
    return None if thread_id is None else str(thread_id)


async def announce(
    decision: Decision, on_decision: OnDecision | None, config: RunnableConfig, loop: asyncio.AbstractEventLoop | None
) -> None:
    """`config` and `loop` are the agent's. A listener that fails or hangs is logged, and nothing more."""
    log.info("%s", _line(decision))
    for model, why in decision["failures"].items() if decision["by"] == "vote" else ():
        log.warning("The voter %s failed, and cast no ballot: %s", printable(model), printable(why))
    if len(_listeners) >= _MOST_LISTENERS:
        log.warning("A decision went only to this log, because %d listeners have not returned.", len(_listeners))
        return
    listeners = {"A tracer": _trace(deepcopy(decision), config)}
    if on_decision:
        listeners["on_decision"] = _call(on_decision, deepcopy(decision), loop)
    tasks = {asyncio.create_task(_heard(name, work)): name for name, work in listeners.items()}
    for task in tasks:
        _listeners.add(task)
        task.add_done_callback(_listeners.discard)
    _, late = await asyncio.wait(tasks, timeout=_LISTENER_SECONDS)
    for task in late:
        log.warning("%s has not returned after %g seconds, so the guard goes on.", tasks[task], _LISTENER_SECONDS)


def _line(decision: Decision) -> str:
    """It has no arguments. A model writes a tool's name and a caller the thread's, so both are cut and escaped."""
    thread_id, confidence = decision["thread_id"], decision["confidence"]
    fields = {
        "outcome": decision["outcome"],
        "by": decision["by"],
        "shadow": decision["shadow"],
        "tools": sorted({call["name"][:64] for call in decision["calls"]}),
        "confidence": confidence and round(confidence, 3),
        "failed_voters": len(decision["failures"]),
        "seconds": round(decision["seconds"], 3),
        "thread_id": thread_id and thread_id[:128],
        "id": decision["id"],
    }
    return f"decision {json.dumps(fields)}"


async def _trace(decision: Decision, config: RunnableConfig) -> None:
    """A run of its own, because LangSmith's tracer ignores custom events."""
    manager = AsyncCallbackManager.configure(
        unstreamed(config.get("callbacks")),
        inheritable_tags=config.get("tags"),
        inheritable_metadata=config.get("metadata"),
        local_tags=[f"pacer:{decision['outcome']}"],
    )
    manager.handlers = list(map(kept_off_loop, manager.handlers))
    run = await manager.on_chain_start(None, {"calls": decision["calls"]}, name="pacer_decision")
    await run.on_chain_end(dict(decision))


async def _call(on_decision: OnDecision, decision: Decision, loop: asyncio.AbstractEventLoop | None) -> None:
    result = await asyncio.wrap_future(background.on_new_thread(lambda: on_decision(decision)))
    if inspect.isawaitable(result):
        await on_agents_loop(result, loop)


async def on_agents_loop(work: Awaitable[Any], loop: asyncio.AbstractEventLoop | None) -> Any:
    """The user's own clients work only there. A vote in the background may outlive that loop, and then uses ours."""

    async def awaited() -> Any:
        try:
            return await work
        except SystemExit as error:  # in a task, it would stop the whole loop
            raise RuntimeError("It called exit().") from error

    return await background.run(awaited(), loop if loop and loop.is_running() else "checks")


async def _heard(name: str, work: Coroutine[Any, Any, None]) -> None:
    with logging_faults(f"{name} failed"):
        await work


@contextmanager
def logging_faults(what: str) -> Iterator[None]:
    """For work that must not stop the agent."""
    try:
        yield
    except PacerError as error:
        log.warning("%s: %s", what, printable(str(error)))
    except (Exception, SystemExit, asyncio.CancelledError) as error:
        log.warning("%s: %s.", what, type(error).__name__, exc_info=True)


def printable(text: str) -> str:
    """With line breaks and other control characters escaped, so that no model can write a line of ours."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)
