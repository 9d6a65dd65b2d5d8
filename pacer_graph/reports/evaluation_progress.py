"""An evaluation's progress on standard error, with an estimate."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars

from pacer_graph.evaluation.evaluate import Progress
from pacer_graph.reports.terminal import console, note


@contextmanager
def progress_bar(problems: int, attempts: int) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line whenever a problem is done."""
    progress, screen, done = Progress(), console(stderr=True), threading.Event()
    bar = bars.Progress(bars.BarColumn(20), bars.TextColumn("{task.description}"), console=screen)
    task = bar.add_task("", total=problems * attempts)
    started = time.monotonic()

    def status() -> str:
        held = progress.sampled + progress.reused
        text = f"{progress.problems}/{problems} problems, {held}/{problems * attempts} attempts"
        text += f", {progress.tokens:,} new tokens"
        if progress.sampled and held < problems * attempts:
            left = (time.monotonic() - started) / progress.sampled * (problems * attempts - held)
            text += f", about {timedelta(seconds=round(left))} left"
        return text

    def follow() -> None:
        reported, last = 0, False
        while not last:
            last = done.wait(0.25)
            bar.update(task, completed=progress.sampled + progress.reused, description=status())
            if not screen.is_terminal and progress.problems > reported:
                reported = progress.problems
                note(status())

    follower = threading.Thread(target=follow, daemon=True)
    if screen.is_terminal:
        bar.start()
    follower.start()
    try:
        yield progress
    finally:
        done.set()
        follower.join()
        if screen.is_terminal:
            bar.stop()
