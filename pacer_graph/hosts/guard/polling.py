"""Asking the voters about one step, until the outcome is known."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.answers.kinds.guarded import Call, GuardedCalls, as_written
from pacer_graph.engine.conversation import Conversation, problem_from
from pacer_graph.engine.escalation import escalate
from pacer_graph.engine.greediness import tested_line_up
from pacer_graph.engine.polls import poll_line_up, poll_of
from pacer_graph.engine.pool import answers_of
from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.engine.start import start_run
from pacer_graph.engine.traces import checked, make_trace, with_text
from pacer_graph.events import ProgressEvent
from pacer_graph.hosts.guard.electorate import same_name
from pacer_graph.hosts.guard.step import Step
from pacer_graph.method.backing import Poll
from pacer_graph.method.stability import Profile
from pacer_graph.models.base import CallOptions, NoModel, Roles
from pacer_graph.models.errors import QuestionTooLong, ServerError
from pacer_graph.models.langchain.model import completion_of
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.records import FILTERED_ENDINGS, Completion, Trace, cause_of, unstarted
from pacer_graph.settings import Settings, merged


class Polling:
    def __init__(self, run: Run, kind: GuardedCalls, step: Step) -> None:
        self.run, self.kind = replace(run, kind=kind), kind
        self.traces: dict[int, Trace] = {}
        """Of the attempts that have ended, and then the escalation."""
        self._step = step

    @classmethod
    async def of(
        cls,
        step: Step,
        roles: Roles,
        settings: Settings,
        own: OwnFunctions,
        options: CallOptions,
        emit: Callable[[ProgressEvent], None],
    ) -> Self:
        line_up, settings = await poll_line_up(roles, settings, options)
        if len(roles.voters) == 1 and isinstance(roles.voters[0], NoModel):
            settings = merged(settings, {"attempts": 1})
        problem, history_length = problem_from(None, step.conversation, native=True)
        asked = Conversation({**problem, "request": dict(step.request)}, step.conversation, history_length)
        kind = GuardedCalls(step.request, step.guarded, settings.free_text, own.effect, asked.tools_just_run())
        return cls(start_run(roles, line_up, options, settings, asked, own, emit=emit), kind, step)

    async def held(self) -> Poll:
        self.traces[0] = await self._draft()
        # A lone model that cannot be asked again has only failed to back its draft.
        try:
            await self._sample()
        except (ServerError, QuestionTooLong) as error:
            for number in self._waiting():
                self.traces[number] = unstarted(number, "online", "failed", str(error))
        if len(self.run.voters) == 1:
            await self._mark_if_greedy([trace for number, trace in self.traces.items() if number])
        poll = await self._poll()
        if self.run.escalation and poll.wants_escalation:
            self._take(await escalate(self.run, [trace for _, trace in sorted(self.traces.items())]))
            poll = await self._poll()
        return poll

    async def why_unfit(self, calls: Sequence[Call]) -> str | None:
        """Why these calls could cast no ballot."""
        trace = await self._trace_of(Completion("finished", tool_calls=list(map(as_written, calls))))
        return None if trace["answer"] else trace["reason"]

    async def _draft(self) -> Trace:
        said = completion_of(self._step.draft, None)
        said = replace(said, tool_calls=list(map(as_written, self._step.calls)), message={})
        if said.reason not in ("length", *FILTERED_ENDINGS):  # its own client took it for a whole reply
            said = replace(said, status="finished", reason=None)
        return await self._trace_of(said)

    async def _trace_of(self, said: Completion) -> Trace:
        def read() -> Trace:
            return with_text(self.run, make_trace(self.run, 0, "online", said, {0: Profile()}), said)

        return {**await checked(self.run, await asyncio.to_thread(read), said), "model": self.run.voters[0].name}

    async def _sample(self) -> None:
        async with Sampler(self.run, range(self.run.recipe.attempts)) as sampler:
            await sampler.restore(self.traces[0])
            while waiting := self._waiting():
                if (await self._poll()).is_settled(waiting, may_escalate=self.run.escalation is not None):
                    sampler.settle()
                for trace in await sampler.collect():
                    self._take(trace)
            for number, trace in sampler.schedule.ended.items():
                if trace["reason"] == "settled":  # a race takes back the attempts after its first n
                    self.traces[number] = trace

    def _waiting(self) -> set[int]:
        return set(range(self.run.recipe.attempts)) - self.traces.keys()

    def _take(self, trace: Trace) -> None:
        trace, number = trace.copy(), trace["attempt"]
        if cause_of(trace) == "refused":
            trace["reason"] = "the model refused"  # its own words are prose
        if maker := self._fell_back_to_a_voter(trace):
            why = f"it fell back to {maker}, which has a ballot of its own"
            trace = {**trace, "status": "failed", "reason": why, "answer": None}
        is_escalation = trace["phase"] == "escalation"
        self.traces[number] = trace if is_escalation else {**trace, "model": self.run.voter_of(number).name}

    def _fell_back_to_a_voter(self, trace: Trace) -> str | None:
        run, maker = self.run, _maker_of(trace)
        asked = run.escalation if trace["phase"] == "escalation" else run.voter_of(trace["attempt"])
        if not (maker and asked) or same_name(maker, asked.options.server["model"] or maker):
            return None
        others = [one.options.server["model"] for one in run.voters if one is not asked]
        others += (name for other in self.traces.values() if (name := _maker_of(other)) and len(run.voters) > 1)
        return maker if any(same_name(maker, other) for other in others) else None

    async def _mark_if_greedy(self, attempts: Sequence[Trace]) -> None:
        line_up, (voter,) = await tested_line_up(self.run, attempts), self.run.voters
        tested = voter._replace(options=replace(voter.options, server=line_up["servers"][voter.name]))
        self.run = replace(self.run, voters=[tested], line_up=line_up)

    async def _poll(self) -> Poll:
        run, count = self.run, self.run.recipe.attempts
        attempts = [self.traces.get(n) or unstarted(n, "online", "cancelled", None) for n in range(count)]
        answers = answers_of([trace for _, trace in sorted(self.traces.items())])
        drafted = sorted(call["name"] for call in self._step.calls)
        groups = await asyncio.to_thread(self.kind.groups_of, answers)
        return poll_of(run, attempts, groups, drafted, self.kind.tools_of, self.traces.get(count))


def _maker_of(trace: Trace) -> str | None:
    """The model that really answered, which may be a fallback of the one that was asked."""
    name: str | None = trace.get("message", {}).get("response_metadata", {}).get(ASKED_MODEL)
    return name if trace["answer"] is not None else None
