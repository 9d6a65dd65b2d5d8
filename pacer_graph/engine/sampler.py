"""Sampling the attempts of one phase: starting them, cancelling them, and handing over their traces."""

import asyncio
import contextlib
import math
import time
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler

from pacer_graph.engine.allowance import Allowance
from pacer_graph.engine.context import fitted_attempt_limit
from pacer_graph.engine.conversation import solve_messages
from pacer_graph.engine.health import Health
from pacer_graph.engine.run import Run, off_loop
from pacer_graph.engine.traces import summary, trace_of, unstarted
from pacer_graph.errors import PacerError, ServerError
from pacer_graph.method.seeds import attempt_seed
from pacer_graph.method.stopping import is_settled, waves
from pacer_graph.method.threshold import find_threshold, passes, pruning_bar
from pacer_graph.report import Phase, Status
from pacer_graph.server.call import Call
from pacer_graph.server.guard import AttemptGuard
from pacer_graph.settings import prunes
from pacer_graph.state import Trace

_TICK_SECONDS = 0.25


@dataclass
class _Attempt:
    call: Call
    guard: AttemptGuard
    cancel_reason: str


class _OnTokens(BaseCallbackHandler):
    run_inline = True
    raise_error = True

    def __init__(self, notify: Callable[[int], None], *, keep: bool) -> None:
        self.confidences = array("d")
        """If kept, one for each token of the latest try. NaN where there was none."""
        self._notify = notify
        self._keep = keep

    def on_chat_model_start(self, *args: Any, **kwargs: Any) -> None:
        del self.confidences[:]

    def on_llm_new_token(self, token: Any, **kwargs: Any) -> None:
        if self._keep:
            self.confidences.extend(math.nan if value is None else value for value in kwargs["confidences"])
        self._notify(len(kwargs["confidences"]))


Recorder = Callable[[int, Call, "array[float]"], None]
"""Is given each whole attempt, off the event loop."""


class Sampler:
    """Nothing is sampled until the first `collect`, so a resumed run can `restore` its traces first."""

    def __init__(
        self,
        run: Run,
        phase: Phase,
        attempts: range,
        earlier: Sequence[Trace],
        threshold: float | None,
        recorder: Recorder | None = None,
    ) -> None:
        self._run = run
        self._phase = phase
        self._recorder = recorder
        self._attempts = attempts
        self._bar = threshold
        """Online, the threshold. In the warm-up, the pruning bar."""
        self._ended = {trace["attempt"]: trace for trace in earlier}
        self._ended_tokens = sum(trace["tokens"] for trace in earlier)
        self._running: dict[int, _Attempt] = {}
        self._uncollected: list[Trace] = []
        self._health = Health(run.client.endpoint, needs_logprobs=run.settings.method != "majority")
        for trace in earlier:
            self._health.saw(trace)
        self._allowance: Allowance | None = None
        self._given_up: str | None = None
        self._driver: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._collectable = asyncio.Event()
        self._next_tick = 0.0

    async def collect(self) -> list[Trace]:
        """The traces that have ended since the last call. Waits for at least one."""
        if self._driver is None:
            self._driver = asyncio.create_task(self._drive())
            self._driver.add_done_callback(lambda _: self._collectable.set())
        while not self._uncollected and not self._driver.done():
            self._collectable.clear()
            await self._collectable.wait()
        if not self._uncollected:
            if self._driver.cancelled():
                raise PacerError("Sampling was interrupted.")
            self._driver.result()
        traces, self._uncollected = self._uncollected, []
        return traces

    def restore(self, trace: Trace) -> None:
        if trace["attempt"] not in self._ended:
            if duplicate := self._running.get(trace["attempt"]):
                duplicate.call.cancel()
            self._record(trace)

    async def close(self) -> None:
        if self._driver:
            self._driver.cancel()
            await asyncio.gather(self._driver, return_exceptions=True)

    async def _drive(self) -> None:
        settings = self._run.settings
        limit = await fitted_attempt_limit(self._run)
        if settings.token_budget is not None:
            self._allowance = Allowance(settings, settings.token_budget, limit)
            self._update_allowance()
        for wave in waves(self._attempts, settings.stop_confidence):
            ballots = [trace for attempt, trace in self._ended.items() if attempt < wave.start]
            if await off_loop(is_settled, ballots, self._run.judge.same, settings.stop_confidence):
                self._skip(range(wave.start, self._attempts.stop), "cancelled", "settled")
                return
            try:
                async with asyncio.TaskGroup() as group:
                    await self._start_wave(wave, limit, group)
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from errors.exceptions[0].__cause__
            if any(attempt not in self._ended for attempt in wave):
                status: Status = "failed" if self._given_up else "cancelled"
                self._skip(range(wave.start, self._attempts.stop), status, self._given_up or "budget")
                return

    async def _start_wave(self, wave: range, limit: int, group: asyncio.TaskGroup) -> None:
        for attempt in wave:
            if attempt in self._ended:
                continue
            if not await self._take_stream():
                return
            task = group.create_task(self._sample(attempt, self._open(attempt, limit)))
            task.add_done_callback(lambda _: self._run.lane.release())

    async def _take_stream(self) -> bool:
        """Wait until another attempt may start and a stream is free. False if none ever may."""
        while True:
            if self._may_start():
                await self._run.lane.acquire()
                if self._may_start():
                    return True
                self._run.lane.release()
            if not self._running:
                return False
            self._changed.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS):
                    await self._changed.wait()

    def _may_start(self) -> bool:
        calls = self._calls()
        affordable = self._allowance is None or self._allowance.may_start(calls)
        return not self._given_up and affordable and self._health.may_start(calls)

    def _calls(self) -> list[Call]:
        return [attempt.call for attempt in self._running.values()]

    def _open(self, attempt: int, limit: int) -> _Attempt:
        settings = self._run.settings
        call = self._run.call(
            solve_messages(self._run.problem, settings),
            limit=min(limit, self._allowance.left(self._calls())) if self._allowance else limit,
            seed=attempt_seed(settings.seed, attempt),
            logprobs=settings.method != "majority",
        )
        reason = "pruned" if self._phase == "warmup" else "unstable"
        self._running[attempt] = _Attempt(call, AttemptGuard(self._bar, settings.window), reason)
        return self._running[attempt]

    async def _sample(self, number: int, attempt: _Attempt) -> None:
        call, guard = attempt.call, attempt.guard
        watcher = _OnTokens(lambda count: self._on_tokens(count, len(guard.seen) > 0), keep=bool(self._recorder))
        await call.run(self._run.config, f"attempt {number}", [guard, watcher])
        if fault := self._health.fault_after(call):
            self._give_up(fault)
        blank = unstarted(number, self._phase, call.status, attempt.cancel_reason if call.cancelled else call.reason)
        trace = await off_loop(trace_of, self._run, blank, call, guard.seen, self._bar)
        if self._recorder:
            await off_loop(self._recorder, number, call, watcher.confidences)
        del self._running[number]
        self._changed.set()
        if number not in self._ended:
            self._hand_over(trace)

    def _give_up(self, fault: ServerError) -> None:
        if self._run.resumable or not any(trace["answer"] for trace in self._ended.values()):
            raise fault
        self._given_up = str(fault)

    def _skip(self, attempts: range, status: Status, reason: str) -> None:
        for attempt in attempts:
            if attempt not in self._ended:
                self._hand_over(unstarted(attempt, self._phase, status, reason))

    def _hand_over(self, trace: Trace) -> None:
        self._record(trace)
        last = self._attempts.stop == len(self._ended)
        self._health.raise_if_no_logprobs(at_end=last)
        if last and not any(ended["tokens"] for ended in self._ended.values()):
            self._health.raise_if_nothing_worked()
        self._uncollected.append(trace)
        self._collectable.set()

    def _record(self, trace: Trace) -> None:
        self._ended[trace["attempt"]] = trace
        self._ended_tokens += trace["tokens"]
        self._health.saw(trace)
        if trace["answer"] is not None:
            self._prune()
        if trace["tokens"]:
            self._update_allowance()
        self._run.emit({"type": "pacer.trace_ended", **summary(trace)})

    def _prune(self) -> None:
        settings = self._run.settings
        if self._phase != "warmup" or not prunes(settings):
            return
        self._bar = pruning_bar(self._ended.values(), len(self._attempts), settings.keep_percent)
        for attempt in self._running.values():
            attempt.guard.threshold = self._bar
            if attempt.call.streaming and attempt.guard.seen.is_below(self._bar):
                attempt.call.cancel()

    def _update_allowance(self) -> None:
        if self._allowance:
            ended, bar = list(self._ended.values()), self._bar
            if self._phase == "warmup":
                bar = find_threshold(ended, len(self._attempts), self._run.settings.keep_percent)
            self._allowance.update(ended, sum(passes(trace, bar) for trace in ended))

    def _on_tokens(self, count: int, scored: bool) -> None:
        if not self._health.accepted:
            self._changed.set()
        self._health.saw_tokens(scored=scored)
        if self._allowance:
            overdrawn = self._allowance.overdrawn(self._calls(), count)
            for attempt in self._running.values() if overdrawn else ():
                if attempt.call in overdrawn:
                    attempt.cancel_reason = "budget"
                    attempt.call.cancel()
        if time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + _TICK_SECONDS
            tokens = self._ended_tokens + sum(call.tokens for call in self._calls())
            self._run.emit({"type": "pacer.tokens", "running": len(self._running), "tokens": tokens})
