"""What all runs of one graph share: the server, and a fair share of its streams."""

import asyncio
import os
from collections import defaultdict
from typing import Any
from weakref import WeakSet, WeakValueDictionary

from pacer_graph.models.openai.call import Terms
from pacer_graph.models.openai.endpoint import Endpoint
from pacer_graph.models.openai.gate import Lane
from pacer_graph.models.openai.link import Link
from pacer_graph.models.openai.probe import discover
from pacer_graph.records import Server


class Session:
    """One server, as all runs of a graph know it. It is used on the background loop only."""

    def __init__(self, endpoint: Endpoint, concurrency: int) -> None:
        self.endpoint = endpoint
        self._concurrency = concurrency
        self.start_afresh()
        _sessions.add(self)

    def start_afresh(self) -> None:
        self.link = Link.to(self.endpoint, self._concurrency)
        self.shared_by_tasks: dict[tuple[str, str], Any] = {}
        """What the parallel tasks of one step share while they run, by the run's key and the step's checkpoint."""
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._lanes: WeakValueDictionary[tuple[str, int], Lane] = WeakValueDictionary()

    async def discover(self, terms: Terms | None = None) -> Server:
        return await discover(self.link, terms or Terms())

    def lane(self, run_key: str, width: int) -> Lane:
        return self._lanes.setdefault((run_key, width), Lane(self.link.gate, width))

    async def wait_for_turn(self, phase: str, lane: Lane) -> None:
        """While all streams are busy, let one run at a time begin `phase`, as each stream comes free for it.

        Every attempt and review is a task, and some have a thread. Thousands that only queue would slow the process.
        """
        async with self._turns[phase]:
            await lane.acquire()
            lane.release()
            await asyncio.sleep(0)

    def forget(self, run_key: str) -> None:
        for key in [key for key in self.shared_by_tasks if key[0] == run_key]:
            del self.shared_by_tasks[key]


_sessions: WeakSet[Session] = WeakSet()


def _after_fork() -> None:
    """The child has neither the parent's loop nor its streams, which would otherwise hold their places for ever."""
    for session in _sessions:
        session.start_afresh()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
