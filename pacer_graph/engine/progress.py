"""The events that tell a caller how sampling is going."""

from collections.abc import Callable, Sequence

from pacer_graph.background import now
from pacer_graph.engine.run import Run
from pacer_graph.engine.warnings import about_window
from pacer_graph.method.schedule import Schedule
from pacer_graph.models.base import Generation
from pacer_graph.records import Phase, Trace, summary, was_started

_SECONDS_BETWEEN_COUNTS = 0.25


class Progress:
    def __init__(self, run: Run, schedule: Schedule, attempts: Sequence[int]) -> None:
        self._run, self._schedule, self._attempts = run, schedule, attempts
        self._phases: set[Phase] = set()
        self._threshold: list[float | None] = []
        """Empty until one has been told, because None is a threshold too."""
        self._next_count = 0.0

    def began(self, phase: Phase) -> None:
        if phase not in self._phases:
            self._phases.add(phase)
            total = sum(self._schedule.phase(number) == phase for number in self._attempts)
            self._run.emit({"type": "pacer.phase", "phase": phase, "total": total})

    def ended(self, trace: Trace) -> None:
        if was_started(trace):
            self.began(trace["phase"])
        self._run.emit({"type": "pacer.trace_ended", **summary(trace)})

    def count(self, ended_tokens: int, running: Callable[[], Sequence[Generation]]) -> None:
        if now() >= self._next_count:
            self._next_count, calls = now() + _SECONDS_BETWEEN_COUNTS, running()
            tokens, streaming = sum(call.tokens for call in calls), sum(call.holds_stream for call in calls)
            self._run.emit({"type": "pacer.tokens", "running": streaming, "tokens": ended_tokens + tokens})

    def skip_threshold(self) -> None:
        """An earlier node has told it."""
        self._threshold = [self._schedule.threshold]

    def tell_threshold(self) -> None:
        """A race that turns out clear drops its threshold, so there can be two to tell."""
        run, schedule = self._run, self._schedule
        if not (run.recipe.warmup and schedule.warmed_up) or self._threshold == [schedule.threshold]:
            return
        self._threshold = [schedule.threshold]
        run.emit({"type": "pacer.threshold", "threshold": schedule.threshold})
        if schedule.threshold is not None and len(schedule.ended) < run.recipe.attempts and not schedule.settled:
            for code, message in about_window(run.recipe, list(schedule.ended.values())):
                run.emit({"type": "pacer.notice", "code": code, "message": message})
