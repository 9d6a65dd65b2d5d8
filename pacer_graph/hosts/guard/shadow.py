"""The backlog of shadow mode: votes that run in the background, where no step waits for them."""

import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from pacer_graph import background
from pacer_graph.hosts.guard.decisions import log, logging_faults
from pacer_graph.private_api import before_thread_pools_close

DROPPED = "Shadow mode dropped a vote"

_MOST_VOTES = 256
_EXIT_SECONDS = 10.0


class Backlog:
    """All guards of a process share one, since a server may build a guard for each request."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._changed = threading.Condition()
        self._running = self._dropped = 0

    def add(self, vote: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Start the vote, or drop it if the backlog is full. This does not wait."""
        with self._changed:
            if self._running >= _MOST_VOTES:
                self._dropped += 1
                log.warning("%s, because %d are still running (%d so far).", DROPPED, self._running, self._dropped)
                return
            background.on_new_thread(lambda: self._hold(vote))
            self._running += 1

    def _hold(self, vote: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            with logging_faults(DROPPED):
                background.wait(vote())
        except KeyboardInterrupt:
            log.warning("%s at Ctrl-C.", DROPPED)
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def finish(self) -> None:
        """Give the last votes of a process a short while to end."""
        with self._changed:
            try:
                self._changed.wait_for(lambda: not self._running, _EXIT_SECONDS)
            finally:
                if self._running:
                    log.warning("Shadow mode dropped the votes that had not ended at exit: %d.", self._running)


backlog = Backlog()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=backlog.reset)

before_thread_pools_close(backlog.finish)  # a vote needs them
