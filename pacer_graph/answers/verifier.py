"""Math-Verify in a helper process. Only a process can be stopped in the middle of a huge power."""

import atexit
import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from functools import lru_cache
from pathlib import Path

from pacer_graph.errors import PacerError

_ANSWER_SECONDS = 2.5  # a backstop: the helper ends itself after a second of work
_START_SECONDS = 120.0


class _Helper:
    def __init__(self) -> None:
        # -P keeps the script's folder off the path. Run as a script, it imports none of this package.
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("verifier_process.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._read, name="pacer-verifier", daemon=True).start()
        if not self._reply(_START_SECONDS):
            self.close()
            raise PacerError("Math-Verify did not start. See why with: python -c 'import math_verify'")

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._lines.put(line)
        self._lines.put(b"null")

    def _reply(self, seconds: float) -> bool | None:
        try:
            reply: bool | None = json.loads(self._lines.get(timeout=seconds))
        except queue.Empty:
            return None
        return reply

    def ask(self, formulas: tuple[str, ...]) -> bool | None:
        """None if it gave no reply in time."""
        assert self._process.stdin
        try:
            self._process.stdin.write(json.dumps(formulas).encode() + b"\n")
            self._process.stdin.flush()
        except OSError:
            return None
        return self._reply(_ANSWER_SECONDS)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def close(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()


_lock = threading.Lock()
_helper: _Helper | None = None


def equivalent(a: str, b: str) -> bool:
    # Each is tried alone first, so that a hopeless one costs one time-out and not one for every pair.
    return _ask(a) and _ask(b) and _ask(*sorted((a, b)))


@lru_cache(maxsize=16384)
def _ask(*formulas: str) -> bool:
    global _helper
    with _lock:
        if _helper is None or not _helper.alive:
            _close()
            _helper = _Helper()
        reply = None
        try:
            reply = _helper.ask(formulas)
        finally:
            if reply is None:  # also when interrupted: its late reply must not answer the next question
                _close()
        return bool(reply)


@atexit.register
def _close() -> None:
    global _helper
    if _helper is not None:
        _helper.close()
        _helper = None


def _forget() -> None:
    global _helper, _lock
    _helper, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
