"""What every live model has: a limit on its streams, and knowledge of whether its server is away."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Mapping
from typing import Any
from weakref import WeakSet, WeakValueDictionary

from pacer_graph.models.base import CallOptions, Model
from pacer_graph.models.errors import ContextFull, OutOfFiles, ServerError, Transient, Unavailable, Unreachable
from pacer_graph.models.limiter import RunQueue, StreamLimiter
from pacer_graph.models.outage import Outage
from pacer_graph.models.stalls import StallDetector
from pacer_graph.models.variety import VarietyTest

_PAUSE_SECONDS = 1.0
# Too many streams cost each of them its tokens when a shared context fills, and fail other work when files run out.
_COSTLY_PAUSE_SECONDS = 60.0
_SPARE_FILES = 16


class StreamingModel(Model):
    """A subclass's `start` returns a `Call`, which queues, retries and waits out outages through this."""

    retries = 0
    has_server_defaults = False
    """Whether a server chooses the temperature if nobody else does."""

    def __init__(self, address: str, concurrency: int, server: str | None = None) -> None:
        self.address, self.server = address, server or address
        self._concurrency = concurrency
        self.start_afresh()
        _models.add(self)

    def start_afresh(self) -> None:
        self.limiter = StreamLimiter(self._concurrency)
        self.outage = Outage(self.address)
        self.stalls = StallDetector()
        self.variety = VarietyTest(self)
        self.has_answered = self.has_served = False
        self.served = 0
        """The streams that have produced a token."""
        self._narrowed_by_outage = self._narrowed_by_quota = False
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._queues: WeakValueDictionary[tuple[str, int], RunQueue] = WeakValueDictionary()

    @property
    def widest_request(self) -> int:
        """The most choices that fit the limit. Under a quota, fewer choices would only mean more requests."""
        return self.limiter.most if self._narrowed_by_quota else self.limiter.likely_limit

    def is_known_greedy(self, fields: Mapping[str, Any]) -> bool:
        return self.variety.known(fields) == "greedy"

    async def test_if_greedy(self, fields: Mapping[str, Any], options: CallOptions) -> None:
        if self.has_server_defaults and "temperature" not in {**options.server.get("sampling", self.fields), **fields}:
            await self.variety.run(fields, options)

    def queue(self, options: CallOptions) -> RunQueue:
        key = options.run_key, options.concurrency
        return self._queues.get(key) or self._queues.setdefault(key, RunQueue(self.limiter, options.concurrency))

    async def wait_for_turn(self, phase: str, options: CallOptions) -> None:
        """While all streams are busy, let one run at a time begin `phase`, as each stream comes free for it.

        Every attempt and review is a task, and some have a thread. Thousands that only queue would slow the process.
        """
        async with self._turns[phase]:
            await (queue := self.queue(options)).acquire()
            queue.release()
            await asyncio.sleep(0)

    def saw_first_token(self) -> None:
        self.has_answered = self.has_served = True
        self.served += 1
        if self.outage.end() and self._narrowed_by_outage:
            self.limiter.reopen()
        self._narrowed_by_outage = False

    def make_room(self, error: ServerError, narrowings_before: int, width: int, *, once_more: bool) -> bool:
        """Lower the limit if the error says that there are too many streams. Says whether our others are the cause.

        A failed stream still counts towards the limit, but is no longer watched for stalls. A request that is turned
        away `once_more` may be the cause itself, so it lowers nothing.
        """
        limiter, others = self.limiter, self.stalls.streams
        if isinstance(error, Unavailable):
            if not once_more or width > 1:
                pause = max(_PAUSE_SECONDS, error.retry_after or 0)
                limiter.narrow(limiter.open - (width + 1) // 2, pause, cheap_to_try=not error.retry_after)
                self._narrowed_by_quota = bool(error.retry_after)
                self._narrowed_by_outage = not error.rate_limited
            return any(other.accepted for other in others)
        if isinstance(error, OutOfFiles):
            limiter.narrow(max(len(others) // 2, len(others) - _SPARE_FILES), _COSTLY_PAUSE_SECONDS, cheap_to_try=False)
            return bool(others)
        if isinstance(error, ContextFull):
            # All streams fail together, and only the first of them should halve the limit.
            generating = sum(other.event_at > 0 for other in others) + width - 1
            if limiter.narrowings == narrowings_before and (others or width > 1):
                self._narrowed_by_quota = False
                limiter.narrow((generating + 1) // 2, _COSTLY_PAUSE_SECONDS, cheap_to_try=False)
            return limiter.narrowings != narrowings_before
        return False

    async def is_away(self, error: Transient, caller: object, *, others_served: bool, last_try: bool) -> bool:
        """Whether the server as a whole is failing, and not just the caller's request."""
        if isinstance(error, Unreachable):
            return self.has_answered
        if not self.has_served or isinstance(error, OutOfFiles):
            return False
        if isinstance(error, Unavailable):
            self.outage.turned_away.add(id(caller))
            if error.rate_limited or not others_served or len(self.outage.turned_away) > 1:
                return True
        return last_try and await self.is_known_to_be_down()

    async def is_known_to_be_down(self) -> bool:
        """Ask the server how it is, if there is a way that generates nothing."""
        return False


_models: WeakSet[StreamingModel] = WeakSet()


def _after_fork() -> None:
    """The child has neither the parent's loop nor its streams, which would otherwise hold their places for ever."""
    for model in _models:
        model.start_afresh()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
