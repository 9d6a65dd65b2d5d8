"""How LangGraph runs the nodes. A call of the graph has one `Run`, which a resume or a fork restores from the state."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine, Generator, Iterator, Mapping
from contextlib import aclosing, closing
from dataclasses import dataclass, field
from typing import Any, cast

from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langgraph.func import task
from langgraph.graph import StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.runtime import get_runtime
from pydantic import BaseModel

from pacer_graph import background
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.engine.excerpts import check_tokenizer
from pacer_graph.engine.question import Question
from pacer_graph.engine.reviews import ReviewRound
from pacer_graph.engine.run import Caller, Run, Work
from pacer_graph.engine.run_settings import as_overrides, resumed_settings
from pacer_graph.errors import InputError
from pacer_graph.forks import Fork
from pacer_graph.form import overrides_in
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.tally import gather_pool
from pacer_graph.models.team import Team
from pacer_graph.private_api import channel_values, filtered_parent_stream, finished_writes, is_in_a_node
from pacer_graph.settings import Settings
from pacer_graph.state import Output, State, Update, all_checked, all_traces, all_verdicts
from pacer_graph.stored.migrations import StoredState, migrated, migrated_ending
from pacer_graph.updates import SHOWN, as_shown

Node = Callable[[Any, Run], Coroutine[Any, Any, Update]]

_INVOCATION = "__pacer_invocation"
# A node, its task and LangGraph's stream reader each hold one.
_SLOTS_FOR_A_TASK = 3


@dataclass(frozen=True)
class GraphSpec:
    """What a graph was built with."""

    team: Team
    settings: Settings
    own: OwnFunctions = field(default_factory=OwnFunctions)
    output: type[BaseModel] | None = None


class Invocation:
    """One call of the graph. A host gives it its `question`, and an evaluation a `run` whose attempts it has."""

    def __init__(self, spec: GraphSpec | None, question: Question | None = None, run: Run | None = None) -> None:
        self._spec, self.question, self.run = spec, question, run
        self.overrides: Mapping[str, Any] = {}
        self._is_resumed = run is None
        self._one_restore = asyncio.Lock()
        self._config: RunnableConfig | None = None

    @property
    def spec(self) -> GraphSpec:
        assert self._spec
        return self._spec

    def enter(self, config: RunnableConfig, loop: asyncio.AbstractEventLoop | None) -> None:
        """The first node tells what is the same for all."""
        if self._config is None:
            self._config, self._loop, self._runtime = config, loop, get_runtime()
            given = overrides_in(self._runtime.context, self._spec.settings) if self._spec else {}
            self.overrides = {**given, **as_overrides(config.get("configurable", {}).get("pacer"))}

    def caller(self, run_key: str) -> Caller:
        assert self._config
        execution = self._runtime.execution_info
        if execution is None or execution.thread_id is None:
            return Caller(run_key, self._runtime.stream_writer, self._loop)
        has_slots = (self._config.get("max_concurrency") or _SLOTS_FOR_A_TASK) >= _SLOTS_FOR_A_TASK
        saved = {"saved": self._as_task} if has_slots else {}  # without, a task would wait for ever
        return Caller(run_key, self._runtime.stream_writer, self._loop, "raise", **saved)  # type: ignore[arg-type]

    def begin(self, run: Run) -> None:
        self.run, self._is_resumed = run, False

    async def call(self, name: str, node: Node, given: Any, config: RunnableConfig) -> Update:
        if name == "review":
            # Sending each review the state would store the packet and the conversation again for each.
            given = {**channel_values(config, StoredState.__annotations__), **given}
        state = cast(State, migrated(given))
        async with self._one_restore:
            run = await self._run_at(name, state, config)
        update = await node(state, run)
        return update if name == "review" or not self._spec else {**update, **_news(run, state)}

    async def _run_at(self, name: str, state: State, config: RunnableConfig) -> Run:
        if self.run and not self._spec:
            return self.run
        settings = await self._settings_at(name, state)
        if self.run is None:
            self.run = await self._restored(name, state, settings, config)
        elif settings != self.run.settings:
            self.run.amend(settings, self.run.line_up, self.spec.team.roles(settings))
        return self.run

    async def _settings_at(self, name: str, state: State) -> Settings:
        settings, line_up = self.run.settings if self.run else Settings(**state["settings"]), state["line_up"]
        if name == "online_sampling" and Recipe.of(settings, line_up).samples_at_once:
            name = "select_top_n"  # a race has done all its sampling
        if self._is_resumed and self.overrides:
            step = "review" if name == "escalate" else name
            now: State = {**state, "settings": settings.model_dump()}  # a review does not write them back
            settings, late = resumed_settings(step, now, self.overrides, self.spec.settings)
            if late and self.run is None:
                raise InputError(
                    f"{late[0]} can no longer change at {name}: leave it out, or fork from an earlier step."
                )
        if name not in ("warmup", "online_sampling"):
            return settings

        async def chosen() -> dict[str, Any]:
            return settings.model_dump()

        # They are saved first, so that a phase which is resumed goes on as it began.
        return Settings(**await self.caller(state["run_key"]).saved("settings", chosen))

    async def _restored(self, name: str, state: State, settings: Settings, config: RunnableConfig) -> Run:
        if name == "review":  # LangGraph does not run those again that had ended
            written = await finished_writes(config, "reviews")
            state = {**state, "reviews": [migrated_ending(review) for reviews in written for review in reviews]}
        await check_tokenizer(settings.tokenizer)
        spec, caller = self.spec, self.caller(state["run_key"])
        question = Question(state["problem"], state["messages"], state["history_length"], output=spec.output)
        roles, known = spec.team.roles(settings), (all_verdicts(state), all_checked(state))
        run = Run.of(question, roles, state["line_up"], settings, spec.own, caller, *known)
        if name == "review":
            pool = await run.count(gather_pool, run.recipe, run.kind, all_traces(state), state["threshold"])
            run.review_round = ReviewRound(state["review_plan"], pool)
            await run.review_round.take(run, state["reviews"])
        return run

    async def _as_task(self, name: str, work: Work) -> Any:
        """A task starts where the graph's caller runs it, and waits there for the work on the background loop."""

        named: Any = task(name=name)

        def wait() -> Any:
            return background.wait(work())

        async def await_() -> Any:
            return await background.run(work())

        async def start() -> Any:
            return await named(await_)()

        done: Awaitable[Any]
        if self._loop is None:
            done = asyncio.shield(asyncio.wrap_future(named(wait)()))
        else:
            done = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(start(), self._loop))
        result = await done
        return list(map(migrated_ending, result)) if isinstance(result, list) else result


def _news(run: Run, state: State) -> Update:
    """What the run has learned beside the node's own update, and would need after a resume."""
    known = {"settings": run.settings.model_dump(), "line_up": run.line_up}
    news = {key: value for key, value in known.items() if value != state.get(key)}
    return {**news, "verdicts": [*state["verdicts"], *fresh]} if (fresh := run.judge.take_fresh()) else news


def as_node(name: str, node: Callable[[Any, Any], Coroutine[Any, Any, Update]]) -> Runnable[Any, Update]:
    """`prepare` is given the `Invocation`, and every other node the `Run`. All run on the background loop."""

    def work(state: Any, config: RunnableConfig, loop: asyncio.AbstractEventLoop | None) -> Coroutine[Any, Any, Update]:
        invocation: Invocation = config["configurable"][_INVOCATION]
        invocation.enter(config, loop)
        return node(state, invocation) if name == "prepare" else invocation.call(name, node, state, config)

    def call(state: Any, config: RunnableConfig) -> Update:
        return background.wait(work(state, config, None))

    async def acall(state: Any, config: RunnableConfig) -> Update:
        return await background.run(work(state, config, asyncio.get_running_loop()))

    return RunnableLambda(call, afunc=acall, name=f"pacer.{name}")


class PacerGraph(CompiledStateGraph[StoredState, Any, Any, Output]):
    """A compiled graph that gives each call an `Invocation`, unless its `context` is one, and streams `as_shown`."""

    def __init__(self, *, spec: GraphSpec | None, **compiled: Any) -> None:
        super().__init__(**compiled)
        self.spec = spec

    def stream(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> Iterator[Any]:
        options, reshaped = self._streaming(config or {}, options)
        if fork := Fork.asked_for(options["config"]):
            options["config"]["configurable"] |= fork.copy(input)
        with closing(cast(Generator[Any, None, None], super().stream(input, **options))) as parts:
            for part in parts:
                yield from reshaped(part)

    async def astream(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> AsyncIterator[Any]:
        options, reshaped = self._streaming(config or {}, options)
        if fork := Fork.asked_for(options["config"]):
            options["config"]["configurable"] |= await fork.acopy(input)
        async with aclosing(cast(AsyncGenerator[Any, None], super().astream(input, **options))) as parts:
            async for part in parts:
                for shown in reshaped(part):
                    yield shown

    def _streaming(
        self, config: RunnableConfig, options: dict[str, Any]
    ) -> tuple[dict[str, Any], Callable[[Any], Iterator[Any]]]:
        """The options for LangGraph, and what to make of each part that it then streams.

        It shows an update only as far as that is output, and a wider output would overwrite a parent's keys. So it is
        asked for more than the output, and `values` is narrowed again.
        """
        invocation = options.pop("context") if isinstance(options.get("context"), Invocation) else Invocation(self.spec)
        keys, modes = options.get("output_keys"), options.get("stream_mode")
        modes = modes or ("values" if is_in_a_node(config) else self.stream_mode)
        if keys == self.output_channels:
            steps = (key for shown in SHOWN.values() for key in shown if key in self.channels)
            options["output_keys"] = list(dict.fromkeys([*keys, *steps]))

        def shown(mode: str, chunk: Any) -> Any:
            return chunk if isinstance(keys, str) else as_shown(mode, chunk, keys)

        def reshaped(part: Any) -> Iterator[Any]:
            *namespace, mode, chunk = (part["type"], part["data"]) if isinstance(part, dict) else part
            if (chunk := shown(mode, chunk)) is None:
                return
            if isinstance(part, dict):
                yield {**part, "data": chunk}
            elif isinstance(modes, list):
                yield (*namespace, mode, chunk)
            else:
                yield (*namespace, chunk) if namespace else chunk

        ours = {_INVOCATION: invocation, **filtered_parent_stream(config, shown)}
        config = {**config, "configurable": {**config.get("configurable", {}), **ours}}
        return {**options, "config": config, "stream_mode": [modes] if isinstance(modes, str) else [*modes]}, reshaped


class PacerBuilder(StateGraph[StoredState, Any, Any, Output]):
    spec: GraphSpec | None = None

    def compile(self, *arguments: Any, **options: Any) -> PacerGraph:
        compiled = vars(super().compile(*arguments, **options))
        return PacerGraph(
            spec=self.spec, **{name: value for name, value in compiled.items() if name != "__orig_class__"}
        )
