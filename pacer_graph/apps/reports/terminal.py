"""Printing text, tables and progress, such that no text of a model or a user acts as markup or as an escape code."""

import contextlib
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from pacer_graph.events import ProgressEvent
from pacer_graph.records import was_started

_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str | None, width: int = 60) -> str:
    flat = " ".join(harmless("none" if text is None else text).split())
    return flat if len(flat) <= width else flat[: width - 3] + "..."


def console(*, stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=None if stream.isatty() else 200)


def say(text: str = "", style: str = "") -> None:
    console().print(Text(harmless(text), style), soft_wrap=True)


def note(text: str) -> None:
    """To standard error, which leaves standard output to the result."""
    with contextlib.suppress(OSError, SystemExit):  # rich exits on a closed pipe, which must not end a run
        console(stderr=True).print(Text(harmless(text)), soft_wrap=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(Text(harmless(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(harmless(cell)) for cell in row))
    say()
    console().print(table)


class Status(NamedTuple):
    text: str
    done: int
    done_now: int
    """The part of `done` that this run has worked for, from which the rest is estimated."""
    milestone: int
    """Off a terminal, a line is printed whenever this has grown."""


@contextmanager
def following(total: int, status: Callable[[], Status]) -> Iterator[None]:
    """Show a long job's progress on standard error. Another thread calls `status` a few times a second."""
    screen, ended, started = console(stderr=True), threading.Event(), time.monotonic()
    bar = Progress(BarColumn(20), TextColumn("{task.description}"), console=screen)
    task = bar.add_task("", total=total)

    def follow() -> None:
        reported, last = 0, False
        while not last:
            last = ended.wait(0.25)
            text, done, done_now, milestone = status()
            if done_now and done < total:
                left = (time.monotonic() - started) / done_now * (total - done)
                text += f", about {timedelta(seconds=round(left))} left"
            bar.update(task, completed=done, description=text)
            if not screen.is_terminal and milestone > reported:
                reported = milestone
                note(text)

    follower = threading.Thread(target=follow, daemon=True)
    if screen.is_terminal:
        bar.start()
    follower.start()
    try:
        yield
    finally:
        ended.set()
        follower.join()
        if screen.is_terminal:
            bar.stop()


_PHASES = {"warmup": "Warm-up", "online": "Sampling", "escalation": "Escalate", "review": "Review"}
_LOGGED = "server_away"  # every command shows that one through the log


@contextmanager
def live_display() -> Iterator[Callable[[ProgressEvent], None]]:
    """Show a run's events on standard error: as bars on a terminal, and as plain lines anywhere else."""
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
