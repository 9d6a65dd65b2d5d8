"""When a request may go to a server, and when a failed one may go again.

Each live model has one `Gate`, which all its runs share, and each request holds a `Ticket` for it.
"""

import asyncio
import contextvars
import logging
import random
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import dropwhile, takewhile
from weakref import WeakValueDictionary

from pacer_graph.background import now
from pacer_graph.models.base import CallOptions
from pacer_graph.models.errors import ContextFull, OutOfFiles, ServerError, Transient, Unavailable, Unreachable

FIRST_BACKOFF = 0.5
_LONGEST_RETRY_AFTER = 60.0  # as in OpenAI's SDK
_LONGEST_WAIT_FOR_PLACE = 30.0
_SINGLED_OUT = 6
_BLAMED_ON_CROWD = 3
"""So many refusals of one request are put down to our other streams. After them, the request may be the cause."""
_KEEP_ALIVE_TIMEOUTS = 10

_PAUSE_SECONDS = 1.0
# Too many streams cost each of them its tokens when a shared context fills, and fail other work when files run out.
_COSTLY_PAUSE_SECONDS = 60.0
_SPARE_FILES = 16
_LONGEST_PAUSE_BETWEEN_TRIES = 16.0
_LIMIT_FORGOTTEN_SECONDS = 30.0
_NARROWEST_PART = 3

_OUTAGE_FORGOTTEN_SECONDS = 60.0
_BLIP_SECONDS = 1.0

_log = logging.getLogger("pacer_graph")


def backoff(error: Transient, failures: int, longest: float = 30.0) -> float:
    pause = min(longest, FIRST_BACKOFF * 2.0 ** min(failures, 20)) * random.uniform(0.5, 1)
    return max(error.retry_after or 0.0, pause)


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


class Gate:
    """All that is known of one server's load: how many streams it takes, which are open, and whether it is away."""

    def __init__(self, address: str, concurrency: int) -> None:
        self.has_answered = False
        self.served = 0
        """The streams that have produced a token."""
        self.admitted = 0
        """The requests that hold a place now."""
        self.streams: dict[Activity, None] = {}
        """The open ones, in the order in which they were sent."""
        self._limiter = StreamLimiter(concurrency)
        self._narrowed_by_outage = self._narrowed_by_quota = False
        self._outage = _Outage(address)
        self._queues: WeakValueDictionary[tuple[str, int], _RunQueue] = WeakValueDictionary()
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._next_end = asyncio.Event()
        """It is set, and replaced, when a stream that the server accepted ends."""
        self._held_at_last_end = 0
        """How many accepted streams were open then, that one included."""
        self._ended_event_at = 0.0

    @property
    def widest_request(self) -> int:
        """The most choices that fit the limit. Under a quota, fewer choices would only mean more requests."""
        return self._limiter.most if self._narrowed_by_quota else self._limiter.likely_limit

    async def wait_for_turn(self, phase: str, options: CallOptions) -> None:
        """While all streams are busy, let one run at a time begin `phase`, as each stream comes free for it.

        Every attempt and review is a task, and some have a thread. Thousands that only queue would slow the process.
        """
        async with self._turns[phase]:
            await (queue := self._queue_of(options)).acquire()
            queue.release()
            await asyncio.sleep(0)

    async def wait_for_return(self, error: Transient, options: CallOptions) -> bool:
        """Wait for a turn to try a server that is away. False if the run's patience is used up."""
        if self._outage.has_lasted(options.patience):
            return False
        await self._outage.wait(error, options)
        return True

    def saw_first_token(self) -> None:
        self.has_answered = True
        self.served += 1
        if self._outage.end() and self._narrowed_by_outage:
            self._limiter.reopen()
        self._narrowed_by_outage = False

    @contextmanager
    def watching(self) -> Iterator[Activity]:
        """Count a stream as open while the block runs."""
        self.streams[activity := Activity()] = None
        try:
            yield activity
        finally:
            for earlier in takewhile(lambda other: other is not activity, self.streams):
                earlier.overtaken_at = max(earlier.overtaken_at, activity.event_at)
            self._ended_event_at = max(self._ended_event_at, activity.event_at)
            del self.streams[activity]
            if activity.accepted:
                self._held_at_last_end = 1 + sum(other.accepted for other in self.streams)
                self._next_end.set()
                self._next_end = asyncio.Event()

    def hangs(self, activity: Activity, timeout: float) -> bool:
        """Whether a silent stream hangs, and is not only queued or paused by the server.

        Servers take requests in order and pause the newest first, so only earlier streams excuse a long silence.
        Keep-alive comments and empty events put the verdict off, by up to ten timeouts.
        """
        silent_since = max(activity.sent_at, activity.event_at)
        if now() - activity.bytes_at < timeout and now() - silent_since < _KEEP_ALIVE_TIMEOUTS * timeout:
            return False
        later = [other.event_at for other in dropwhile(lambda other: other is not activity, self.streams)]
        anyone = max(self._ended_event_at, *(other.event_at for other in self.streams))
        return max(activity.overtaken_at, *later) > silent_since or now() - anyone >= timeout

    def _queue_of(self, options: CallOptions) -> "_RunQueue":
        key = options.run_key, options.concurrency
        return self._queues.get(key) or self._queues.setdefault(key, _RunQueue(self._limiter, options.concurrency))

    def _make_room(self, error: ServerError, narrowings_before: int, width: int, *, is_suspect: bool) -> bool:
        """Lower the limit if the error says that there are too many streams. Says whether our others are the cause.

        A failed stream still counts towards the limit, but is no longer among `streams`. A request that `is_suspect`
        may be the cause itself, so it lowers nothing.
        """
        limiter, others = self._limiter, self.streams
        if isinstance(error, Unavailable):
            if not is_suspect or width > 1:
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


class Ticket:
    """One request's place among the streams, and the record of its failures, over all its tries."""

    def __init__(self, gate: Gate, options: CallOptions, retries: int, is_down: Callable[[], Awaitable[bool]]) -> None:
        """`is_down` asks the server how it is, once the retries are used up."""
        self.width = 1
        """How many streams it counts as. While it is inside, only `give_back` may change that."""
        self.is_inside = False
        self.is_crowded_out = False
        """Whether our other streams caused its latest failure."""
        self.waited_in_vain = False
        """Whether the server stayed away for longer than the run's patience."""
        self._gate, self._queue = gate, gate._queue_of(options)
        self._options, self._retries, self._is_down = options, retries, is_down
        self._served_before = gate.served
        self._failures = 0
        self._first_refused_at = 0.0
        self._refusals_in_crowd = self._refusals_with_room = 0
        self._place_freed: asyncio.Event | None = None
        """What to wait for after a refusal. None if that refusal was put down to our other streams."""

    async def enter(self) -> None:
        """Wait for a place. A crowded server may have room for less than `width`, which is then lowered."""
        self.width = await self._queue.acquire(self.width)
        self.is_inside = True
        self._gate.admitted += 1

    def leave(self) -> None:
        if self.is_inside:
            self.is_inside = False
            self._gate.admitted -= 1
            self._queue.release(self.width)

    def give_back(self, count: int) -> None:
        """Go on with fewer choices."""
        if self.is_inside and self.width > count:
            self.width -= count
            self._gate._limiter.leave(count)

    @contextmanager
    def streaming(self) -> Iterator[Activity]:
        """Watch one try, and adjust the limit on streams to how it ends."""
        gate, narrowings = self._gate, self._gate._limiter.narrowings
        try:
            with gate.watching() as activity:
                yield activity
        except ServerError as error:
            is_suspect = isinstance(error, Unavailable) and self._note_refusal()
            self.is_crowded_out = gate._make_room(error, narrowings, self.width, is_suspect=is_suspect)
            raise
        gate._limiter.stream_ended_well()

    async def wait_to_retry(self, error: Transient, *, may_wait: bool, accepted_tries: int) -> bool:
        """Wait until the request should be tried again. False if it should be given up."""
        patience, is_last_try = self._options.patience, self._failures >= self._retries
        if self._is_singled_out():
            return False
        if self.is_crowded_out:
            await self._wait_for_room(error)
            return True
        if not may_wait and (self._failures or isinstance(error, Unreachable | Unavailable)):
            return False
        if may_wait and patience and await self._is_away(error, accepted_tries, is_last_try=is_last_try):
            self.waited_in_vain = not await self._gate.wait_for_return(error, self._options)
            if not self.waited_in_vain:
                self._failures = 0
                return True
        if is_last_try or (error.retry_after or 0) > max(patience, _LONGEST_RETRY_AFTER):
            return False
        await asyncio.sleep(backoff(error, self._failures))
        self._failures += 1
        return True

    def _note_refusal(self) -> bool:
        """Count a 429 or its like, and say whether the request itself may be the cause."""
        gate, is_first = self._gate, not self._first_refused_at
        self._first_refused_at = self._first_refused_at or now()
        if gate.streams and self._refusals_in_crowd < _BLAMED_ON_CROWD:
            self._refusals_in_crowd += 1
            self._place_freed = None
            return False
        if not gate.streams or len(gate.streams) < gate._held_at_last_end:
            self._refusals_with_room += 1
        self._place_freed = gate._next_end
        return not is_first

    async def _wait_for_room(self, error: Transient) -> None:
        """Wait while our other streams are served."""
        if not isinstance(error, Unavailable):
            await asyncio.sleep(backoff(error, 0))
        elif self._place_freed is None:  # the limit was lowered to the open streams, so the queue waits for a place
            await asyncio.sleep(error.retry_after or 0)
        else:
            await asyncio.sleep(backoff(error, max(0, self._refusals_with_room - 1)))
            if not error.retry_after:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._place_freed.wait(), _LONGEST_WAIT_FOR_PLACE)

    def _is_singled_out(self) -> bool:
        """Whether the server keeps turning this request away while it serves others."""
        waited = now() - self._first_refused_at
        is_serving = self._gate._outage.since is None and self._gate.served > self._served_before
        return self._refusals_with_room >= _SINGLED_OUT and waited >= self._options.patience and is_serving

    async def _is_away(self, error: Transient, accepted_tries: int, *, is_last_try: bool) -> bool:
        """Whether the server as a whole is failing, and not just this request."""
        gate = self._gate
        if isinstance(error, Unreachable):
            return gate.has_answered
        if not gate.served or isinstance(error, OutOfFiles):
            return False
        if isinstance(error, Unavailable):
            gate._outage.turned_away.add(id(self))
            has_served_others = gate.served - self._served_before > accepted_tries
            if error.rate_limited or not has_served_others or len(gate._outage.turned_away) > 1:
                return True
        return is_last_try and await self._is_down()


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
        return self.most if now() > self._widen_at + _LIMIT_FORGOTTEN_SECONDS else self.limit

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


class _RunQueue:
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


class _Outage:
    """All requests to a server wait here together, and take turns to try it."""

    def __init__(self, address: str) -> None:
        self.turned_away: set[int] = set()
        """The tickets that have failed since the server last generated a token, by `id`."""
        self.since: float | None = None
        self._address = address
        self._last_failure = 0.0
        self._tries = 0
        self._told: set[str] = set()
        self._back = asyncio.Event()
        self._turn = asyncio.Lock()

    def end(self) -> bool:
        """Note that the server works. Says whether it had been away."""
        was_away = self.since is not None
        self.turned_away.clear()
        if was_away:
            if self._told:
                _log.warning("The server at %s is back.", self._address)
            self._back.set()
            self.since, self._back = None, asyncio.Event()
            self._told.clear()
        return was_away

    def has_lasted(self, seconds: float) -> bool:
        """Note one more failure, and say whether the server has now been away for so long."""
        if self.since is None or (now() - self._last_failure > _OUTAGE_FORGOTTEN_SECONDS and not self._turn.locked()):
            self.since, self._tries = now(), 0
            self._told.clear()
        self._last_failure = now()
        return now() - self.since >= seconds

    async def wait(self, error: Transient, options: CallOptions) -> None:
        """Return when it is this caller's turn to try, when the server is back, or when patience has run out."""
        if self.since is None:
            return
        # A brief rate limit is no news. The notice has a timer, because the next failure may be a minute away.
        blip = _BLIP_SECONDS if isinstance(error, Unavailable) and error.rate_limited else 0.0
        notice = asyncio.get_running_loop().call_at(self.since + blip, self._tell, str(error), options)
        back = self._back
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self.since + options.patience), self._turn:
                    self._tries += 1
                    async with asyncio.timeout(backoff(error, self._tries, longest=2.0)):
                        await back.wait()
        finally:
            notice.cancel()
        self._last_failure = now()

    def _tell(self, cause: str, options: CallOptions) -> None:
        """Each run is told once in an outage. The first notice is logged as well."""
        if self.since is None or options.run_key in self._told:
            return
        waiting = f"waiting up to {options.patience:g} s for it to return"
        message = f"The server at {self._address} is away ({cause}): {waiting}."
        if not self._told:
            _log.warning("%s", message)
        self._told.add(options.run_key)
        options.notify(message)
