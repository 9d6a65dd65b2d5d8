"""One vote: collecting the ballots, ruling on each call, and the result."""

import asyncio
import json
import re
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

from pacer_graph import background
from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Call
from pacer_graph.answers.tool_calls import as_written, tool_calls_of
from pacer_graph.engine.reply import Result
from pacer_graph.engine.report import report_of
from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.engine.traces import lone_trace
from pacer_graph.engine.voters import ask_escalation
from pacer_graph.hosts.guard.decisions import Decision
from pacer_graph.hosts.guard.pause import pause_text
from pacer_graph.hosts.guard.step import (
    Clearance,
    Objection,
    Ruling,
    Step,
    cleared_by,
    edit,
    rejection,
    ruling,
    spelled,
)
from pacer_graph.method.backing import Outcome, Poll
from pacer_graph.method.tally import tally
from pacer_graph.models.errors import QuestionTooLong, ServerError
from pacer_graph.models.langchain.model import completion_of
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.records import (
    FILTERED_ENDINGS,
    Completion,
    ModelUsage,
    Reply,
    Report,
    RivalAnswer,
    Trace,
    unstarted,
)
from pacer_graph.stored.kept_votes import Ballot, VoteRecord, keep_vote

_FOLDER_OR_DATE = re.compile(r".*/|-\d{4}-?\d\d-?\d\d$")
_MOST_REJECTIONS = 2
# These speak of an answer that stands, and the guard's outcome says what is done.
_NOT_OF_THE_GUARD = ("unsure", "small_pool", "empty_pool", "mostly_rejected", "no_agreement")


@dataclass(frozen=True)
class VoteResult:
    decision: Decision
    ballots: list[Ballot]
    """The draft's is the first, and any escalation's the last."""
    clearance: Clearance
    report: Report
    """With no prose of a voter's."""
    keep: Callable[[], Awaitable[str | None]] = field(repr=False)
    """Writes the vote into `PACER_RUNS` and gives the file's path. If that fails, `report` gets a warning."""

    @property
    def usage(self) -> dict[str, ModelUsage]:
        """By model. The draft's own request is counted, under `ballots[0]["model"]`."""
        return self.decision["models"]


async def hold_vote(step: Step, box: "BallotBox", started: float, thread_id: str | None, *, shadow: bool) -> VoteResult:
    """`started` is by `background.now`. Nothing is logged or kept here."""
    run, poll = box.run, await box.collect()
    traces = [trace for _, trace in sorted(box.traces.items())]  # here an escalation is only one more
    counted = await run.count(tally, run.recipe, box.kind, traces)
    run.emit({"type": "pacer.phase", "phase": "vote", "total": len(counted.pool.members)})
    report = report_of(run, replace(counted, confidence=poll.confidence))
    report["warnings"] = [warning for warning in report["warnings"] if warning["code"] not in _NOT_OF_THE_GUARD]
    shown = await asyncio.to_thread(_without_prose, report, box.kind)
    ballots = await asyncio.to_thread(lambda: [_ballot_of(trace, box) for trace in traces])
    outcome, clearance = await _clearance_after(step, box, poll, shown["candidates"])
    decision = Decision(
        id=run.caller.run_key,
        outcome=outcome,
        by="vote",
        calls=list(step.calls),
        cleared=cleared_by(clearance["rulings"]),
        candidates=shown["candidates"],
        confidence=poll.confidence,
        failures={one["model"]: str(one["reason"]) for one in ballots[1:] if one["status"] == "failed"},
        models=shown["models"],
        seconds=background.now() - started,
        time=time.time(),
        thread_id=thread_id,
        shadow=shadow,
    )
    if outcome == "unsure":
        clearance["unsure_vote"] = decision
    shared = {key: value for key, value in decision.items() if key in VoteRecord.__annotations__}
    record = {**shared, "guarded": sorted(step.guarded), "drafter": step.drafter.name, "ballots": ballots}
    result = Result(counted.answer, Reply(""), report)
    keep = partial(keep_vote, run, traces[: run.recipe.attempts], result, cast(VoteRecord, record))
    return VoteResult(decision, ballots, clearance, shown, keep)


class BallotBox:
    def __init__(self, run: Run, kind: GuardedCalls, step: Step) -> None:
        self.run, self.kind = run, kind
        self.traces: dict[int, Trace] = {}
        """Of the attempts that have ended, and then the escalation."""
        self._step = step

    async def collect(self) -> Poll:
        self.traces[0] = await self._draft()
        # A lone model that cannot be asked again has only failed to back its draft.
        try:
            await self._sample()
        except (ServerError, QuestionTooLong) as error:
            for number in self._waiting():
                self.traces[number] = unstarted(number, "online", "failed", str(error))
        if len(self.run.voters) == 1:
            await self.run.find_repeating_voters([trace for number, trace in self.traces.items() if number])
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


def same_name(one: str, other: str) -> bool:
    """A server may add a folder or a date to the name that it was asked by."""
    return _FOLDER_OR_DATE.sub("", one).lower() == _FOLDER_OR_DATE.sub("", other).lower()


async def _clearance_after(
    step: Step, box: BallotBox, poll: Poll, rivals: Sequence[RivalAnswer]
) -> tuple[Outcome, Clearance]:
    kind, outcome = box.kind, poll.outcome
    backed = poll.backed["answer"] if poll.backed else None
    running: Sequence[Call] = step.calls
    if outcome == "edited" and backed:
        running = await asyncio.to_thread(kind.edited, step.calls, backed)
        # The edit has the draft's free text, so it is no call that a voter made or that the check has seen.
        if await box.why_unfit(running):
            outcome, running = "rejected", step.calls
    why = await asyncio.to_thread(_why_only_a_person, step, outcome, running, kind)
    if why or outcome == "unsure":
        shown = pause_text([why] if why else list(_why_unsure(poll, box)), rivals)
        return "unsure", _clearance(step, [ruling("unsure", call, shown) for call in step.calls])
    if outcome == "rejected":
        rulings = [rejection(call, _why_rejected(poll.attempts[0], backed, kind)) for call in step.calls]
    else:
        pairs = zip(step.calls, running, strict=True)
        rulings = [
            ruling("approved", kind.as_compared(call)) if new is call else edit(new, "vote") for call, new in pairs
        ]
    return outcome, _clearance(step, rulings, await asyncio.to_thread(_objections, step, rulings, backed, kind))


def _clearance(step: Step, rulings: Sequence[Ruling], objections: Sequence[Objection] = ()) -> Clearance:
    by_id = {call["id"] or "": ruled for call, ruled in zip(step.calls, rulings, strict=True)}
    return {"step": step.id, "rulings": by_id, "objections": list(objections)}


def _objections(step: Step, rulings: Sequence[Ruling], backed: str | None, kind: GuardedCalls) -> list[Objection]:
    def is_disputed(call: Call) -> bool:
        return backed is not None and not any(kind.do_the_same(call, other) for other in kind.answer(backed).calls)

    return [
        Objection(
            step=step.id,
            by="vote",
            outcome=ruled["outcome"],
            name=call["name"],
            args=call["args"] if is_disputed(call) else None,
        )
        for call, ruled in zip(step.calls, rulings, strict=True)
        if ruled["outcome"] != "approved"
    ]


def _why_only_a_person(step: Step, outcome: Outcome, running: Sequence[Call], kind: GuardedCalls) -> str | None:
    """Voters copy what they see in the history, so no vote may undo an earlier objection."""
    for earlier in step.objections:
        name = earlier["name"]
        if earlier["by"] == "person" and any(call["name"] == name for call in step.calls):
            return f"A person has {earlier['outcome']} a call of {name} since the user last spoke."
        if earlier["args"] is not None and any(kind.do_the_same(call, earlier) for call in (*step.calls, *running)):
            return f"The voters have objected to {spelled([earlier])} since the user last spoke."
    rejected = {one["step"] for one in step.objections if (one["by"], one["outcome"]) == ("vote", "rejected")}
    if outcome == "rejected" and len(rejected) >= _MOST_REJECTIONS:
        return "The agent's calls have been rejected twice since the user last spoke, and would be again."
    return None


def _why_rejected(draft: Trace, backed: str | None, kind: GuardedCalls) -> str:
    why = "A check rejected the call."
    if draft["answer"] is None:
        why = (
            f"The call was rejected, because {'it was cut off' if draft['status'] == 'truncated' else draft['reason']}."
        )
    if backed is None:
        return f"{why} Correct it, or tell the user that it cannot be done."
    if proposed := kind.without_free_text(backed):
        rest = "" if proposed == kind.answer(backed).calls else " Write its other arguments yourself."
        return f"{why} It proposes this instead: {spelled(proposed)}. If that is right, make that call now.{rest}"
    return f"{why} Do not make it again. Look up what you lack, or tell the user why it cannot be done."


def _why_unsure(poll: Poll, box: BallotBox) -> Iterator[str]:
    if len(poll.asked) == 1:
        yield (
            "Nobody could give a second opinion: the agent's model is the only voter, and it cannot be asked for "
            "another sample. Give the guard other voters, or give the model a temperature above 0."
        )
    elif (most := (len(poll.asked) + 1) / (len(poll.asked) + 2)) < poll.min_confidence:
        yield f"{len(poll.asked)} ballots give at most {most:.2f}, so lower min_confidence or add voters."
    elif poll.min_confidence and replace(poll, min_confidence=0).backed:
        yield f"The majority is too small for a min_confidence of {poll.min_confidence:g}."
    else:
        yield "No majority backs this call."
    silent = (trace for trace in box.traces.values() if trace["answer"] is None and trace["status"] != "cancelled")
    yield from dict.fromkeys(
        f"{box.run.recipe.maker_of(trace)} cast no ballot: {_why_no_ballot(trace)}" for trace in silent
    )
    yield from (message for code, message in box.kind.grouping(()).warnings() if code == "comparison_failed")


def _why_no_ballot(trace: Trace) -> str:
    if "rejected" in trace and trace["attempt"]:  # the check's words may quote a voter's prose
        return "its calls failed your check"
    return f"its reply was cut off ({trace['reason']})" if trace["status"] == "truncated" else str(trace["reason"])


def _ballot_of(trace: Trace, box: BallotBox) -> Ballot:
    answer = trace["answer"]
    return Ballot(
        model=box.run.recipe.maker_of(trace),
        is_escalation=trace["phase"] == "escalation",
        status=trace["status"],
        calls=None if answer is None else [dict(call) for call in box.kind.without_free_text(answer)],
        reason=_why_no_ballot(trace) if answer is None else None,
    )


def shown_answer(answer: str, kind: GuardedCalls) -> str:
    calls = [{"arguments": call["args"], "name": call["name"]} for call in kind.without_free_text(answer)]
    return json.dumps(calls, separators=(",", ":"), ensure_ascii=False)


def _without_prose(report: Report, kind: GuardedCalls) -> Report:
    shown = report.copy()
    shown["votes"] = [{**vote, "answer": shown_answer(vote["answer"], kind)} for vote in report["votes"]]
    shown["candidates"] = [
        {
            **rival,
            "answer": shown_answer(rival["answer"], kind),
            "tool_calls": tool_calls_of(kind.without_free_text(rival["answer"])),
        }
        for rival in report["candidates"]
    ]
    return shown
