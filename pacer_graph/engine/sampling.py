"""The live driver of a `Schedule`: it opens and closes the streams that the schedule asks for."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

from pacer_graph.engine.attempt import Attempt
from pacer_graph.engine.cached_replies import CACHED, CachedReplies
from pacer_graph.engine.context import fitted_attempt_limit
from pacer_graph.engine.health import Health
from pacer_graph.engine.run import Participant, Run
from pacer_graph.engine.token_budget import TokenBudget
from pacer_graph.engine.traces import checked, make_trace, with_text
from pacer_graph.engine.warnings import about_window
from pacer_graph.errors import PacerError
from pacer_graph.method.schedule import Schedule
from pacer_graph.method.stability import Window, profile
from pacer_graph.method.steps import PRICE_RATIO
from pacer_graph.method.threshold import find_threshold, passes
from pacer_graph.method.vote import Groups
from pacer_graph.models.base import Finished, Generation, Logprobs, OnTokens, is_greedy
from pacer_graph.models.errors import QuestionTooLong
from pacer_graph.records import Completion, Phase, Status, Trace, summary, was_started
from pacer_graph.runtime.background import now

_TICK_SECONDS = 0.25
_MOST_UNGROUPED = 8
_QUEUED_AFTER_SECONDS = 2.0
_READING_SECONDS = 60.0
_WORTH_CACHING_TOKENS = 768

Recorder = Callable[[int, Completion], None]
"""Is given each attempt's whole completion, on a worker thread."""


class Sampler:
    """Samples `attempts`. Nothing is sent before the first `collect`, so a resumed run can `restore` traces first."""

    def __init__(self, run: Run, attempts: Sequence[int], recorder: Recorder | None = None) -> None:
        self.attempts = attempts
        self.schedule = Schedule(run.recipe, run.kind.is_prose, self._tokens_of, self._most_together)
        self._run = run
        self._recorder = recorder
        self._missing = set(attempts)
        self._running: dict[int, Attempt] = {}
        self._ungrouped: list[Trace] = []
        self._uncollected: list[Trace] = []
        self._ballots: dict[int, str] = {}
        self._groups: Groups = {}
        self._ended_tokens = 0
        self._prompt_tokens: dict[str, int] = {}
        self._health = {voter.name: self._health_of(voter) for voter in run.voters}
        self._budget: TokenBudget | None = None
        self._repeats = CachedReplies()
        self._given_up: str | None = None
        self._driver: asyncio.Task[None] | None = None
        self._one_ending_at_a_time = asyncio.Lock()
        self._readers = asyncio.Semaphore(4)
        self._changed = asyncio.Event()
        self._collectable = asyncio.Event()
        self._next_tick = 0.0
        self._announced: set[Phase] = set()
        self._told_threshold: list[float | None] = []

    def _health_of(self, voter: Participant) -> Health:
        run, model = self._run, voter.model
        # A race opens so few streams that, on a server known to work, a refusal of them all costs less than the wait.
        trusted = run.recipe.stop.overlaps_warmup and (model.has_served or run.draft is not None)
        head_start, turn_tokens = 0.0 if trusted else _QUEUED_AFTER_SECONDS, 0
        if not run.recipe.prunes and run.prompt_size >= _WORTH_CACHING_TOKENS:
            if run.draft is None or voter is not run.voters[0]:  # a draft has filled the cache already
                head_start = _READING_SECONDS
            if model.rereads_prompts_in_use(voter.options.server):
                turn_tokens = run.prompt_size // PRICE_RATIO
        needs_logprobs = run.recipe.needs_logprobs and model.owes_logprobs
        return Health(model, needs_logprobs=needs_logprobs, head_start=head_start, turn_tokens=turn_tokens)

    def _tokens_of(self, number: int) -> int:
        return self._running[number].generation.tokens

    def _most_together(self, number: int) -> int:
        run, voter = self._run, self._run.voter_of(number)
        is_asked = not (self._health[voter.name].fault or (number == 0 and run.draft))
        # Choices that are all the same would pass for agreement, where separate replies show that they are copies.
        varies = not is_greedy({**voter.model.fields, **run.fields})
        return voter.model.most_together(run.fields, voter.options) if is_asked and varies else 1

    async def __aenter__(self) -> Self:
        if self.attempts:
            self._announce(self.schedule.phase(self.attempts[0]))
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._driver:
            self._driver.cancel()
            await asyncio.gather(self._driver, return_exceptions=True)

    async def take_over(self, earlier: Sequence[Trace], threshold: float | None) -> None:
        """Go on from an earlier node's traces."""
        self.schedule.take_over(earlier, threshold, await self._groups_with(earlier))
        self._told_threshold = [self.schedule.threshold]
        for trace in earlier:
            self._account_for(trace)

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

    async def restore(self, trace: Trace) -> None:
        """Take in a trace that was saved before. One that this sampler has just handed over changes nothing."""
        if trace["attempt"] in self._missing:
            if duplicate := self._running.get(trace["attempt"]):
                duplicate.cancel("settled")
            async with self._one_ending_at_a_time:
                await self._end([trace], saved=True)

    async def _drive(self) -> None:
        run = self._run
        for voter in run.voters:
            try:
                self._health[voter.name].limit = await fitted_attempt_limit(run, voter)
            except QuestionTooLong as error:
                self._give_up(voter, error)
        if run.budget is not None:
            self._budget = TokenBudget(run.settings, run.budget, max(one.limit for one in self._health.values()))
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
        elif self._repeats.are_all_there_is:
            self._leave_out("cancelled", CACHED)
        else:
            self._leave_out("failed" if self._given_up else "cancelled", self._given_up or "budget")

    async def _next_attempts(self) -> Sequence[int]:
        """Wait until a request may start, and give the numbers of its attempts. Empty if no more ever may."""
        while not (numbers := self._startable()):
            self._changed.clear()
            if self._ungrouped and len(self._ungrouped) == len(self._running):  # what they waited for is not coming
                await self._take_in_endings()
                continue
            if not self._running:
                break
            watches = self.schedule.patience or any(
                one.turn_tokens or not one.accepted for one in self._health.values()
            )
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS if watches else None):
                    await self._changed.wait()
        return numbers

    def _startable(self) -> Sequence[int]:
        numbers = [number for number in self.schedule.due() if number in self._missing]
        if not numbers or self._given_up or self._repeats.are_all_there_is:
            return ()
        voter = self._run.voter_of(numbers[0])
        affordable = self._budget is None or self._budget.may_start(self._calls())
        health = self._health[voter.name]
        return numbers if health.fault or (affordable and health.may_start(self._calls(voter))) else ()

    def _calls(self, voter: Participant | None = None) -> list[Generation]:
        running = self._running.items()
        return [one.generation for n, one in running if voter is None or self._run.voter_of(n).name == voter.name]

    def _open(self, numbers: Sequence[int]) -> list[Attempt]:
        schedule, voter = self.schedule, self._run.voter_of(numbers[0])
        notify = partial(self._on_tokens, self._health[voter.name])
        attempts = [Attempt(schedule.reason_below_bar(number), notify) for number in numbers]
        generations = self._start(voter, numbers, [attempt.on_tokens for attempt in attempts])
        for number, attempt, generation in zip(numbers, attempts, generations, strict=True):
            attempt.generation = generation
            attempt.hold_to(schedule.bar(number), schedule.window)
            self._announce(schedule.phase(number))
            schedule.start(number)
            self._running[number] = attempt
        return attempts

    def _start(self, voter: Participant, numbers: Sequence[int], listeners: list[OnTokens]) -> Sequence[Generation]:
        run, health = self._run, self._health[voter.name]
        if numbers[0] == 0 and run.draft:
            return [Finished(run.draft)]
        if health.fault:
            return [Finished(Completion("failed", str(health.fault), requests=0))]
        logprobs = Logprobs.of(run.settings, required=health.needs_logprobs, both_measures=run.both_measures)
        request = run.request(
            "attempt",
            run.attempt_messages,
            min(health.limit, self._budget.left(self._calls())) if self._budget else health.limit,
            self.schedule.window,
            logprobs=logprobs if run.recipe.steps.scores else None,
            known_prompt_tokens=lambda: self._prompt_tokens.get(voter.name, 0),
            may_wait=partial(self._is_the_last_hope, voter),
        )
        requests = [replace(request, number=number, seed=run.recipe.attempt_seed(number)) for number in numbers]
        return voter.model.start_together(requests, voter.options, listeners)

    def _is_the_last_hope(self, voter: Participant) -> bool:
        others = (health for name, health in self._health.items() if name != voter.name)
        return self._run.escalation is None and all(health.is_failing for health in others)

    async def _sample(self, number: int, attempt: Attempt) -> None:
        said, voter = await attempt.completion(), self._run.voter_of(number)
        if fault := self._health[voter.name].fault_after(said):
            self._give_up(voter, fault)
        async with self._readers:
            trace = await asyncio.to_thread(self._trace_of, number, said, attempt.window)
        trace["model"] = self._run.who_said(said, voter).name
        trace = trace if self.schedule.settled else await checked(self._run, trace, said)
        self._ungrouped.append(trace)
        if self._is_worth_grouping():
            await self._take_in_endings()
        self._changed.set()

    def _trace_of(self, number: int, said: Completion, window: Window | None) -> Trace:
        if self._recorder:
            self._recorder(number, said)
        # A cancelled trace is scored up to the token that decided it, however many came in the same event.
        recipe = self._run.recipe
        sizes, upto = ([window.size], window.count) if window else (recipe.windows, None)
        profiles = {size: profile(said.confidences, size, upto) for size in sizes}
        trace = make_trace(self._run, number, self.schedule.phase(number), said, profiles)
        bar = None if recipe.stop.plain_when_clear else self.schedule.bar(number)
        return with_text(self._run, trace, said) if passes(trace, bar) else trace

    def _give_up(self, voter: Participant, fault: PacerError) -> None:
        """The other voters go on. With none left, the run fails, unless it has something to answer from."""
        self._health[voter.name].fault = fault
        if not all(health.fault for health in self._health.values()):
            return
        has_answers = any(trace["answer"] for trace in self.schedule.ended.values())
        if not self._run.escalation and (self._run.resumable or not has_answers):
            raise fault
        self._given_up = str(fault)

    def _is_worth_grouping(self) -> bool:
        """Grouping prose takes a request, so its replies wait for each other until they could settle the question."""
        run, waiting = self._run, self._ungrouped
        has_prose = any(trace["answer"] and run.kind.is_prose(trace["answer"]) for trace in waiting)
        # A run that can be resumed saves each ending at once.
        may_wait = has_prose and run.recipe.stop.counts_ballots and not (run.resumable or self.schedule.settled)
        return not may_wait or len(waiting) >= _MOST_UNGROUPED or self.schedule.could_settle(waiting)

    async def _take_in_endings(self) -> None:
        async with self._one_ending_at_a_time:
            traces, self._ungrouped = self._ungrouped, []
            await self._end(traces, saved=False)

    async def _end(self, traces: Sequence[Trace], *, saved: bool) -> None:
        if len(traces) > 1 and not self.schedule.settled:
            await self._ask_judge_about(traces)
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

    async def _ask_judge_about(self, traces: Sequence[Trace]) -> None:
        """One request groups them all, and the judge then knows the verdict on each."""
        ballots = {**self._ballots, **{trace["attempt"]: trace["answer"] for trace in traces if trace["answer"]}}
        if self._run.recipe.stop.counts_ballots and any(map(self._run.kind.is_prose, ballots.values())):
            await self._run.kind.group_for_stopping([answer for _, answer in sorted(ballots.items())])

    def _leave_out(self, status: Status, reason: str) -> None:
        self._publish(self.schedule.leave_out(self.attempts, status, reason), saved=False)

    async def _groups_with(self, traces: Sequence[Trace]) -> Groups:
        """Ballots are grouped in the order of their attempts, so that timing cannot change the groups."""
        kind = self._run.kind
        self._run.judge.remember(verdict for trace in traces for verdict in trace.get("verdicts", ()))
        fresh = {trace["attempt"]: trace["answer"] for trace in traces if trace["answer"] is not None}
        if fresh and self._run.recipe.stop.counts_ballots:
            self._ballots.update(fresh)
            answers = [answer for _, answer in sorted(self._ballots.items())]
            await kind.fit(answers)
            self._groups = await kind.group_for_stopping(answers)
        return self._groups

    def _apply_schedule(self) -> None:
        for number, attempt in self._running.items():
            if self.schedule.settled:
                attempt.cancel("settled")
            else:
                attempt.hold_to(self.schedule.bar(number), self.schedule.window)

    def _announce(self, phase: Phase) -> None:
        if phase not in self._announced:
            self._announced.add(phase)
            total = sum(self.schedule.phase(number) == phase for number in self.attempts)
            self._run.emit({"type": "pacer.phase", "phase": phase, "total": total})

    def _publish(self, traces: Sequence[Trace], *, saved: bool) -> None:
        for trace in traces:
            if was_started(trace):
                self._announce(trace["phase"])
            self._missing.discard(trace["attempt"])
            self._account_for(trace)
            self._run.emit({"type": "pacer.trace_ended", **summary(trace)})
        if traces and not saved:
            self._raise_if_in_vain()
            self._uncollected += traces
            self._collectable.set()
        if self._run.recipe.warmup and self.schedule.warmed_up and self._told_threshold != [self.schedule.threshold]:
            self._tell_threshold()

    def _raise_if_in_vain(self) -> None:
        first, *_ = every = self._health.values()
        first.raise_if_no_logprobs(at_end=not self._missing)
        if len(every) == 1:  # among several voters, one whose replies cannot be read only loses its say
            first.raise_if_nothing_is_readable(at_end=len(self.schedule.ended) >= self._run.recipe.attempts)
        if not (self._missing or self._ended_tokens or self._run.escalation or any(one.accepted for one in every)):
            first.raise_if_nothing_worked()

    def _tell_threshold(self) -> None:
        """A race that turns out clear drops its threshold, so this can happen twice."""
        self._told_threshold = [threshold := self.schedule.threshold]
        self._run.emit({"type": "pacer.threshold", "threshold": threshold})
        if threshold is not None and len(self.schedule.ended) < self._run.recipe.attempts and not self.schedule.settled:
            for code, message in about_window(self._run.recipe, list(self.schedule.ended.values())):
                self._run.emit({"type": "pacer.notice", "code": code, "message": message})

    def _account_for(self, trace: Trace) -> None:
        self._ended_tokens += trace["tokens"]
        name = self._run.voter_of(trace["attempt"]).name
        self._prompt_tokens[name] = trace["prompt_tokens"] or self._prompt_tokens.get(name, 0)
        self._health[name].saw(trace)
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
        if now() >= self._next_tick:
            self._next_tick = now() + _TICK_SECONDS
            tokens = self._ended_tokens + sum(call.tokens for call in self._calls())
            streaming = sum(call.holds_stream for call in self._calls())
            self._run.emit({"type": "pacer.tokens", "running": streaming, "tokens": tokens})
