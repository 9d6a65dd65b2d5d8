"""An evaluation's progress, with an estimate."""

from collections.abc import Iterator
from contextlib import contextmanager

from pacer_graph.apps.evaluation.bench import Progress
from pacer_graph.apps.reports.progress import Status, following

_LINES = 30


@contextmanager
def progress_bar(problems: int, attempts: int) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line now and then."""
    progress, total = Progress(), problems * attempts

    def status() -> Status:
        held = progress.sampled + progress.reused
        text = f"{progress.problems}/{problems} problems, {held}/{total} attempts, {progress.tokens:,} new tokens"
        return Status(text, held, progress.sampled, progress.problems * _LINES // problems)

    with following(total, status):
        yield progress
