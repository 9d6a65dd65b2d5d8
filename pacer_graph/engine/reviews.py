"""Asking for reviews: their prompts, which must fit the reviewer's context, and cancelling those that cannot matter."""

from collections.abc import Sequence
from typing import NamedTuple

from langchain_core.messages import BaseMessage

from pacer_graph.answers.judge import clipped
from pacer_graph.answers.kind import Answer, Unusable
from pacer_graph.engine.excerpts import last_tokens, make_excerpt, write_up
from pacer_graph.engine.run import LEAST_ROOM, Participant, Run
from pacer_graph.method.tally import Pool, is_decided
from pacer_graph.models.base import Generation, Request
from pacer_graph.models.errors import ContextOverflow, PromptCut
from pacer_graph.prompts.messages import with_turn
from pacer_graph.prompts.templates import fill, placeholders
from pacer_graph.prompts.wording import with_support, without_support
from pacer_graph.records import Completion, PacketEntry, Review, ReviewPlan, Trace

SHRINK_STEPS = (1.0, 0.75, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.0)
"""The shares of the excerpts that are tried, until a prompt fits."""
NO_REVIEWS: ReviewPlan = {"attempts": [], "solution_tokens": 0, "review_tokens": 0, "pool_weight": 0, "shrunk": False}

_HIDDEN = "(not shown)"
_NO_ROOM = Completion("failed", "the review prompt does not fit the server's context, even with no excerpts")


class ReviewRound:
    """The reviews of one question. In a contested race, they stop once they cannot change the winner."""

    def __init__(self, plan: ReviewPlan, pool: Pool) -> None:
        self._running, self._pool = set(plan["attempts"]), pool
        self._ended: list[Review] = []
        self._generations: list[Generation] = []
        self._is_decided = False

    def watch(self, generation: Generation) -> None:
        self._generations.append(generation)
        if self._is_decided:
            generation.cancel()

    async def take(self, run: Run, ended: Sequence[Review]) -> None:
        self._ended += ended
        self._running -= {review["attempt"] for review in ended}
        if not (self._pool.cuts_reviews and self._running) or self._is_decided or run.caller.finishes_reviews:
            return
        if await run.count(is_decided, self._pool, list(self._ended), set(self._running)):
            self._is_decided = True
            for generation in self._generations:
                if not generation.has_ended:
                    generation.cancel()


class Tries(NamedTuple):
    completion: Completion
    """Of the last try."""
    tokens: int
    """Of all tries."""
    cut_at: int | None
    """Set if the server silently cut the prompt of a try, to this many tokens."""


async def ask_for_review(run: Run, trace: Trace, packet: Sequence[PacketEntry], plan: ReviewPlan) -> Tries:
    """If the prompt turns out too long, it is sent again with shorter excerpts."""
    reviewer = first = run.reviewer_of(trace["attempt"])
    completion, spent, cut_at = _NO_ROOM, 0, None
    for scale in SHRINK_STEPS:
        left: ReviewPlan = {**plan, "review_tokens": plan["review_tokens"] - (spent if run.budget else 0)}
        if left["review_tokens"] > 0 and (request := await review_request(run, trace, packet, left, scale, reviewer)):
            generation = reviewer.start(request)
            if run.review_round:
                run.review_round.watch(generation)
            completion = await run.completion_of(first, generation)
            spent += completion.lost_tokens + completion.tokens
            if not isinstance(error := completion.error, ContextOverflow):
                break
            cut_at = error.context_length if isinstance(error, PromptCut) else cut_at
            reviewer = reviewer.with_options(context_length=error.context_length or reviewer.options.context_length)
    return Tries(completion, spent, cut_at)


class Reading(NamedTuple):
    answer: Answer | None
    write_up: str
    why_unread: str | None = None
    """Set if the user's `extract` raised."""


def read_review(run: Run, completion: Completion) -> Reading:
    """This may block."""
    if completion.is_read:
        return Reading(None if completion.answer is None else run.kind.answer(completion.answer), completion.text)
    text = write_up(make_excerpt(completion.text, completion.token_lengths, run.settings))
    if completion.status != "finished":
        return Reading(None, text)
    try:
        return Reading(run.kind.read_review(completion, run.wording.review_prompt), text)
    except Unusable as why:
        return Reading(None, text, why.reason if why.cause == "extract_failed" else None)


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
    room = await run.room_after(reviewer, messages, wanted)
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


def wanted_room(reviewer: Participant, review_tokens: int) -> int:
    """Excerpts give way until a review has its limit, or else a third of the context."""
    context = reviewer.context_length
    return review_tokens if context is None else min(review_tokens, context // 3)


def review_messages(
    run: Run, answer: str, solution: str, packet: Sequence[PacketEntry], pool_weight: float
) -> list[BaseMessage]:
    template, most = run.wording.review, run.kind.longest_shown
    packet = [{**entry, "answer": clipped(entry["answer"], most)} for entry in packet]
    values = {
        "question": run.problem["question"],
        "solution": solution,
        "answer": clipped(answer, most),
        "format": run.wording.review_format,
        "packet": with_support(packet, pool_weight) or _HIDDEN,
        "candidates": without_support(packet) or _HIDDEN,
    }
    prompt = fill(template, values)
    if "question" in placeholders(template):
        return run.question.with_prompt(prompt)
    return with_turn(run.attempt_messages, prompt)


def packet_as_shown(run: Run, packet: Sequence[PacketEntry], pool_weight: float) -> str:
    used = placeholders(run.wording.review)
    if "packet" in used:
        return with_support(packet, pool_weight)
    return without_support(packet) if "candidates" in used else ""
