"""The one event loop on which all HTTP runs, whatever thread or loop the caller is on."""

import asyncio
import concurrent.futures
import contextvars
import gc
import os
import sys
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_HTTP = "http"
_WATCH_SECONDS = 0.1
_MOST_WORKERS = 1024

_loops: dict[str, asyncio.AbstractEventLoop] = {}
_starting = threading.Lock()


def now() -> float:
    """The running loop's clock. All waiting goes by it, so that tests can run on a virtual one."""
    return asyncio.get_running_loop().time()


def _running_loop(name: str) -> asyncio.AbstractEventLoop:
    with _starting:
        if name not in _loops:
            _loops[name] = asyncio.new_event_loop()
            # A thread is added only when all are busy, so one question's slow function delays no other.
            _loops[name].set_default_executor(concurrent.futures.ThreadPoolExecutor(_MOST_WORKERS, "pacer-worker"))
            threading.Thread(target=_loops[name].run_forever, name=f"pacer-{name}", daemon=True).start()
        return _loops[name]


@contextmanager
def on_loop(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """For a while, let a loop of the caller's be the background loop, such as one with a virtual clock."""
    usual, _loops[_HTTP] = _running_loop(_HTTP), loop
    try:
        yield
    finally:
        _loops[_HTTP] = usual


class _Job(Generic[T]):
    """Unlike run_coroutine_threadsafe's future, `done` waits for a cancelled task to clean up."""

    def __init__(self, work: Coroutine[Any, Any, T], loop: str | asyncio.AbstractEventLoop = _HTTP) -> None:
        self.done: concurrent.futures.Future[None] = concurrent.futures.Future()
        self.done.set_running_or_notify_cancel()
        self._loop = _running_loop(loop) if isinstance(loop, str) else loop
        self._loop.call_soon_threadsafe(self._start, work, contextvars.copy_context())

    def _start(self, work: Coroutine[Any, Any, T], context: contextvars.Context) -> None:
        self.task = self._loop.create_task(work, context=context)
        self.task.add_done_callback(self._finish)

    def _finish(self, task: asyncio.Task[T]) -> None:
        if not task.cancelled():
            task.exception()  # a caller that has left will not collect it
        self.done.set_result(None)

    def cancel(self) -> None:
        self._loop.call_soon_threadsafe(lambda: self.task.cancel())


async def run(work: Coroutine[Any, Any, T], loop: str | asyncio.AbstractEventLoop = _HTTP) -> T:
    """Await `work` from any other loop. A `loop` of another name is started on first use, and stays."""
    job = _Job(work, loop)
    done = asyncio.wrap_future(job.done)
    try:
        await asyncio.shield(done)
    except asyncio.CancelledError:
        job.cancel()
        await asyncio.wait([done], timeout=5)
        raise
    return job.task.result()


def wait(work: Coroutine[Any, Any, T]) -> T:
    """Block this thread on `work`."""
    if threading.current_thread() is not threading.main_thread():
        return _ctrl_c.wait(work)
    job = _Job(work)
    try:
        while not concurrent.futures.wait([job.done], timeout=_WATCH_SECONDS).done:
            pass  # on Windows, a wait without a timeout is deaf to Ctrl-C
    except BaseException:
        job.cancel()
        concurrent.futures.wait([job.done], timeout=5)
        raise
    return job.task.result()


async def together(work: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Await all of `work` at once. The first error cancels the rest, which `gather` does not do."""
    tasks = [asyncio.create_task(job) for job in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class _CtrlC:
    """On Ctrl-C, a sync LangGraph run waits for its worker threads but does not tell them. So we look.

    Looking takes time for each thread of the process, so one timer does it for all that wait.
    """

    def __init__(self) -> None:
        self._jobs: set[asyncio.Task[Any]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._seen: BaseException | None = None

    def wait(self, work: Coroutine[Any, Any, T]) -> T:
        job = _Job(self._watched(work))
        job.done.result()
        if job.task.cancelled() and self._seen:
            raise KeyboardInterrupt
        return job.task.result()

    async def _watched(self, work: Coroutine[Any, Any, T]) -> T:
        task = asyncio.current_task()
        assert task
        if self._timer is None:
            self._seen = _main_thread_interrupt()  # one that is already being handled was not meant for this work
            self._timer = task.get_loop().call_later(_WATCH_SECONDS, self._look, context=contextvars.Context())
        self._jobs.add(task)
        try:
            return await work
        finally:
            self._jobs.discard(task)

    def _look(self) -> None:
        if (interrupt := _main_thread_interrupt()) not in (None, self._seen):
            self._seen = interrupt
            for task in self._jobs:
                task.cancel()
        self._timer = asyncio.get_running_loop().call_later(_WATCH_SECONDS, self._look) if self._jobs else None


def _main_thread_interrupt() -> BaseException | None:
    # The call holds the interpreter's lock on its list of threads. On Python 3.11 a garbage collection inside it can
    # run a finalizer, lose the GIL to a thread that is starting or ending, and deadlock the process.
    collecting = gc.isenabled()
    gc.disable()
    try:
        handling: Any = sys._current_exceptions().get(threading.main_thread().ident or 0)
    finally:
        if collecting:
            gc.enable()
    error = handling[1] if isinstance(handling, tuple) else handling  # a tuple before Python 3.12
    return error if isinstance(error, KeyboardInterrupt) else None


_ctrl_c = _CtrlC()


def _forget() -> None:
    global _loops, _starting, _ctrl_c
    # The parent's loops are kept alive, because closing them would also take their sockets out of the parent's epoll.
    _inherited.append(_loops)
    _loops, _starting, _ctrl_c = {}, threading.Lock(), _CtrlC()


_inherited: list[object] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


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
