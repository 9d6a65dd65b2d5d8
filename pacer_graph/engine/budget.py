"""Sharing a `token_budget` between the attempts and the reviews."""

from collections.abc import Collection, Iterable, Sequence

from pacer_graph.method.recipe import METHODS
from pacer_graph.models.base import Generation
from pacer_graph.records import Trace, TraceSummary
from pacer_graph.settings import Settings


class TokenBudget:
    """Starts only attempts that can be expected to finish: half of many traces is worth nothing."""

    def __init__(self, settings: Settings, budget: int, limit: int) -> None:
        self._settings = settings
        self._budget = budget
        self._limit = limit
        self._free = budget
        self._usual: int | None = None
        self._largest_batch = 1

    def update(self, ended: Sequence[Trace], pool_size: int) -> None:
        self._usual = usual_length(ended)
        reserve = 0
        unanimous = len({trace["answer"] for trace in ended} - {None}) < 2
        if METHODS[self._settings.method].reviews and (self._settings.review_unanimous or not unanimous):
            need = review_need(self._settings.review_tokens, self._usual)
            reserve = review_reserve(self._budget, pool_size + 1, need)
        self._free = self._budget - reserve - sum(trace["tokens"] for trace in ended)

    def left(self, running: Collection[Generation]) -> int:
        return self._free - sum(call.tokens for call in running)

    def may_start(self, running: Collection[Generation]) -> bool:
        expected = self._usual or self._limit
        if not running:
            return self._free >= (self._usual or 1)
        return self._free - sum(max(expected, call.tokens) for call in running) >= expected

    def overdrawn(self, running: Collection[Generation], batch: int) -> list[Generation]:
        """The calls to cancel now, shortest first, so that the others' next batches still fit."""
        self._largest_batch = max(self._largest_batch, batch)
        live = [call for call in running if not call.cancelled and not call.has_ended]
        affordable = max(0, self.left(running)) // self._largest_batch
        return sorted(live, key=lambda call: -call.tokens)[affordable:] if affordable < len(live) else []


def usual_length(traces: Iterable[TraceSummary]) -> int | None:
    """The mean length of the traces that ran to their end."""
    lengths = [trace["tokens"] for trace in traces if trace["status"] in ("finished", "truncated")]
    return max(1, sum(lengths) // len(lengths)) if lengths else None


def review_need(review_tokens: int, trace_length: int | None) -> int:
    """What to expect one review to take: it may solve the problem again, and then some."""
    return review_tokens if trace_length is None else min(review_tokens, trace_length * 3 // 2)


def review_reserve(budget: int, pool_size: int, need: int) -> int:
    """Tokens kept back from sampling. At most half, or there would be little to review."""
    return min(budget // 2, pool_size * need)


def share_reviews(left: int, pool_size: int, need: int, review_tokens: int) -> tuple[int, int]:
    """How many traces to review, and the limit of each. A few whole reviews beat many cut-off ones."""
    if left <= 0 or pool_size == 0:
        return 0, 0
    count = min(pool_size, max(1, left // need))
    return count, min(review_tokens, left // count)
