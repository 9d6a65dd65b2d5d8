"""Telling a stream that hangs from one that the server has only queued or paused."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import dropwhile, takewhile

from pacer_graph.background import now

_KEEP_ALIVE_TIMEOUTS = 10


class Activity:
    """When one stream last showed life."""

    def __init__(self) -> None:
        self.sent_at = now()
        self.accepted = False
        """Whether the server has answered HTTP 200."""
        self.event_at = 0.0
        self.bytes_at = self.sent_at
        """Keep-alive comments count here too."""
        self.overtaken_at = 0.0
        """The last event of any later stream that has since ended."""


class StallDetector:
    """The open streams to one server, in the order in which they were sent."""

    def __init__(self) -> None:
        self.streams: dict[Activity, None] = {}
        self.next_end = asyncio.Event()
        """It is set, and replaced, when a stream that the server accepted ends."""
        self.held_at_last_end = 0
        """How many accepted streams were open then, that one included."""
        self._ended_event_at = 0.0

    @contextmanager
    def watching(self) -> Iterator[Activity]:
        self.streams[activity := Activity()] = None
        try:
            yield activity
        finally:
            for earlier in takewhile(lambda other: other is not activity, self.streams):
                earlier.overtaken_at = max(earlier.overtaken_at, activity.event_at)
            self._ended_event_at = max(self._ended_event_at, activity.event_at)
            del self.streams[activity]
            if activity.accepted:
                self.held_at_last_end = 1 + sum(other.accepted for other in self.streams)
                self.next_end.set()
                self.next_end = asyncio.Event()

    def hangs(self, activity: Activity, timeout: float) -> bool:
        """Servers take requests in order and pause the newest first, so only earlier streams excuse a long silence.

        Keep-alive comments and empty events put the verdict off, by up to ten timeouts.
        """
        silent_since = max(activity.sent_at, activity.event_at)
        if now() - activity.bytes_at < timeout and now() - silent_since < _KEEP_ALIVE_TIMEOUTS * timeout:
            return False
        later = [other.event_at for other in dropwhile(lambda other: other is not activity, self.streams)]
        anyone = max(self._ended_event_at, *(other.event_at for other in self.streams))
        return max(activity.overtaken_at, *later) > silent_since or now() - anyone >= timeout
