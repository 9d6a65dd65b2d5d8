"""Threads for work that may block."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def on_new_thread(work: Callable[[], T]) -> Future[T]:
    """For work that may never end. Unlike a pool's, this thread does not keep the process alive."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], name="pacer-extra", daemon=True).start()
    return result
