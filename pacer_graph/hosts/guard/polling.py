"""Asking the voters about one step, until the outcome is known."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Call
from pacer_graph.answers.tool_calls import as_written
from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.engine.traces import lone_trace
from pacer_graph.engine.voters import ask_escalation
from pacer_graph.hosts.guard.electorate import same_name
from pacer_graph.hosts.guard.step import Step
from pacer_graph.method.backing import Poll
from pacer_graph.models.errors import QuestionTooLong, ServerError
from pacer_graph.models.langchain.model import completion_of
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.records import FILTERED_ENDINGS, Completion, Trace, unstarted


class Polling:
    def __init__(self, run: Run, kind: GuardedCalls, step: Step) -> None:
        self.run, self.kind = run, kind
        self.traces: dict[int, Trace] = {}
        """Of the attempts that have ended, and then the escalation."""
        self._step = step

    async def held(self) -> Poll:
        self.traces[0] = await self._draft()
        # A lone model that cannot be asked again has only failed to back its draft.
        try:
            await self._sample()
        except (ServerError, QuestionTooLong) as error:
            for number in self._waiting():
                self.traces[number] = unstarted(number, "online", "failed", str(error))
        if len(self.run.voters) == 1:
            await self.run.test_if_greedy([trace for number, trace in self.traces.items() if number])
        poll = await self._poll()
        if self.run.escalation and poll.wants_escalation:
            self._take(await ask_escalation(self.run, [trace for _, trace in sorted(self.traces.items())]))
            poll = await self._poll()
        return poll

    async def why_unfit(self, calls: Sequence[Call]) -> str | None:
        """Why these calls could cast no ballot."""
        trace = await self._trace_of(Completion("finished", tool_calls=list(map(as_written, calls))))
        return None if trace["answer"] else trace["reason"]

    async def _draft(self) -> Trace:
        completion = completion_of(self._step.draft, None)
        completion = replace(completion, tool_calls=list(map(as_written, self._step.calls)), message={})
        if completion.reason not in ("length", *FILTERED_ENDINGS):  # its own client took it for a whole reply
            completion = replace(completion, status="finished", reason=None)
        return await self._trace_of(completion)

    async def _trace_of(self, completion: Completion) -> Trace:
        return await lone_trace(self.run, 0, "online", completion, self.run.voters[0].name)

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
        if trace.get("cause") == "refused":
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

    async def _poll(self) -> Poll:
        run, count = self.run, self.run.recipe.attempts
        attempts = [self.traces.get(n) or unstarted(n, "online", "cancelled", None) for n in range(count)]
        drafted = sorted(call["name"] for call in self._step.calls)
        poll = partial(Poll.of, min_confidence=run.settings.min_confidence, has_check=run.own.check is not None)
        return await run.count(poll, run.recipe, self.kind, attempts, drafted, self.traces.get(count))


def _maker_of(trace: Trace) -> str | None:
    """The model that really answered, which may be a fallback of the one that was asked."""
    name: str | None = trace.get("message", {}).get("response_metadata", {}).get(ASKED_MODEL)
    return name if trace["answer"] is not None else None
