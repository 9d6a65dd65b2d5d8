"""One trace's review."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace

from pacer_graph.engine.context import LEAST_ROOM, room_after
from pacer_graph.engine.excerpts import last_tokens, make_excerpt, write_up
from pacer_graph.engine.review_plan import SHRINK_STEPS, review_messages, wanted_room
from pacer_graph.engine.run import Participant, Run
from pacer_graph.errors import ExtractFailed
from pacer_graph.models.base import Generation, Request
from pacer_graph.models.errors import ContextOverflow, PromptCut, ServerError
from pacer_graph.records import Completion, PacketEntry, Review, ReviewPlan, Trace

_NO_ROOM = Completion("failed", "the review prompt does not fit the server's context, even with no excerpts")


async def completion_of(run: Run, asked: Participant, generation: Generation) -> Completion:
    """A failure is returned, unless the model is gone and the run can be resumed when it is back."""
    said = await generation.completion()
    if isinstance(said.error, ServerError) and said.model_is_gone and run.resumable and run.depends_on(asked):
        raise asked.model.explain(said.error)
    return said


def read_review(run: Run, said: Completion) -> tuple[str | None, str | None, str]:
    """The answer that a review states, the reason for its status, and its write-up. This may block."""
    stated, reason = said.answer, said.reason
    try:
        if said.status == "finished" and not said.is_read:
            stated = run.kind.answer_of(said, run.wording.review_prompt, review=True)
    except ExtractFailed as error:
        reason = str(error)
    return (
        stated,
        reason,
        said.text if said.is_read else write_up(make_excerpt(said.text, said.token_lengths, run.settings)),
    )


async def review_trace(
    run: Run,
    traces: Sequence[Trace],
    attempt: int,
    packet: Sequence[PacketEntry],
    plan: ReviewPlan,
    on_start: Callable[[Generation], None] = lambda generation: None,
) -> Review:
    trace = traces[attempt]
    answer, reviewer = trace["answer"] or "", run.reviewer_of(trace["attempt"])
    said, spent, cut_at = _NO_ROOM, 0, None
    for scale in SHRINK_STEPS:
        left: ReviewPlan = (
            {**plan, "review_tokens": plan["review_tokens"] - spent} if run.settings.token_budget else plan
        )
        if left["review_tokens"] > 0 and (request := await review_request(run, trace, packet, left, scale, reviewer)):
            on_start(generation := reviewer.start(request))
            said = await completion_of(run, run.reviewer_of(trace["attempt"]), generation)
            spent += said.lost_tokens + said.tokens
            cut_at = said.error.context_length if isinstance(said.error, PromptCut) else cut_at
            if not isinstance(said.error, ContextOverflow):
                break
            context = said.error.context_length or reviewer.options.context_length
            reviewer = reviewer._replace(options=replace(reviewer.options, context_length=context))
    stated, reason, text = await asyncio.to_thread(read_review, run, said)
    if stated is not None and not await _may_move(run, answer, stated, traces, packet):
        stated = None
    rejection = None if stated is None else await run.checker.why_rejected(run.kind, stated)
    changed = stated is not None and not rejection and not await run.kind.matching(answer, [stated])
    review: Review = {
        "attempt": trace["attempt"],
        "answer": answer,
        "revised_answer": stated if stated is not None and changed else answer,
        "changed": changed,
        "status": said.status,
        "reason": "settled" if said.status == "cancelled" else reason,
        "text": text,
        "tokens": spent,
        "prompt_tokens": said.prompt_tokens * said.requests,
        "model": reviewer.name,
        "cached_tokens": said.cached_tokens,
    }
    if stated is not None and rejection:
        review.update({"reason": rejection, "cause": "rejected", "rejected": stated})
    if verdicts := run.judge.take_fresh():
        review["verdicts"] = verdicts
    return {**review, "cut_at": cut_at} if cut_at else review


async def _may_move(run: Run, answer: str, stated: str, traces: Sequence[Trace], packet: Sequence[PacketEntry]) -> bool:
    """Where there are tools, a review chooses among what was proposed.

    A model can take the review prompt for a new request, and repeat a write. And its words may only describe the
    calls, so they withdraw them only by agreeing with a candidate that makes none.
    """
    if run.kind.tool_calls_of(stated):
        return bool(await run.kind.matching(stated, (trace["answer"] for trace in traces)))
    if not run.kind.tool_calls_of(answer):
        return True
    callless = [entry["answer"] for entry in packet if not run.kind.tool_calls_of(entry["answer"])]
    return bool(callless and await run.kind.matching(stated, callless))


async def review_request(
    run: Run,
    trace: Trace,
    packet: Sequence[PacketEntry],
    plan: ReviewPlan,
    scale: float = 1.0,
    reviewer: Participant | None = None,
) -> Request | None:
    """None if it does not fit at this scale. The plan fits, but an edit or another prompt may not."""

    def end_of(text: str) -> str:
        return text[len(text) - int(len(text) * scale) :]

    solution = end_of(last_tokens(trace["excerpt"], plan["solution_tokens"]))
    shown: list[PacketEntry] = [{**entry, "rationale": end_of(entry["rationale"])} for entry in packet]
    messages = review_messages(run, trace["answer"] or "", solution, shown, plan["pool_weight"])
    wanted, reviewer, attempt = plan["review_tokens"], reviewer or run.reviewer_of(trace["attempt"]), trace["attempt"]
    room = await room_after(run, reviewer, messages, wanted)
    if room.tokens < min(wanted, max(LEAST_ROOM, wanted_room(reviewer, wanted) // 2 if scale else 0)):
        return None
    seed = run.recipe.review_seed(attempt)
    return run.request(
        "review",
        messages,
        room.tokens,
        run.recipe.window,
        number=attempt,
        seed=seed,
        may_wait=lambda: run.depends_on(run.reviewer_of(attempt)),
    )
