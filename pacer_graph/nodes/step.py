"""What a node is given, and how one coroutine serves both sync and async callers."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.constants import CONFIG_KEY_CHECKPOINTER
from langgraph.func import task
from langgraph.runtime import Runtime, get_runtime

from pacer_graph import background
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.conversation import Conversation
from pacer_graph.engine.run import Run
from pacer_graph.engine.start import start_run
from pacer_graph.errors import InputError
from pacer_graph.events import ProgressEvent
from pacer_graph.models.base import CallOptions
from pacer_graph.models.fields import hosted_in
from pacer_graph.models.team import Team
from pacer_graph.nodes.overrides import given_overrides, settings_for
from pacer_graph.settings import Settings
from pacer_graph.state import STATE_FORMAT, State, all_checked, all_verdicts, line_up_of

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, Any]]
Journal = Callable[[str, Work], Awaitable[Any]]
Update = dict[str, Any]

MODEL_CALL = "__pacer_model_call"

# A node, its task and LangGraph's stream reader each hold one.
_SLOTS_FOR_A_TASK = 3


@dataclass(frozen=True)
class Setup:
    """What create_graph was given."""

    team: Team
    settings: Settings
    own: OwnFunctions = field(default_factory=OwnFunctions)
    messages_only: bool = False
    shared_by_tasks: dict[tuple[str, str], Any] = field(default_factory=dict)
    """What the parallel tasks of one step share while they run, by the run's key and the step's checkpoint."""

    def forget(self, run_key: str) -> None:
        for key in [key for key in self.shared_by_tasks if key[0] == run_key]:
            del self.shared_by_tasks[key]


@dataclass(frozen=True)
class ModelCall:
    """What a chat model adds to one run, as `configurable[MODEL_CALL]`. No caller over HTTP can make one."""

    request: dict[str, Any]
    parse: Callable[[str], object] | None = None
    """Turns an answer into the pydantic model that the call asked for."""
    originals: dict[str, Any] = field(default_factory=dict, repr=False)
    """As in `CallOptions`."""


@dataclass(frozen=True)
class Step:
    setup: Setup
    config: RunnableConfig
    runtime: Runtime[Any]
    _journal: Journal
    callers_loop: asyncio.AbstractEventLoop | None = None

    @property
    def overrides(self) -> dict[str, Any]:
        return given_overrides(self.config, self.runtime.context)

    @property
    def model_call(self) -> ModelCall | None:
        call = self.config.get("configurable", {}).get(MODEL_CALL)
        return call if isinstance(call, ModelCall) else None

    @property
    def own(self) -> OwnFunctions:
        if (call := self.model_call) is None:
            return self.setup.own
        by_call = "output" in call.originals and "response_format" not in call.request
        return replace(self.setup.own, parse=call.parse, parses_calls=by_call)

    @property
    def emit(self) -> Callable[[ProgressEvent], None]:
        return self.runtime.stream_writer

    @property
    def checkpoint_id(self) -> str:
        """Tells this step from the same step of a fork."""
        execution = self.runtime.execution_info
        return execution.checkpoint_id if execution else ""

    async def siblings_wrote(self, channel: str) -> list[Any]:
        """What other tasks of this step saved before the run was stopped. LangGraph does not run those again."""
        given = self.config.get("configurable", {})
        saver = given.get(CONFIG_KEY_CHECKPOINTER)
        if not isinstance(saver, BaseCheckpointSaver):
            return []
        graphs_namespace = given.get("checkpoint_ns", "").rpartition("|")[0]
        place = {**given, "checkpoint_ns": graphs_namespace, "checkpoint_id": self.checkpoint_id}
        try:
            stored = await asyncio.to_thread(saver.get_tuple, {"configurable": place})
        except NotImplementedError:  # a saver that is only async
            return []
        return [value for _, name, value in (stored and stored.pending_writes) or () if name == channel]

    async def saved(self, name: str, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Run `work` as a checkpointed task. In a resumed node, its saved result comes back instead."""
        if self.model_call:
            return await work()  # a chat model's run has no checkpointer, and a task takes a millisecond or two
        if (self.config.get("max_concurrency") or _SLOTS_FOR_A_TASK) < _SLOTS_FOR_A_TASK:
            return await work()  # a task would wait for ever for a slot
        result: T = await self._journal(name, work)
        return result

    def settings(self, state: State, node: str) -> Settings:
        if state["state_format"] > STATE_FORMAT:
            raise InputError("This checkpoint comes from a newer pacer-graph: upgrade to resume it.")
        line_up = line_up_of(state)
        fixed = ("attempts", "warmup") if line_up["one_round"] or len(line_up["voters"]) > 1 else ()
        return settings_for(node, state["settings"], {k: v for k, v in self.overrides.items() if k not in fixed})

    def options(self, run_key: str) -> CallOptions:
        call = self.model_call
        return CallOptions(
            run_key=run_key,
            quiet=call is not None,
            config=self.config,
            callers_loop=self.callers_loop,
            originals=call.originals if call else {},
        )

    def run(self, state: State, settings: Settings) -> Run:
        execution, call = self.runtime.execution_info, self.model_call
        return start_run(
            self.setup.team.roles(settings),
            line_up_of(state),
            self.options(state["run_key"]),
            settings,
            Conversation(state["problem"], state["messages"], state.get("history_length", 0)),
            self.own,
            all_verdicts(state),
            all_checked(state),
            emit=self.emit,
            hosted_tools=hosted_in(call.request) if call else (),
            resumable=execution is not None and execution.thread_id is not None,
            stands_in=call is not None,
        )


def as_node(body: Callable[[Any, Step], Coroutine[Any, Any, Update]], setup: Setup) -> Runnable[Any, Update]:
    """The body runs on the background loop; these two faces only wait for it."""

    def call(state: Any, config: RunnableConfig) -> Update:
        return background.wait(body(state, Step(setup, config, get_runtime(), _sync_journal)))

    async def acall(state: Any, config: RunnableConfig) -> Update:
        loop = asyncio.get_running_loop()
        return await background.run(body(state, Step(setup, config, get_runtime(), _async_journal(loop), loop)))

    return RunnableLambda(call, afunc=acall, name=f"pacer.{body.__name__}")


def _as_task(name: str, function: Callable[[], Any]) -> Callable[[], Any]:
    function.__name__ = name
    return task(function)


def _sync_journal(name: str, work: Work) -> Awaitable[Any]:
    def wait() -> Any:
        return background.wait(work())

    return asyncio.shield(asyncio.wrap_future(_as_task(name, wait)()))


def _async_journal(callers_loop: asyncio.AbstractEventLoop) -> Journal:
    def journal(name: str, work: Work) -> Awaitable[Any]:
        async def wait() -> Any:
            return await background.run(work())

        async def start() -> Any:
            return await _as_task(name, wait)()

        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(start(), callers_loop))

    return journal
