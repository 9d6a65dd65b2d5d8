"""The limit on open streams, which all runs of a graph share and which adjusts itself to the server."""

import asyncio
import contextvars
from collections import deque

from pacer_graph.background import now

_LONGEST_PAUSE_BETWEEN_TRIES = 16.0
_FORGOTTEN_AFTER_SECONDS = 30.0
_NARROWEST_PART = 3


class StreamLimiter:
    """Lets streams in, in order. It narrows when the server is overloaded, and then tries ever wider again."""

    def __init__(self, most: int) -> None:
        self.most = self.limit = most
        self.open = 0
        self.narrowings = 0
        self._waiting: deque[tuple[asyncio.Future[int], int]] = deque()
        self._step = 1
        self._pause = self._first_pause = 0.0
        self._narrowed_to = 0
        self._widen_at = 0.0
        self._ended_well: int | None = None
        """Streams since the last change. None if only time may widen the limit."""
        self._timer: asyncio.TimerHandle | None = None

    @property
    def likely_limit(self) -> int:
        """Only waiting streams widen the limit, so under a light load one refusal would stand for good."""
        return self.most if now() > self._widen_at + _FORGOTTEN_AFTER_SECONDS else self.limit

    async def enter(self, width: int = 1) -> int:
        """A request for several choices counts as so many streams. This tells for how many there was room."""
        turn: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiting.append((turn, width))
        self._admit()
        try:
            return await turn
        except asyncio.CancelledError:
            if not turn.cancelled():  # it was let in just before
                self.leave(turn.result())
            else:  # narrower requests may have been waiting behind it
                self._admit()
            raise

    def leave(self, width: int = 1) -> None:
        self.open -= width
        self._admit()

    def narrow(self, limit: int, pause: float, *, cheap_to_try: bool) -> None:
        """Stay at `limit` for `pause` seconds, or, if trying a wider one is cheap, for one round of good streams."""
        # A server that keeps to its limit is tried ever less often. One that takes no stream at all is only away.
        is_confirmed = 0 < limit == self._narrowed_to < self.limit
        longer = min(2 * self._first_pause, _LONGEST_PAUSE_BETWEEN_TRIES) if is_confirmed else 0.0
        self.limit, self._narrowed_to = max(1, min(self.limit, limit)), limit
        self._step, self._pause, self._first_pause = 1, pause, max(pause, longer)
        self._ended_well = 0 if cheap_to_try else None
        self.narrowings += 1
        self._plan_widening(self._first_pause)

    def reopen(self) -> None:
        self.limit = self.most
        self._admit()

    def stream_ended_well(self) -> None:
        if self._ended_well is not None and self._waiting:
            self._ended_well += 1
            if self._ended_well >= self.limit:
                self._widen()

    def _widen(self) -> None:
        self.limit, self._step = min(self.most, self.limit + self._step), min(self.most, 2 * self._step)
        self._ended_well = None if self._ended_well is None else 0
        self._plan_widening(self._pause)

    def _plan_widening(self, pause: float) -> None:
        self._widen_at = now() + pause
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._admit()

    def _is_worth_filling(self, room: int) -> bool:
        """A narrower request keeps a crowded server busy for a lone question, but pays for the prompt once more."""
        is_crowded = self.limit < self.most and self._ended_well is not None
        return is_crowded and len(self._waiting) == 1 and room >= max(_NARROWEST_PART, self.limit // 4)

    def _admit(self) -> None:
        while self._waiting:
            turn, width = self._waiting[0]
            if not turn.done():
                if self.open and self.open + width > self.limit:
                    width = self.limit - self.open
                    if not self._is_worth_filling(width):
                        break
                turn.set_result(width)
                self.open += width
            self._waiting.popleft()
        if self._waiting and self.limit < self.most and self._timer is None:
            delay = self._widen_at - now()
            self._timer = asyncio.get_running_loop().call_later(delay, self._widen, context=contextvars.Context())


class RunQueue:
    """One run's way to the limiter. It queues for one stream at a time, so runs take turns."""

    def __init__(self, limiter: StreamLimiter, width: int) -> None:
        self._limiter = limiter
        self._own = asyncio.Semaphore(width)
        self._turn = asyncio.Lock()

    async def acquire(self, width: int = 1) -> int:
        await self._own.acquire()
        try:
            async with self._turn:
                return await self._limiter.enter(width)
        except BaseException:
            self._own.release()
            raise

    def release(self, width: int = 1) -> None:
        self._limiter.leave(width)
        self._own.release()
