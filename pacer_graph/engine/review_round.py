"""What the reviews of one question share. In a contested race, they stop once they cannot change the winner."""

import math
from collections.abc import Sequence

from pacer_graph.engine.pool import Pool, groups_after, revised_answers
from pacer_graph.engine.run import Run
from pacer_graph.method.vote import is_decided, tally
from pacer_graph.models.base import Generation
from pacer_graph.records import Review, ReviewPlan


class ReviewRound:
    """Is told of each review that ends. Live reviews are shown to `watch`, so that it can cancel them."""

    def __init__(self, run: Run, pool: Pool, plan: ReviewPlan) -> None:
        self.decided = False
        self.open = set(plan["attempts"])
        self.run = run
        self._pool = pool
        self._ended: list[Review] = []
        self._calls: list[Generation] = []

    def watch(self, generation: Generation) -> None:
        self._calls.append(generation)
        if self.decided:
            generation.cancel()

    async def take(self, reviews: Sequence[Review]) -> None:
        self.run.judge.remember(verdict for review in reviews for verdict in review.get("verdicts", ()))
        self._ended += reviews
        self.open -= {review["attempt"] for review in reviews}
        if self.open and self._pool.cuts_reviews and not self.decided and await self._is_decided():
            self.decided = True
            for call in self._calls:
                if not call.has_ended:
                    call.cancel()

    async def _is_decided(self) -> bool:
        ended, still_open = list(self._ended), set(self.open)  # more may end while these are grouped
        pool, groups = self._pool, await groups_after(self.run, self._pool, ended)
        locked = [trace for trace in pool.members if trace["attempt"] not in still_open]
        votes = tally(locked, groups, weighted=pool.weighted, revised=revised_answers(ended))
        if self.run.kind.scores([]) is not None:  # voting field by field, only a majority is sure to win
            return is_decided(votes[:1], pool.weight - math.fsum(vote.weight for vote in votes[:1]))
        return is_decided(votes, pool.weight - math.fsum(vote.weight for vote in votes))


async def replay_round(run: Run, pool: Pool, plan: ReviewPlan, whole: Sequence[Review]) -> list[Review]:
    """What a live round would have left of reviews that ran to their end, had they all advanced together."""
    live, now = ReviewRound(run, pool, plan), 0
    await live.take([])
    kept: list[Review] = []
    for review in sorted(whole, key=lambda review: review["tokens"]):
        if live.decided:
            unchanged: Review = {**review, "revised_answer": review["answer"], "changed": False}
            kept.append({**unchanged, "status": "cancelled", "reason": "settled", "tokens": now, "text": ""})
        else:
            kept.append(review)
            now = review["tokens"]
            await live.take([review])
    return kept
