"""The live driver of a `Schedule`: it opens and closes the streams that the schedule asks for."""

import asyncio
import contextlib
import contextvars
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

from pacer_graph.answers.kind import Answer, Groups
from pacer_graph.background import now
from pacer_graph.engine.budget import TokenBudget
from pacer_graph.engine.excerpts import ending_of
from pacer_graph.engine.run import Participant, Run
from pacer_graph.engine.stability_guard import StabilityGuard
from pacer_graph.engine.traces import checked, make_trace, with_text
from pacer_graph.engine.voters import Dispatcher, Health, after, too_late
from pacer_graph.engine.warnings import about_window
from pacer_graph.errors import PacerError
from pacer_graph.method.schedule import Schedule
from pacer_graph.method.screening import Window, find_threshold, passes, profile
from pacer_graph.method.tally import prose_of
from pacer_graph.models.base import Generation
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.records import CACHED, Completion, Phase, Status, Trace, summary, was_started, without_text

_TICK_SECONDS = 0.25
_MOST_UNGROUPED = 8
_SECONDS_BETWEEN_COUNTS = 0.25
_COPIES_TO_GIVE_UP = 3

Recorder = Callable[[int, Completion], None]
"""Is given each attempt's whole completion, on a worker thread."""


class _Attempt:
    """Shows a generation's tokens to a `StabilityGuard`, which cancels it at the first full window below the bar."""

    generation: Generation
    """Set by whoever starts it, with `on_tokens` as its listener."""

    def __init__(self, reason_below_bar: str, notify: Callable[[int, bool], None]) -> None:
        """`notify` is told the size of each batch of tokens, and whether any of them had a confidence."""
        self._guard: StabilityGuard | None = None
        self._cancel_reason = reason_below_bar
        self._cancel_status: Status = "cancelled"
        self._notify = notify

    @property
    def window(self) -> Window | None:
        """None until the run knows the size of its window."""
        return self._guard.window_of(self.generation.try_id) if self._guard else None

    def hold_to(self, bar: float | None, window_size: int | None) -> None:
        if self._guard is None and window_size is not None:
            self._guard = StabilityGuard(None, window_size)
            self._show_guard("", [None if math.isnan(value) else value for value in self.generation.confidences])
        if self._guard:
            self._guard.threshold = bar
            if self.generation.holds_stream and not (self.generation.has_ended or self.generation.has_failed):
                self._show_guard("", [])

    def cancel(self, reason: str, status: Status = "cancelled") -> None:
        if not self.generation.cancelled:
            self._cancel_reason, self._cancel_status = reason, status
            self.generation.cancel()

    async def completion(self) -> Completion:
        completion = await self.generation.completion()
        return (
            completion
            if completion.status != "cancelled"
            else replace(completion, status=self._cancel_status, reason=self._cancel_reason)
        )

    def on_tokens(self, text: str, confidences: list[float | None]) -> None:
        self._show_guard(text, confidences)
        self._notify(len(confidences), confidences.count(None) < len(confidences))

    def _show_guard(self, text: str, confidences: list[float | None]) -> None:
        if self._guard:
            generation = self.generation
            self._guard.on_llm_new_token(
                text, run_id=generation.try_id, confidences=confidences, cancel=generation.cancel
            )


class Sampler:
    """Samples `attempts`. Nothing is sent before the first `collect`, so a resumed run can `restore` traces first."""

    def __init__(self, run: Run, attempts: Sequence[int], recorder: Recorder | None = None) -> None:
        self.attempts = attempts
        self._voters = Dispatcher(run, both_measures=recorder is not None)
        self.schedule = Schedule(run.recipe, prose_of(run.kind), self._tokens_of, self._voters.most_together)
        self._run = run
        self._recorder = recorder
        self._answers: dict[int, str] = {}
        self._groups: Groups = {}
        self._context = contextvars.copy_context()  # the node's, and not that of a task which saves traces
        self._events = _Events(run, self.schedule, attempts)
        self._repeats = _CachedReplies()
        self._budget: TokenBudget | None = None
        self._missing = set(attempts)
        self._running: dict[int, _Attempt] = {}
        self._ungrouped: list[Trace] = []
        self._uncollected: list[Trace] = []
        self._ended_tokens = 0
        self._stopped_by: str | None = None
        self._driver: asyncio.Task[None] | None = None
        self._one_ending_at_a_time = asyncio.Lock()
        self._readers = asyncio.Semaphore(4)
        self._changed = asyncio.Event()
        self._collectable = asyncio.Event()

    def _tokens_of(self, number: int) -> int:
        return self._running[number].generation.tokens

    async def __aenter__(self) -> Self:
        if self.attempts:
            self._events.began(self.schedule.phase(self.attempts[0]))
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._driver:
            self._driver.cancel()
            await asyncio.gather(self._driver, return_exceptions=True)

    async def take_over(self, earlier: Sequence[Trace], threshold: float | None) -> None:
        """Go on from an earlier node's traces."""
        self.schedule.take_over(earlier, threshold, await self._groups_with(earlier))
        self._events.skip_threshold()
        for trace in earlier:
            self._account_for(trace)

    async def all_traces(self) -> list[Trace]:
        """Sample to the end. The traces are saved as they end, so a resumed run samples only the rest."""
        async with self:
            saved: set[int] = set()
            while len(saved) < len(self.attempts):
                for trace in await self._run.caller.saved("traces_ended", self.collect):
                    saved.add(trace["attempt"])
                    await self.restore(trace)
        return [self.schedule.ended[attempt] for attempt in self.attempts]

    async def collect(self) -> list[Trace]:
        """The traces that have ended since the last call. Waits for at least one."""
        if self._driver is None:
            self._driver = asyncio.create_task(self._drive(), context=self._context)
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

    async def restore(self, trace: Trace) -> None:
        """Take in a trace that was saved before. One that this sampler has just handed over changes nothing."""
        if trace["attempt"] in self._missing:
            if duplicate := self._running.get(trace["attempt"]):
                duplicate.cancel("settled")
            async with self._one_ending_at_a_time:
                await self._end([trace], saved=True)

    def settle(self) -> None:
        """The caller needs no more attempts. Those that this cancels still have to be collected."""
        self._stop("settled", "settled", "cancelled")

    def _stop(self, cause: str, reason: str, status: Status) -> None:
        self._stopped_by = self._stopped_by or cause
        for attempt in self._running.values():
            if not attempt.generation.has_ended:
                attempt.cancel(reason, status)
        self._changed.set()

    async def _drive(self) -> None:
        seconds = self._run.settings.deadline
        # A late attempt has failed, and so counts against the confidence: the longest replies may be the right ones.
        with after(seconds, lambda: self._stop("deadline", too_late(seconds), "failed")):
            await self._sample_all()

    async def _sample_all(self) -> None:
        run = self._run
        await self._voters.fit_limits(self.schedule)
        if run.budget is not None:
            self._budget = TokenBudget(run.settings, run.budget, self._voters.longest_limit)
            self._update_budget()
        try:
            async with asyncio.TaskGroup() as group:
                while numbers := await self._next_attempts():
                    for number, attempt in zip(numbers, self._open(numbers), strict=True):
                        group.create_task(self._sample(number, attempt))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from errors.exceptions[0].__cause__
        if self.schedule.settled:
            self._leave_out("cancelled", "settled")
        elif self._stopped_by:
            self._leave_out("cancelled", self._stopped_by)
        elif self._repeats.are_all_there_is:
            self._leave_out("cancelled", CACHED)
        else:
            given_up = self._voters.given_up
            self._leave_out("failed" if given_up else "cancelled", given_up or "budget")

    async def _next_attempts(self) -> Sequence[int]:
        """Wait until a request may start, and give the numbers of its attempts. Empty if no more ever may."""
        while not (numbers := self._startable()):
            self._changed.clear()
            if self._ungrouped and len(self._ungrouped) == len(self._running):  # what they waited for is not coming
                await self._take_in_endings()
                continue
            if not self._running:
                break
            watches = self.schedule.patience or self._voters.may_open_up_in_time
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS if watches else None):
                    await self._changed.wait()
        return numbers

    def _startable(self) -> Sequence[int]:
        numbers = [number for number in self.schedule.due() if number in self._missing]
        if not numbers or self._stopped_by or self._voters.given_up or self._repeats.are_all_there_is:
            return ()
        voter = self._run.voter_of(numbers[0])
        affordable = self._budget is None or self._budget.may_start(self._calls())
        health = self._voters.health_of(numbers[0])
        return numbers if health.fault or (affordable and health.may_start(self._calls(voter))) else ()

    def _calls(self, voter: Participant | None = None) -> list[Generation]:
        running = self._running.items()
        return [one.generation for n, one in running if voter is None or self._run.voter_of(n).name == voter.name]

    def _open(self, numbers: Sequence[int]) -> list[_Attempt]:
        schedule, notify = self.schedule, partial(self._on_tokens, self._voters.health_of(numbers[0]))
        attempts = [_Attempt(schedule.reason_below_bar(number), notify) for number in numbers]
        left = self._budget.left(self._calls()) if self._budget else None
        generations = self._voters.start(numbers, [attempt.on_tokens for attempt in attempts], schedule.window, left)
        for number, attempt, generation in zip(numbers, attempts, generations, strict=True):
            attempt.generation = generation
            attempt.hold_to(schedule.bar(number), schedule.window)
            self._events.began(schedule.phase(number))
            schedule.start(number)
            self._running[number] = attempt
        return attempts

    async def _sample(self, number: int, attempt: _Attempt) -> None:
        completion, voter = await attempt.completion(), self._run.voter_of(number)
        if fault := self._voters.health_of(number).fault_after(completion):
            self._voters.give_up(voter, fault, self.schedule)
        async with self._readers:
            trace, answer = await asyncio.to_thread(self._trace_of, number, completion, attempt.window)
        maker = completion.message.get("response_metadata", {}).get(ASKED_MODEL)
        trace["model"] = next(
            (one for one in (voter, *self._run.voters) if maker and one.model.name == maker), voter
        ).name
        if trace["model"] != voter.name:  # it fell back to another voter, which must not second itself
            trace["stands_alone"] = True
        trace = trace if self.schedule.settled else await checked(self._run, trace, answer)
        self._ungrouped.append(trace)
        if self._is_worth_grouping():
            await self._take_in_endings()
        self._changed.set()

    def _trace_of(self, number: int, completion: Completion, window: Window | None) -> tuple[Trace, Answer | None]:
        if self._recorder:
            self._recorder(number, completion)
        # A cancelled trace is scored up to the token that decided it, however many came in the same event.
        recipe = self._run.recipe
        sizes, upto = ([window.size], window.count) if window else (recipe.windows, None)
        profiles = {size: profile(completion.confidences, size, upto).under(recipe.trace_score) for size in sizes}
        trace, answer = make_trace(self._run, number, self.schedule.phase(number), completion, profiles)
        if ending := ending_of(completion, upto if completion.reason in ("unstable", "pruned") else None):
            trace["ending"] = ending
        bar = None if recipe.stop.plain_when_clear else self.schedule.bar(number)
        return with_text(self._run, trace, completion) if passes(trace, bar) else trace, answer

    def _is_worth_grouping(self) -> bool:
        """Grouping prose takes a request, so its replies wait for each other until they could settle the question."""
        waiting = self._ungrouped
        # A run that can be resumed saves each ending at once.
        may_wait = self._has_prose(waiting) and not (
            self._run.caller.on_server_lost == "raise" or self.schedule.settled
        )
        return not may_wait or len(waiting) >= _MOST_UNGROUPED or self.schedule.could_settle(waiting)

    async def _take_in_endings(self) -> None:
        async with self._one_ending_at_a_time:
            traces, self._ungrouped = self._ungrouped, []
            await self._end(traces, saved=False)

    async def _end(self, traces: Sequence[Trace], *, saved: bool) -> None:
        if len(traces) > 1 and not self.schedule.settled and self._has_prose(traces):
            await self._grouped(self._answers | self._ballots_in(traces))  # one request then judges them all
        for trace in traces:
            if not (saved or self._recorder):
                trace = self._repeats.counted_once(trace)
            is_news = trace["attempt"] in self._missing and not self.schedule.settled
            groups = await self._groups_with([trace] if is_news else [])
            if verdicts := self._run.judge.take_fresh():
                trace = {**trace, "verdicts": [*trace.get("verdicts", ()), *verdicts]}
            if not saved:
                del self._running[trace["attempt"]]
            self._changed.set()
            if trace["attempt"] in self._missing:
                self._publish([self.schedule.end(trace, groups)], saved=saved)
                self._apply_schedule()
                if self.schedule.settled and not saved:
                    self._leave_out("cancelled", "settled")

    async def _groups_with(self, traces: Sequence[Trace]) -> Groups:
        """The groups that the stopping rule counts, once these traces are among them."""
        self._run.judge.remember(verdict for trace in traces for verdict in trace.get("verdicts", ()))
        if fresh := self._ballots_in(traces):
            self._answers |= fresh
            self._groups = await self._grouped(self._answers)
        return self._groups

    async def _grouped(self, ballots: dict[int, str]) -> Groups:
        answers = [answer for _, answer in sorted(ballots.items())]  # so that timing cannot change the groups
        return await self._run.count(lambda: self._run.kind.grouping(answers).groups_for_stopping(answers))

    def _ballots_in(self, traces: Sequence[Trace]) -> dict[int, str]:
        counted = traces if self._run.recipe.stop.counts_ballots else ()
        return {trace["attempt"]: trace["answer"] for trace in counted if trace["answer"] is not None}

    def _has_prose(self, traces: Sequence[Trace]) -> bool:
        return any(map(prose_of(self._run.kind), self._ballots_in(traces).values()))

    def _leave_out(self, status: Status, reason: str) -> None:
        self._publish(self.schedule.leave_out(self.attempts, status, reason), saved=False)

    def _apply_schedule(self) -> None:
        for number, attempt in self._running.items():
            if self.schedule.settled:
                attempt.cancel("settled")
            else:
                attempt.hold_to(self.schedule.bar(number), self.schedule.window)

    def _publish(self, traces: Sequence[Trace], *, saved: bool) -> None:
        for trace in traces:
            self._missing.discard(trace["attempt"])
            self._account_for(trace)
            self._events.ended(trace)
        if traces and not saved:
            self._voters.raise_if_in_vain(self.schedule, at_end=not self._missing, generated=self._ended_tokens > 0)
            self._uncollected += traces
            self._collectable.set()
        self._events.tell_threshold()

    def _account_for(self, trace: Trace) -> None:
        self._ended_tokens += trace["tokens"]
        self._voters.saw(trace)
        self._repeats.saw(trace)
        if trace["tokens"]:
            self._update_budget()

    def _update_budget(self) -> None:
        if self._budget:
            ended, bar, recipe = list(self.schedule.ended.values()), self.schedule.threshold, self._run.recipe
            if not self.schedule.warmed_up and recipe.keep_percent:
                bar = find_threshold(ended, recipe.warmup, recipe.keep_percent)
            self._budget.update(ended, sum(passes(trace, bar) for trace in ended))

    def _on_tokens(self, health: Health, count: int, scored: bool) -> None:
        if not health.accepted:
            self._changed.set()
        health.saw_tokens(scored=scored)
        if self._budget:
            overdrawn = self._budget.overdrawn(self._calls(), count)
            for attempt in self._running.values() if overdrawn else ():
                if attempt.generation in overdrawn:
                    attempt.cancel("budget")
        self._events.count(self._ended_tokens, self._calls)


class _CachedReplies:
    """Replies with the same response id and the same text came from a cache, and are one reply."""

    def __init__(self) -> None:
        self._seen: set[object] = set()
        self._copies = 0

    @property
    def are_all_there_is(self) -> bool:
        """Whether more attempts would only bring more copies."""
        return self._copies >= _COPIES_TO_GIVE_UP * max(1, len(self._seen))

    def counted_once(self, trace: Trace) -> Trace:
        if trace["status"] != "finished" or _identity(trace) not in self._seen:
            return trace
        return {**without_text(trace), "status": "cancelled", "reason": CACHED, "answer": None}

    def saw(self, trace: Trace) -> None:
        self._copies += trace["reason"] == CACHED
        if trace["status"] == "finished":
            self._seen.add(_identity(trace))


def _identity(trace: Trace) -> object:
    return trace.get("model"), trace.get("response_id", trace["attempt"]), trace["digest"]


class _Events:
    """Tells the caller how sampling is going."""

    def __init__(self, run: Run, schedule: Schedule, attempts: Sequence[int]) -> None:
        self._run, self._schedule, self._attempts = run, schedule, attempts
        self._phases: set[Phase] = set()
        self._threshold: list[float | None] = []
        """Empty until one has been told, because None is a threshold too."""
        self._next_count = 0.0

    def began(self, phase: Phase) -> None:
        if phase not in self._phases:
            self._phases.add(phase)
            total = sum(self._schedule.phase(number) == phase for number in self._attempts)
            self._run.emit({"type": "pacer.phase", "phase": phase, "total": total})

    def ended(self, trace: Trace) -> None:
        if was_started(trace):
            self.began(trace["phase"])
        self._run.emit({"type": "pacer.trace_ended", **summary(trace)})

    def count(self, ended_tokens: int, running: Callable[[], Sequence[Generation]]) -> None:
        if now() >= self._next_count:
            self._next_count, calls = now() + _SECONDS_BETWEEN_COUNTS, running()
            tokens, streaming = sum(call.tokens for call in calls), sum(call.holds_stream for call in calls)
            self._run.emit({"type": "pacer.tokens", "running": streaming, "tokens": ended_tokens + tokens})

    def skip_threshold(self) -> None:
        """An earlier node has told it."""
        self._threshold = [self._schedule.threshold]

    def tell_threshold(self) -> None:
        """A race that turns out clear drops its threshold, so there can be two to tell."""
        run, schedule = self._run, self._schedule
        if not (run.recipe.warmup and schedule.warmed_up) or self._threshold == [schedule.threshold]:
            return
        self._threshold = [schedule.threshold]
        run.emit({"type": "pacer.threshold", "threshold": schedule.threshold})
        if schedule.threshold is not None and len(schedule.ended) < run.recipe.attempts and not schedule.settled:
            for code, message in about_window(run.recipe, list(schedule.ended.values())):
                run.emit({"type": "pacer.notice", "code": code, "message": message})
