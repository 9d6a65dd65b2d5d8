"""From the outcome of a vote to a ruling on each call, in words that the model or a person can act on."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Call
from pacer_graph.hosts.guard.asking import description
from pacer_graph.hosts.guard.clearance import Clearance, Objection, Ruling, edit, rejection, ruling, spelled
from pacer_graph.hosts.guard.polling import Polling
from pacer_graph.hosts.guard.step import Step
from pacer_graph.method.backing import Outcome, Poll
from pacer_graph.records import RivalAnswer, Trace

_MOST_REJECTIONS = 2


async def verdict_on(
    step: Step, polling: Polling, poll: Poll, rivals: Sequence[RivalAnswer]
) -> tuple[Outcome, Clearance]:
    kind, outcome = polling.kind, poll.outcome
    backed = poll.backed["answer"] if poll.backed else None
    running: Sequence[Call] = step.calls
    if outcome == "edited" and backed:
        running = await asyncio.to_thread(kind.edited, step.calls, backed)
        # The edit has the draft's free text, so it is no call that a voter made or that the check has seen.
        if await polling.why_unfit(running):
            outcome, running = "rejected", step.calls
    why = await asyncio.to_thread(_why_only_a_person, step, outcome, running, kind)
    if why or outcome == "unsure":
        shown = description([why] if why else list(_why_unsure(poll, polling)), rivals)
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
    return {"step": step.name, "rulings": by_id, "objections": list(objections)}


def _objections(step: Step, rulings: Sequence[Ruling], backed: str | None, kind: GuardedCalls) -> list[Objection]:
    def is_disputed(call: Call) -> bool:
        return backed is not None and not any(kind.do_the_same(call, other) for other in kind.answer(backed).calls)

    return [
        Objection(
            step=step.name,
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


def _why_unsure(poll: Poll, polling: Polling) -> Iterator[str]:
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
    silent = (trace for trace in polling.traces.values() if trace["answer"] is None and trace["status"] != "cancelled")
    yield from dict.fromkeys(
        f"{polling.run.recipe.maker_of(trace)} cast no ballot: {_why_silent(trace)}" for trace in silent
    )
    yield from (message for code, message in polling.kind.grouping(()).warnings() if code == "comparison_failed")


def _why_silent(trace: Trace) -> str:
    if "rejected" in trace and trace["attempt"]:  # the check's words may quote a voter's prose
        return "its calls failed your check"
    return f"its reply was cut off ({trace['reason']})" if trace["status"] == "truncated" else str(trace["reason"])
