"""The state machine of sampling: which attempts to start, which to cancel, and when to stop."""

import statistics
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import takewhile

from pacer_graph.answers.kind import Groups
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.screening import find_threshold, pruning_bar, under_window
from pacer_graph.method.tally import IsProse, fruitless, how_it_stands, never_prose, standing
from pacer_graph.records import Phase, Status, Trace, unstarted, was_started, without_text

_ENOUGH_TO_TELL = 16
MOST_TOGETHER = 32
"""The most attempts that share one request. More would all land on one replica, and break together."""


class Schedule:
    """Decides, and leaves the doing to a driver: the live sampler, or a replay on a virtual clock.

    A driver starts the attempts that are `due`, cancels one at its first full window below its `bar`, and reports
    every ending to `end`. Once the schedule is `settled`, the driver cancels all that still run.

    Settling can take back the ballots of attempts that have already ended, so the run's traces are those in `ended`.
    """

    def __init__(
        self,
        recipe: Recipe,
        is_prose: IsProse = never_prose,
        tokens_of: Callable[[int], int] = lambda attempt: 0,
        most_together: Callable[[int], int] = lambda attempt: MOST_TOGETHER,
    ) -> None:
        """The driver tells how many tokens a running attempt has, and how many choices an attempt's server takes."""
        self.recipe = recipe
        self._tokens_of, self._most_together = tokens_of, most_together
        self.patience: int | None = None
        """If set, attempts start in steps, and a step waits for each running attempt until it has this many tokens."""
        self._step_end = 0
        self._run_to_their_end: set[int] = set()
        self._is_prose = is_prose
        self.ended: dict[int, Trace] = {}
        self.running: set[int] = set()
        self.settled = False
        self.warmed_up = recipe.warmup == 0
        """Whether the threshold has been decided. It may have been decided that there is none."""
        self.threshold: float | None = None
        self.window = recipe.window
        """Under "auto" it is None until the warm-up has ended, and traces have no stability until then."""
        self._pruning_bar: float | None = None
        self._ballots: Counter[str] = Counter()
        self._standing = standing(recipe, 0, {}, {}, fruitless=0)
        self._groups: Groups = {}
        self._next = 0

    def take_over(self, earlier: Sequence[Trace], threshold: float | None, groups: Groups) -> None:
        """Go on from traces that include the whole warm-up, with the threshold that it gave."""
        self.warmed_up, self.threshold, self.window = True, threshold, self.recipe.window_after(earlier)
        for trace in earlier:
            self._record(trace)
        self._apply_stop_rule(groups)

    def phase(self, attempt: int) -> Phase:
        return "warmup" if attempt < self.recipe.warmup else "online"

    def due(self) -> Sequence[int]:
        """The attempts to start now, all in one request. Ask again when they have started."""
        while self._next in self.ended or self._next in self.running:
            self._next += 1
        first, free = self._next, self.recipe.concurrency - len(self.running)
        if self.settled or free <= 0 or first >= self.recipe.attempts:
            return ()
        recipe, voters = self.recipe, len(self.recipe.voters)
        most = self._most_together(first) if recipe.voter_of(first).shares_requests else 1
        in_steps = self.patience and most > 1 and self.threshold is None and (self.warmed_up or not recipe.prunes)
        horizon = self._horizon_in_steps(free) if in_steps else recipe.stop.horizon(self._standing)
        same_voter = range(first, min(recipe.attempts, horizon, first + free), voters)[:most]
        return list(takewhile(self._may_share, same_voter)) or same_voter[:1]

    def _may_share(self, attempt: int) -> bool:
        """Closing a request cancels all its attempts, so those that a bar could cancel have requests of their own."""
        if attempt in self.running or attempt in self.ended:
            return False
        if attempt < self.recipe.warmup:
            return not self.recipe.prunes
        return self.threshold is None if self.warmed_up else self._is_first_wave_under_auto()

    def _is_first_wave_under_auto(self) -> bool:
        """True before any attempt has ended. These attempts may share one request, since "auto" seldom screens."""
        return self.recipe.keep_percent is None and not self.ended and self.recipe.shares_requests

    def _horizon_in_steps(self, free: int) -> int:
        if self._next >= self._step_end and all(self._tokens_of(n) >= (self.patience or 0) for n in self.running):
            end, warmup = self.recipe.stop.horizon_of_step(self._standing), self.recipe.warmup
            # Only the whole warm-up tells whether later attempts may share, so its last few join this step.
            if self._next < warmup < 3 * end / 2 and self._standing.fruitless is None:
                end = warmup
            self._step_end = min(end, self._next + free)
        return self._step_end

    def could_settle(self, ungrouped: Sequence[Trace]) -> bool:
        """Whether these endings would settle the question, if their answers all agreed with the leader."""
        counts = Counter(self._groups[answer] for answer in self._ballots.elements())
        fresh = [trace["answer"] for trace in ungrouped if trace["answer"] is not None]
        groups = {**dict.fromkeys(fresh, max(counts, key=counts.__getitem__, default="")), **self._groups}
        ended = {**self.ended, **{trace["attempt"]: trace for trace in ungrouped}}
        now = standing(self.recipe, len(ended), self._ballots + Counter(fresh), groups)
        return self.recipe.stop.decided_by(now, ended, groups) is not None or self.recipe.stop.is_over(now)

    def start(self, attempt: int) -> None:
        self.running.add(attempt)
        if not self.warmed_up and self._is_first_wave_under_auto():
            self._run_to_their_end.add(attempt)

    def bar(self, attempt: int) -> float | None:
        """The window mean under which this attempt is cancelled. It can rise at any ending."""
        if attempt in self._run_to_their_end or not self.recipe.cancels:
            return None
        return self._pruning_bar if attempt < self.recipe.warmup else self.threshold

    def reason_below_bar(self, attempt: int) -> str:
        return "pruned" if attempt < self.recipe.warmup else "unstable"

    def end(self, trace: Trace, groups: Groups) -> Trace:
        """Take in an ending, and give back its trace as the run keeps it.

        If the stopping rule counts ballots, `groups` must cover every answer so far, this one included.
        """
        # Whatever it did while its cancellation was on the way must not reopen what was settled.
        self._record(_uncounted(trace) if self.settled else trace)
        recipe = self.recipe
        if recipe.prunes and recipe.keep_percent and trace["answer"] is not None and not self.warmed_up:
            self._pruning_bar = pruning_bar(self.ended.values(), recipe.warmup, recipe.keep_percent)
        if not self.settled and (was_started(trace) or trace["reason"] != "budget"):
            self._apply_stop_rule(groups)
        self._finish_warmup()
        return self.ended[trace["attempt"]]

    def leave_out(self, attempts: Iterable[int], status: Status, reason: str) -> list[Trace]:
        """Give up those of `attempts` that have not started."""
        waiting = [attempt for attempt in attempts if attempt not in self.ended and attempt not in self.running]
        for attempt in waiting:
            self._record(unstarted(attempt, self.phase(attempt), status, reason))
        self._finish_warmup()
        return [self.ended[attempt] for attempt in waiting]

    def _record(self, trace: Trace) -> None:
        self.running.discard(trace["attempt"])
        self.ended[trace["attempt"]] = trace if self.window is None else under_window(trace, self.window)
        # The first few tell how long replies are, and a long run should not work it out at every ending.
        if trace["status"] != "cancelled" and len(self.ended) <= _ENOUGH_TO_TELL and self.recipe.shares_requests:
            self.patience = patience_with_short_replies(self.ended.values())
        if trace["answer"] is not None and self.recipe.stop.counts_ballots:
            self._ballots[trace["answer"]] += 1

    def _apply_stop_rule(self, groups: Groups) -> None:
        recipe, traces, self._groups = self.recipe, self.ended.values(), groups
        in_vain = fruitless(traces, groups, self._is_prose) if recipe.stop.counts_ballots else None
        self._standing = standing(recipe, len(traces), self._ballots, groups, fruitless=in_vain)
        counted = recipe.stop.decided_by(self._standing, self.ended, groups)
        if counted is not None:
            self.ended.update({n: _uncounted(trace) for n, trace in self.ended.items() if n >= counted})
        self.settled = counted is not None or recipe.stop.is_over(self._standing)
        if self.settled and recipe.stop.plain_when_clear and self._is_clear():
            self.threshold = None

    def _is_clear(self) -> bool:
        return how_it_stands(self.recipe, self.ended.values(), self._groups, self._is_prose) == "clear"

    def _finish_warmup(self) -> None:
        if self.warmed_up or not (self.settled or len(self.ended) >= self.recipe.warmup):
            return
        warmup = [attempt for attempt in self.ended if attempt < self.recipe.warmup]
        if len(warmup) < self.recipe.warmup and not self.settled:
            return
        self.warmed_up, self.window = True, self.recipe.window_after(self.ended.values())
        self.ended = {attempt: under_window(trace, self.window) for attempt, trace in self.ended.items()}
        keep_percent = self.recipe.keep_percent_after(self.ended.values())
        # Screening a clear question could leave one confident dissenter to win it.
        if keep_percent is not None and not self._is_clear():
            counted = [self.ended[attempt] for attempt in warmup if self.ended[attempt]["reason"] != "settled"]
            self.threshold = find_threshold(counted, len(counted), keep_percent)


def _uncounted(trace: Trace) -> Trace:
    """The trace of an attempt that the question was settled without. Its tokens still count."""
    kept = without_text(trace)
    kept.pop("rejected", None)
    return {**kept, "status": "cancelled", "reason": "settled", "answer": None}


# A generated token usually costs about four of the prompt's.
PRICE_RATIO = 4
_LEAST_PATIENCE = 64


def patience_with_short_replies(traces: Collection[Trace]) -> int | None:
    """The tokens after which a step stops waiting for a running attempt. None if the replies are not short."""
    finished = [trace for trace in traces if trace["status"] == "finished"]
    if not finished:
        return None
    usual = statistics.median_low(trace["length"] for trace in finished)
    is_short = 0 < PRICE_RATIO * usual <= max(trace["prompt_tokens"] for trace in traces)
    return _LEAST_PATIENCE + 4 * usual if is_short or all(trace.get("bare") for trace in finished) else None
