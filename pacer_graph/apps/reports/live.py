"""A run's progress on standard error, fed by the graph's events."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from pacer_graph.apps.reports.terminal import console, note, one_line
from pacer_graph.events import ProgressEvent
from pacer_graph.records import was_started

_PHASES = {"warmup": "Warm-up", "online": "Sampling", "escalation": "Escalate", "review": "Review"}
_LOGGED = "server_away"  # every command shows that one through the log


@contextmanager
def live_display() -> Iterator[Callable[[ProgressEvent], None]]:
    """Bars on a terminal; plain lines anywhere else."""
    screen = console(stderr=True)
    if not screen.is_terminal:
        yield _print_line
        return
    columns = TextColumn("{task.description:<8}"), BarColumn(16), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, TextColumn("{task.fields[detail]}", markup=False), console=screen) as progress:
        yield _Bars(progress).show


def _print_line(event: ProgressEvent) -> None:
    if event["type"] == "pacer.phase" and event["phase"] in _PHASES:
        note(f"{_PHASES[event['phase']]}: {'' if event['phase'] == 'review' else 'up to '}{event['total']} traces")
    elif event["type"] == "pacer.trace_ended" and was_started(event):
        detail = (
            f"answer {one_line(event['answer'])}" if event["status"] == "finished" else one_line(event["reason"], 200)
        )
        note(f"  attempt {event['attempt']} {event['status']} after {event['tokens']:,} tokens: {detail}")
    elif event["type"] == "pacer.threshold":
        note("No threshold" if event["threshold"] is None else f"Threshold: {event['threshold']:.3f}")
    elif event["type"] == "pacer.notice" and event["code"] != _LOGGED:
        note(f"Note: {event['message']}")
    elif event["type"] == "pacer.packet":
        note(f"Packet: {'; '.join(one_line(entry['answer']) for entry in event['packet'])}")
    elif event["type"] == "pacer.review_ended":
        move = (
            f"changes to {one_line(event['revised_answer'])}"
            if event["changed"]
            else f"keeps {one_line(event['answer'])}"
        )
        note(f"  review {event['attempt']} {event['status']} after {event['tokens']:,} tokens: {move}")


@dataclass
class _Bar:
    task: TaskID
    counts: Counter[str] = field(default_factory=Counter)
    tokens: int = 0
    """Of the streams that have ended."""


class _Bars:
    """One bar for each phase. In a race two phases run at once, and the newest bar shows all that is streaming."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._bars: dict[str, _Bar] = {}
        self._running = self._streamed = 0

    def show(self, event: ProgressEvent) -> None:
        if event["type"] == "pacer.phase" and event["phase"] in _PHASES:
            task = self._progress.add_task(_PHASES[event["phase"]], total=event["total"], detail="")
            self._bars[event["phase"]], self._running = _Bar(task), 0
        elif event["type"] == "pacer.tokens":
            self._running, self._streamed = event["running"], event["tokens"]
        elif event["type"] == "pacer.notice" and event["code"] != _LOGGED:
            self._progress.console.print(f"Note: {one_line(event['message'], 500)}", markup=False)
        elif event["type"] == "pacer.review_ended":
            self._count("review", "changed" if event["changed"] else event["status"], event["tokens"])
        elif event["type"] == "pacer.trace_ended":
            self._count(event["phase"], event["status"] if was_started(event) else "not needed", event["tokens"])
        self._draw()

    def _count(self, phase: str, status: str, tokens: int) -> None:
        if bar := self._bars.get(phase):
            bar.counts[status] += 1
            bar.tokens += tokens
            self._running = max(0, self._running - 1)

    def _draw(self) -> None:
        bars = list(self._bars.values())
        streaming = max(0, self._streamed - sum(bar.tokens for bar in bars))
        for bar in bars:
            running, tokens = (self._running, bar.tokens + streaming) if bar is bars[-1] else (0, bar.tokens)
            parts = [f"{count} {status}" for status, count in {"running": running, **bar.counts}.items() if count]
            detail = ", ".join([*parts, f"{tokens:,} tokens"])
            self._progress.update(bar.task, completed=bar.counts.total(), detail=detail)
