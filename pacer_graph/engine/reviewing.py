"""One trace's review."""

from collections.abc import Awaitable, Callable, Sequence

from typing_extensions import TypedDict

from pacer_graph.engine.context import LEAST_ROOM, room_after
from pacer_graph.engine.excerpts import last_tokens, make_excerpt, write_up
from pacer_graph.engine.review_plan import SHRINK_STEPS, review_messages, wanted_room
from pacer_graph.engine.run import Run
from pacer_graph.errors import ContextOverflow, ExtractFailed, PromptCut
from pacer_graph.models.openai.call import Call
from pacer_graph.models.openai.faults import explained
from pacer_graph.records import Completion, PacketEntry, Review, ReviewPlan, Status, Trace
from pacer_graph.runtime.workers import off_loop


class Reply(TypedDict):
    """What is kept of a review's completion. An evaluation's folder stores it."""

    status: Status
    reason: str | None
    tokens: int
    prompt_tokens: int
    text: str
    stated: str | None


Ask = Callable[[Run, Call, str], Awaitable[Reply]]


async def ask_server(run: Run, call: Call, name: str) -> Reply:
    await call.run(run.config, name)
    if call.error and not call.cancelled and call.server_is_gone and run.resumable:
        raise explained(call.error, run.session.endpoint)
    return await off_loop(_read_reply, run, call.completion(), name.startswith("review"))


def _read_reply(run: Run, said: Completion, is_review: bool) -> Reply:
    stated, reason = None, said.reason
    try:
        if is_review and said.status == "finished":
            stated = run.kind.answer_of(said, run.wording.review_prompt, review=True)
    except ExtractFailed as error:
        reason = str(error)
    return {
        "status": said.status,
        "reason": reason,
        "tokens": said.lost_tokens + said.tokens,
        "prompt_tokens": said.prompt_tokens * said.requests,
        "text": write_up(make_excerpt(said.text, said.token_lengths, run.settings)),
        "stated": stated,
    }


async def review_trace(
    run: Run, trace: Trace, packet: Sequence[PacketEntry], plan: ReviewPlan, ask: Ask = ask_server
) -> Review:
    answer = trace["answer"] or ""
    reply, spent, cut_at = _NO_ROOM, 0, None
    for scale in SHRINK_STEPS:
        left: ReviewPlan = (
            {**plan, "review_tokens": plan["review_tokens"] - spent} if run.settings.token_budget else plan
        )
        if left["review_tokens"] > 0 and (call := await review_call(run, trace, packet, left, scale)):
            reply = await ask(run, call, f"review {trace['attempt']}")
            spent += reply["tokens"]
            cut_at = call.error.context_length if isinstance(call.error, PromptCut) else cut_at
            if not isinstance(call.error, ContextOverflow):
                break
    stated = reply["stated"]
    changed = stated is not None and not await run.kind.matching(answer, [stated])
    review: Review = {
        "attempt": trace["attempt"],
        "answer": answer,
        "revised_answer": stated if stated is not None and changed else answer,
        "changed": changed,
        "status": reply["status"],
        "reason": reply["reason"],
        "text": reply["text"],
        "tokens": spent,
        "prompt_tokens": reply["prompt_tokens"],
    }
    if verdicts := run.judge.take_fresh():
        review["verdicts"] = verdicts
    return {**review, "cut_at": cut_at} if cut_at else review


async def review_call(
    run: Run, trace: Trace, packet: Sequence[PacketEntry], plan: ReviewPlan, scale: float = 1.0
) -> Call | None:
    """None if it does not fit at this scale. The plan fits, but an edit or another prompt may not."""

    def end_of(text: str) -> str:
        return text[len(text) - int(len(text) * scale) :]

    solution = end_of(last_tokens(trace["excerpt"], plan["solution_tokens"]))
    shown: list[PacketEntry] = [{**entry, "rationale": end_of(entry["rationale"])} for entry in packet]
    messages = review_messages(run, trace["answer"] or "", solution, shown, plan["pool_weight"])
    wanted = plan["review_tokens"]
    room = await room_after(run, messages, wanted)
    if room.tokens < min(wanted, max(LEAST_ROOM, wanted_room(run, wanted) // 2 if scale else 0)):
        return None
    seed = run.recipe.review_seed(trace["attempt"])
    return run.call(messages, limit=room.tokens, seed=seed, logprobs=False, window=run.recipe.window)


_NO_ROOM: Reply = {
    "status": "failed",
    "reason": "the review prompt does not fit the server's context, even with no excerpts",
    "tokens": 0,
    "prompt_tokens": 0,
    "text": "",
    "stated": None,
}
