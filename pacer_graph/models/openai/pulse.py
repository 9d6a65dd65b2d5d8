"""Telling a stream that hangs from one that the server has only queued or paused."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import dropwhile, takewhile

_KEEP_ALIVE_TIMEOUTS = 10


class Beat:
    """When one stream last showed life."""

    def __init__(self) -> None:
        self.sent_at = time.monotonic()
        self.accepted = False
        """Whether the server has answered HTTP 200."""
        self.event_at = 0.0
        self.bytes_at = self.sent_at
        """Keep-alive comments count here too."""
        self.overtaken_at = 0.0
        """The last event of any later stream that has since ended."""


class Pulse:
    """The open streams to one server, in the order in which they were sent."""

    def __init__(self) -> None:
        self.beats: dict[Beat, None] = {}
        self._ended_event_at = 0.0

    @contextmanager
    def watching(self) -> Iterator[Beat]:
        self.beats[beat := Beat()] = None
        try:
            yield beat
        finally:
            for earlier in takewhile(lambda other: other is not beat, self.beats):
                earlier.overtaken_at = max(earlier.overtaken_at, beat.event_at)
            self._ended_event_at = max(self._ended_event_at, beat.event_at)
            del self.beats[beat]

    def hangs(self, beat: Beat, timeout: float) -> bool:
        """Servers take requests in order and pause the newest first, so only earlier streams excuse a long silence."""
        silent_since, now = max(beat.sent_at, beat.event_at), time.monotonic()
        if now - beat.bytes_at < timeout and now - silent_since < _KEEP_ALIVE_TIMEOUTS * timeout:
            return False
        later = [other.event_at for other in dropwhile(lambda other: other is not beat, self.beats)]
        anyone = max(self._ended_event_at, *(other.event_at for other in self.beats))
        return max(beat.overtaken_at, *later) > silent_since or now - anyone >= timeout
