"""The recorded driver of a `Schedule`: what a live run would have done with traces that ran to their end.

All streams advance together on a virtual clock, one token a tick.
"""

import heapq
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from pacer_graph.answers.kind import Groups
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.schedule import MOST_TOGETHER, Schedule
from pacer_graph.method.screening import Profile, with_scores
from pacer_graph.method.tally import IsProse, Pool, is_decided, never_prose
from pacer_graph.records import Review, Trace

# Within a tick every stream gets its token, which may cancel it, before any stream's end is noticed.
_DIPS, _ENDS = range(2)

Regroup = Callable[[Sequence[str]], Groups]
"""Groups the answers so far, for a kind of answer whose groups depend on them."""


class WholeTrace(NamedTuple):
    trace: Trace
    profiles: Mapping[int, Profile] = {}
    """By window, for every window that a replay may use. Empty if the trace has no confidences."""

    def profile(self, window: int | None) -> Profile:
        return self.profiles[window] if self.profiles and window else Profile()


class Replayed(NamedTuple):
    traces: list[Trace]
    """Of the attempts that share a request, only the first has its `prompt_tokens`."""
    threshold: float | None
    started_at: dict[int, int]
    """The tick at which each attempt started, for those that did."""

    @property
    def ticks(self) -> int:
        """How long sampling took."""
        return max(tick + self.traces[attempt]["tokens"] for attempt, tick in self.started_at.items())


def _groups_with(trace: Trace, schedule: Schedule, groups: Groups | Regroup) -> Groups:
    if not callable(groups):
        return groups
    ended = sorted({**schedule.ended, trace["attempt"]: trace}.items()) if schedule.recipe.stop.counts_ballots else ()
    return groups([one["answer"] for _, one in ended if one["answer"] is not None])


def replay(
    recorded: Sequence[WholeTrace],
    recipe: Recipe,
    groups: Groups | Regroup,
    is_prose: IsProse = never_prose,
    most_together: Callable[[int], int] = lambda attempt: MOST_TOGETHER,
) -> Replayed:
    """Run `recipe` on the first of `recorded`. `groups` must cover their answers. `most_together` is the schedule's."""
    schedule, now = Schedule(recipe, is_prose, lambda attempt: now - started_at[attempt], most_together), 0
    started_at: dict[int, int] = {}
    sharing: set[int] = set()
    bars: dict[int, float | None] = {}
    events: list[tuple[int, int, int]] = []

    def watch(attempt: int) -> None:
        if (bar := schedule.bar(attempt)) != bars.get(attempt):
            bars[attempt] = bar
            if (token := recorded[attempt].profile(schedule.window).first_below(bar)) is not None:
                heapq.heappush(events, (max(now, started_at[attempt] + token), _DIPS, attempt))

    def ending(attempt: int, cancelled_as: str | None) -> Trace:
        whole, tokens = recorded[attempt], now - started_at[attempt]
        trace: Trace = {**whole.trace, "attempt": attempt, "phase": schedule.phase(attempt)}
        trace.pop("shares_request", None)
        # A live run of a method that does not score would have asked for no logprobs.
        windows = recipe.windows if schedule.window is None else [schedule.window]
        profiles = {0: Profile()}
        if recipe.steps.scores:
            profiles = {window: whole.profile(window).under(recipe.trace_score) for window in windows}
        if cancelled_as:
            profiles = {window: Profile(profile.lowest_after(tokens)) for window, profile in profiles.items()}
            trace.update({"status": "cancelled", "reason": cancelled_as, "answer": None})
            trace.update({"tokens": tokens, "length": tokens, "scored": min(tokens, trace["scored"])})
        return with_scores(trace, profiles)

    while not schedule.settled:
        while together := schedule.due():
            sharing.update(together[1:])
            for attempt in together:
                schedule.start(attempt)
                started_at[attempt] = now
                heapq.heappush(events, (now + recorded[attempt].trace["tokens"], _ENDS, attempt))
                watch(attempt)
        if not schedule.running:
            break
        if (
            schedule.patience
            and now < (outgrown := started_at[max(schedule.running)] + schedule.patience) < events[0][0]
        ):
            now = outgrown
            continue
        at, kind, attempt = heapq.heappop(events)
        if attempt in schedule.running:
            now = at
            trace = ending(attempt, schedule.reason_below_bar(attempt) if kind == _DIPS else None)
            schedule.end(trace, _groups_with(trace, schedule, groups))
            for other in schedule.running if recipe.steps.scores else ():
                watch(other)
    for attempt in sorted(schedule.running):
        schedule.end(ending(attempt, "settled"), {})
    schedule.leave_out(range(recipe.attempts), "cancelled", "settled")
    traces = [schedule.ended[attempt] for attempt in range(recipe.attempts)]
    for attempt in sharing:
        traces[attempt] = {**traces[attempt], "shares_request": True, "prompt_tokens": 0}
    return Replayed(traces, schedule.threshold, started_at)


def replay_reviews(pool: Pool, whole: Sequence[Review]) -> list[Review]:
    """What a live run would have left of reviews that ran to their end."""
    waiting, ended = sorted(whole, key=lambda review: review["tokens"]), list[Review]()
    while waiting and not (pool.cuts_reviews and is_decided(pool, ended, {review["attempt"] for review in waiting})):
        ended.append(waiting.pop(0))
    now = ended[-1]["tokens"] if ended else 0
    for review in waiting:
        unchanged: Review = {**review, "revised_answer": review["answer"], "changed": False}
        ended.append({**unchanged, "status": "cancelled", "reason": "settled", "tokens": now, "text": ""})
    return ended
