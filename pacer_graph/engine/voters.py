"""Sending attempts to the voters, giving up on those that fail, and asking the stronger model."""

import asyncio
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from pacer_graph.background import now
from pacer_graph.engine.line_up import described
from pacer_graph.engine.run import Participant, Run
from pacer_graph.engine.traces import lone_trace
from pacer_graph.errors import ExtractFailed, PacerError
from pacer_graph.method.schedule import PRICE_RATIO, Schedule
from pacer_graph.models.base import Finished, Generation, Logprobs, Model, OnTokens
from pacer_graph.models.errors import (
    WITHOUT_LOGPROBS,
    LogprobsRefused,
    PromptCut,
    QuestionTooLong,
    Refused,
    ServerError,
)
from pacer_graph.records import TOO_LATE, Completion, Trace, summary

_QUEUED_AFTER_SECONDS = 2.0
_READING_SECONDS = 60.0
_WORTH_CACHING_TOKENS = 768


_FAILURES_TO_GIVE_UP = 3
_FAILURES_IN_AN_OUTAGE = 16
_UNSCORED_TO_GIVE_UP = 4
_UNREADABLE_TO_GIVE_UP = 32


class Health:
    def __init__(self, model: Model, *, needs_logprobs: bool, head_start: float, turn_tokens: int) -> None:
        """The first request goes ahead until its first token, or for `head_start` seconds.

        With `turn_tokens`, each request waits for the one before it, until some reply turns out longer than that.
        """
        self._head_start, self.turn_tokens = head_start, turn_tokens
        self.accepted = False
        """Whether a request of this phase has produced a token."""
        self.fault: PacerError | None = None
        """Why it gets no more attempts."""
        self.limit = 0
        """The most tokens that an attempt may generate, within its context."""
        self._model = model
        self.needs_logprobs = needs_logprobs
        self._scored = not needs_logprobs
        self._unscored = 0
        self._read_one = False
        self._unreadable: list[str] = []
        self._failures = 0
        """Requests that have failed since the last token."""
        self._worked_before = False
        self._last_error: ServerError | None = None
        self._first_sent_at: float | None = None

    def saw_tokens(self, *, scored: bool) -> None:
        self.accepted, self._failures = True, 0
        self._scored |= scored

    def saw(self, trace: Trace) -> None:
        self._scored |= trace["scored"] > 0
        self._worked_before |= trace["tokens"] > 0
        self._unscored += trace["status"] in ("finished", "truncated") and trace["length"] > 0
        if trace["status"] == "finished":
            if trace.get("cause") == "extract_failed":
                self._unreadable.append(str(trace["reason"]))
            else:
                self._read_one = True

    def may_start(self, running: Collection[Generation]) -> bool:
        """One request goes ahead, so that a refusal costs one request and not all of them."""
        if any(call.tokens > self.turn_tokens for call in running):
            self.turn_tokens = 0
        if not running or self.accepted:
            return not (running and self.turn_tokens)
        if self._model.has_served and len(running) == 1 and any(call.has_failed for call in running):
            return True  # a second request shows whether the server is away, or only dislikes the first
        if self._failures or any(call.has_failed for call in running):
            return self._failures > 0 and self._failures + len(running) < _FAILURES_TO_GIVE_UP
        # Refusals come at once. Silence means that the request is waiting in a busy server's queue.
        self._first_sent_at = self._first_sent_at or now()
        return now() - self._first_sent_at >= self._head_start

    def fault_after(self, completion: Completion) -> ServerError | None:
        """The reason to send no more attempts, if this ended one gives any."""
        if not isinstance(completion.error, ServerError):
            self.accepted |= completion.status in ("finished", "truncated")
            return None
        self._failures += not completion.shares_request
        self._last_error = completion.error
        refused_outright = isinstance(completion.error, Refused) and not (self.accepted or self._worked_before)
        refused_outright |= isinstance(completion.error, PromptCut)  # every attempt has the same prompt
        # A router with no live replica answers, but only with errors.
        hopeless = self._failures >= (_FAILURES_IN_AN_OUTAGE if self.accepted else _FAILURES_TO_GIVE_UP)
        return (
            self._model.explain(completion.error) if completion.model_is_gone or refused_outright or hopeless else None
        )

    @property
    def is_failing(self) -> bool:
        return self.fault is not None or self._failures > 0

    def raise_if_nothing_worked(self) -> None:
        if self._last_error and not self.accepted:
            raise self._model.explain(self._last_error)

    def raise_if_no_logprobs(self, *, at_end: bool) -> None:
        # Only ended traces tell: some servers score the reply but not the thinking.
        if not self._scored and self._unscored >= (1 if at_end else _UNSCORED_TO_GIVE_UP):
            raise LogprobsRefused(
                f"The server at {self._model.address} sends no usable top logprobs, which this method needs: "
                f"turn them on, and turn off speculative decoding and any --logprobs-mode that gives logits. "
                f"{WITHOUT_LOGPROBS}"
            )

    def raise_if_nothing_is_readable(self, *, at_end: bool) -> None:
        if not self._read_one and len(self._unreadable) >= (1 if at_end else _UNREADABLE_TO_GIVE_UP):
            raise ExtractFailed(f"No reply could be read: {self._unreadable[0]}. Return None for no answer.")


class Dispatcher:
    """Sends the attempts of one phase, each to its voter."""

    def __init__(self, run: Run, *, both_measures: bool = False) -> None:
        self._both_measures = both_measures
        self.given_up: str | None = None
        """Why no voter gets any more attempts."""
        self._run = run
        self._health = {voter.name: _health_at_start(run, voter) for voter in run.voters}
        self._prompt_tokens: dict[str, int] = {}

    def health_of(self, attempt: int) -> Health:
        return self._health[self._run.voter_of(attempt).name]

    @property
    def longest_limit(self) -> int:
        return max(health.limit for health in self._health.values())

    @property
    def may_open_up_in_time(self) -> bool:
        """Whether time alone, with no attempt ending, may let another request start."""
        return any(health.turn_tokens or not health.accepted for health in self._health.values())

    async def fit_limits(self, schedule: Schedule) -> None:
        for voter in self._run.voters:
            try:
                self._health[voter.name].limit = await self._run.fitted_attempt_limit(voter)
            except QuestionTooLong as error:
                self.give_up(voter, error, schedule)

    def most_together(self, attempt: int) -> int:
        run, voter = self._run, self._run.voter_of(attempt)
        is_asked = not self.health_of(attempt).fault
        return (
            voter.model.most_together(voter.with_hosted(run.fields), voter.options)
            if is_asked and run.may_share_requests(voter)
            else 1
        )

    def start(
        self, attempts: Sequence[int], listeners: Sequence[OnTokens], window: int | None, tokens_left: int | None
    ) -> Sequence[Generation]:
        """The attempts are one voter's, and share a request if there are several."""
        run, voter, health = self._run, self._run.voter_of(attempts[0]), self.health_of(attempts[0])
        if health.fault:
            return [Finished(Completion("failed", str(health.fault), requests=0))]
        logprobs = Logprobs.of(run.settings, required=health.needs_logprobs, both_measures=self._both_measures)
        request = run.request(
            "attempt",
            run.attempt_messages,
            health.limit if tokens_left is None else min(health.limit, tokens_left),
            window,
            logprobs=logprobs if run.recipe.steps.scores else None,
            known_prompt_tokens=lambda: self._prompt_tokens.get(voter.name, 0),
            may_wait=partial(self._has_no_fallback, voter),
        )
        request = voter.own(request)
        requests = [replace(request, number=number, seed=run.recipe.attempt_seed(number)) for number in attempts]
        return voter.model.start_together(requests, voter.options, listeners)

    def saw(self, trace: Trace) -> None:
        name = self._run.voter_of(trace["attempt"]).name
        self._prompt_tokens[name] = trace["prompt_tokens"] or self._prompt_tokens.get(name, 0)
        self._health[name].saw(trace)

    def give_up(self, voter: Participant, fault: PacerError, schedule: Schedule) -> None:
        """The other voters go on. With none left, the run fails, unless it has something to answer from."""
        self._health[voter.name].fault = fault
        if not all(health.fault for health in self._health.values()):
            return
        has_answers = any(trace["answer"] for trace in schedule.ended.values())
        if not self._run.escalation and (self._run.caller.on_server_lost == "raise" or not has_answers):
            raise fault
        self.given_up = str(fault)

    def raise_if_in_vain(self, schedule: Schedule, *, at_end: bool, generated: bool) -> None:
        first, *_ = every = self._health.values()
        first.raise_if_no_logprobs(at_end=at_end)
        if len(every) == 1:  # among several voters, one whose replies cannot be read only loses its say
            first.raise_if_nothing_is_readable(at_end=len(schedule.ended) >= self._run.recipe.attempts)
        if at_end and not (generated or self._run.escalation or any(health.accepted for health in every)):
            first.raise_if_nothing_worked()

    def _has_no_fallback(self, voter: Participant) -> bool:
        others = (health for name, health in self._health.items() if name != voter.name)
        return self._run.escalation is None and all(health.is_failing for health in others)


def _health_at_start(run: Run, voter: Participant) -> Health:
    model = voter.model
    # A race opens so few streams that, on a server known to work, a refusal of them all costs less than the wait.
    trusted = run.recipe.stop.overlaps_warmup and model.has_served
    head_start, turn_tokens = 0.0 if trusted else _QUEUED_AFTER_SECONDS, 0
    if not run.recipe.prunes and run.prompt_size >= _WORTH_CACHING_TOKENS:
        head_start = _READING_SECONDS
        if model.rereads_prompts_in_use(voter.options.server):
            turn_tokens = run.prompt_size // PRICE_RATIO
    needs_logprobs = run.recipe.needs_logprobs and model.owes_logprobs
    return Health(model, needs_logprobs=needs_logprobs, head_start=head_start, turn_tokens=turn_tokens)


async def ask_escalation(run: Run, traces: Sequence[Trace]) -> Trace:
    """One more attempt, with the same request as the others. It has no answer if it failed or was rejected."""
    assert run.escalation
    run.emit({"type": "pacer.phase", "phase": "escalation", "total": 1})
    is_needed, number = all(trace["answer"] is None for trace in traces), len(traces)
    server = await described(run.escalation.model, run.escalation.options, is_needed=False)
    asked = run.escalation.with_options(server=server)
    try:
        limit = await run.fitted_attempt_limit(asked)
        if run.budget is not None:
            limit = min(limit, run.budget - sum(trace["tokens"] for trace in traces))
        seed = run.recipe.attempt_seed(number)
        request = run.request("escalation", run.attempt_messages, limit, seed=seed, may_wait=lambda: is_needed)
        completion = (
            await _in_time(asked.start(request), run.settings.deadline)
            if limit > 0
            else _failed("token_budget was spent")
        )
    except QuestionTooLong as error:
        completion = replace(_failed(str(error)), error=error)
    if completion.error and not any(trace["tokens"] for trace in traces):  # no model could be asked at all
        raise asked.model.explain(completion.error) if isinstance(completion.error, ServerError) else completion.error
    trace = await lone_trace(run, number, "escalation", completion, asked.name)
    run.emit({"type": "pacer.trace_ended", **summary(trace)})
    return trace


async def _in_time(generation: Generation, seconds: float | None) -> Completion:
    with after(seconds, generation.cancel):
        completion = await generation.completion()
    return (
        replace(completion, status="failed", reason=too_late(seconds))
        if seconds and completion.status == "cancelled"
        else completion
    )


def _failed(reason: str) -> Completion:
    return Completion("failed", reason, requests=0)


def too_late(seconds: float | None) -> str:
    return f"{TOO_LATE} of {seconds:g} s"


@contextmanager
def after(seconds: float | None, stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` if the block lasts so long. A generation that is stopped, unlike a task, still tells its tokens."""
    timer = None if seconds is None else asyncio.get_running_loop().call_later(seconds, stop)
    try:
        yield
    finally:
        if timer:
            timer.cancel()
