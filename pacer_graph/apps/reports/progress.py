"""A long job's progress on standard error."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

from rich import progress as bars

from pacer_graph.apps.reports.terminal import console, note


class Status(NamedTuple):
    text: str
    done: int
    done_now: int
    """The part of `done` that this run has worked for, from which the rest is estimated."""
    milestone: int
    """Off a terminal, a line is printed whenever this has grown."""


@contextmanager
def following(total: int, status: Callable[[], Status]) -> Iterator[None]:
    """`status` is called from another thread, a few times a second."""
    screen, ended, started = console(stderr=True), threading.Event(), time.monotonic()
    bar = bars.Progress(bars.BarColumn(20), bars.TextColumn("{task.description}"), console=screen)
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
