"""The helper processes that do algebra. Only a process can be stopped in the middle of a huge power.

A pool such as loky's fails every running job when one worker is killed, so one slow formula would change the
verdicts on other questions.
"""

import atexit
import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pacer_graph.errors import PacerError

# A backstop. Where it can, the helper counts its own CPU time, so that a busy machine changes no verdict.
_ANSWER_SECONDS = 60.0 if hasattr(signal, "setitimer") else 2.5
_START_SECONDS = 120.0
_SLOW_SECONDS = 0.5
_MOST_HELPERS = 4


class _Helper:
    def __init__(self) -> None:
        # -P keeps the script's folder off the path. Run as a script, it imports none of this package.
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("verifier_process.py"))],
            bufsize=0,  # a buffer has a lock, which a forked child could inherit locked
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._started = False
        self._asked_at: float | None = None
        threading.Thread(target=self._read, name="pacer-verifier", daemon=True).start()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._lines.put(line)
        self._lines.put(b"")

    def _next_line(self, seconds: float) -> bytes:
        try:
            return self._lines.get(timeout=seconds)
        except queue.Empty:
            return b""

    def ask(self, formulas: tuple[str, ...]) -> Any:
        """None if it gave no reply in time."""
        assert self._process.stdin
        line = b""
        try:
            if not self._started and not self._next_line(_START_SECONDS):
                raise PacerError("Math-Verify did not start. See why with: python -c 'import math_verify'")
            self._started, self._asked_at = True, time.monotonic()
            with contextlib.suppress(OSError):
                request = json.dumps(formulas).encode() + b"\n"
                while request:
                    request = request[self._process.stdin.write(request) :]
                line = self._next_line(_ANSWER_SECONDS)
        finally:
            self._asked_at = None
            if not line:  # also when interrupted: its late reply must not answer the next question
                self.close()
        return json.loads(line) if line else None

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def held_up(self) -> bool:
        asked_at = self._asked_at
        return asked_at is not None and time.monotonic() - asked_at > _SLOW_SECONDS

    def close(self) -> None:
        assert self._process.stdin
        if self.alive and hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)  # with the copy that does its work
        self._process.kill()
        self._process.wait()
        self._process.stdin.close()

    def disown(self) -> None:
        """Let go of a helper that belongs to the process from which this one was forked."""
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.close()
        self._process.stdout.close()
        self._process.returncode = 0


class _Pool:
    """Lends helpers in the order of asking. One is enough, until a slow formula holds it up while others wait."""

    def __init__(self) -> None:
        self.helpers: list[_Helper] = []
        self._idle: list[_Helper] = []
        self._waiting: deque[object] = deque()
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[_Helper]:
        helper = self._take()
        try:
            yield helper
        finally:
            with self._changed:
                self._idle.append(helper)
                self._changed.notify_all()

    def _take(self) -> _Helper:
        with self._changed:
            self._waiting.append(turn := object())
            try:
                while not (helper := self._available() if self._waiting[0] is turn else None):
                    self._changed.wait(_SLOW_SECONDS / 4)
                return helper
            finally:
                self._waiting.remove(turn)
                self._changed.notify_all()

    def _available(self) -> _Helper | None:
        while self._idle:
            if (helper := self._idle.pop()).alive:
                return helper
            helper.close()
            self.helpers.remove(helper)
        if len(self.helpers) < _MOST_HELPERS and all(helper.held_up for helper in self.helpers):
            self.helpers.append(_Helper())
            return self.helpers[-1]
        return None


_pool = _Pool()


def ask(*formulas: str) -> Any:
    """A helper's reply to one or two formulas, as `verifier_process` describes it."""
    with _pool.borrowed() as helper:
        return helper.ask(formulas)


@atexit.register
def _close() -> None:
    for helper in list(_pool.helpers):
        helper.close()


def _renew() -> None:
    global _pool
    for helper in _pool.helpers:
        helper.disown()
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
