"""The time limit on a phase of attempts."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

TOO_LATE = "it had not ended at the deadline"


def too_late(seconds: float | None) -> str:
    return f"{TOO_LATE} of {seconds:g} s"


@contextmanager
def after(seconds: float | None, stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` if the block lasts so long. A generation that is stopped, unlike a task, still tells its tokens."""
    timer = None if seconds is None else asyncio.get_running_loop().call_later(seconds, stop)
    try:
        yield
    finally:
        if timer:
            timer.cancel()
