"""Threads for work that may block, such as reading answers and calling the user's functions."""

import asyncio
import contextvars
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_LONGEST_QUEUEING = 0.02


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(4, thread_name_prefix="pacer-worker")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


async def off_loop(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run `work` on one of a few shared threads, or on a thread of its own if slow work is holding them all."""
    call = partial(contextvars.copy_context().run, work, *args, **kwargs)
    queued = _pool.submit(call)
    result = asyncio.wrap_future(queued)
    try:
        await asyncio.wait([result], timeout=_LONGEST_QUEUEING)
        return await (asyncio.wrap_future(on_new_thread(call)) if queued.cancel() else result)
    finally:
        result.cancel()


def on_new_thread(work: Callable[[], T]) -> Future[T]:
    """The thread ends with its work, and does not keep the process alive."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, name="pacer-extra", daemon=True).start()
    return result
