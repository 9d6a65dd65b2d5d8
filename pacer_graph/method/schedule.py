"""The state machine of sampling: which attempts to start, which to cancel, and when to stop."""

from collections import Counter
from collections.abc import Iterable, Sequence

from pacer_graph.method.auto import under_window
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.threshold import find_threshold, pruning_bar
from pacer_graph.method.verdict import IsProse, fruitless, never_prose, standing, verdict
from pacer_graph.method.vote import Groups
from pacer_graph.records import Phase, Status, Trace, unstarted, was_started, without_text


class Schedule:
    """Decides, and leaves the doing to a driver: the live sampler, or a replay on a virtual clock.

    A driver starts each attempt that is `due`, cancels an attempt at its first full window below its `bar`, and reports
    every ending to `end`. Once the schedule is `settled`, the driver cancels all that still run.

    Settling can take back the ballots of attempts that have already ended, so the run's traces are those in `ended`.
    """

    def __init__(self, recipe: Recipe, is_prose: IsProse = never_prose) -> None:
        self.recipe = recipe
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
        self._judge(groups)

    def phase(self, attempt: int) -> Phase:
        return "warmup" if attempt < self.recipe.warmup else "online"

    def due(self) -> int | None:
        """The attempt to start now, if there is one."""
        while self._next in self.ended or self._next in self.running:
            self._next += 1
        if self.settled or len(self.running) >= self.recipe.concurrency:
            return None
        return self._next if self._next < min(self.recipe.attempts, self.recipe.stop.horizon(self._standing)) else None

    def start(self, attempt: int) -> None:
        self.running.add(attempt)

    def bar(self, attempt: int) -> float | None:
        """The window mean under which this attempt is cancelled. It can rise at any ending."""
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
            self._judge(groups)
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
        if trace["answer"] is not None and self.recipe.stop.counts_ballots:
            self._ballots[trace["answer"]] += 1

    def _judge(self, groups: Groups) -> None:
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
        return verdict(self.recipe, self.ended.values(), self._groups, self._is_prose) == "clear"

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
