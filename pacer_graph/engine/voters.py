"""The voters of a sampling phase: sending them attempts, and giving up on those that fail."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pacer_graph.engine.context import fitted_attempt_limit
from pacer_graph.engine.health import Health
from pacer_graph.engine.run import Participant, Run
from pacer_graph.errors import PacerError
from pacer_graph.method.schedule import Schedule
from pacer_graph.method.steps import PRICE_RATIO
from pacer_graph.models.base import Finished, Generation, Logprobs, OnTokens
from pacer_graph.models.errors import QuestionTooLong
from pacer_graph.records import Completion, Trace

_QUEUED_AFTER_SECONDS = 2.0
_READING_SECONDS = 60.0
_WORTH_CACHING_TOKENS = 768


class Voters:
    def __init__(self, run: Run) -> None:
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
                self._health[voter.name].limit = await fitted_attempt_limit(self._run, voter)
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
        logprobs = Logprobs.of(run.settings, required=health.needs_logprobs, both_measures=run.both_measures)
        request = run.request(
            "attempt",
            run.attempt_messages,
            health.limit if tokens_left is None else min(health.limit, tokens_left),
            window,
            logprobs=logprobs if run.recipe.steps.scores else None,
            known_prompt_tokens=lambda: self._prompt_tokens.get(voter.name, 0),
            may_wait=partial(self._is_the_last_hope, voter),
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
        if not self._run.escalation and (self._run.resumable or not has_answers):
            raise fault
        self.given_up = str(fault)

    def raise_if_in_vain(self, schedule: Schedule, *, at_end: bool, generated: bool) -> None:
        first, *_ = every = self._health.values()
        first.raise_if_no_logprobs(at_end=at_end)
        if len(every) == 1:  # among several voters, one whose replies cannot be read only loses its say
            first.raise_if_nothing_is_readable(at_end=len(schedule.ended) >= self._run.recipe.attempts)
        if at_end and not (generated or self._run.escalation or any(health.accepted for health in every)):
            first.raise_if_nothing_worked()

    def _is_the_last_hope(self, voter: Participant) -> bool:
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
