"""One request to a live model: its place among the streams, its tries, and what each failure leads to."""

import asyncio
import uuid
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from pacer_graph.background import now
from pacer_graph.models.base import CallOptions, Generation, OnTokens, Request
from pacer_graph.models.errors import ContextFull, Denied, ServerError, Transient, Unavailable, Unreachable
from pacer_graph.models.outage import backoff
from pacer_graph.models.stalls import Activity
from pacer_graph.models.streaming import StreamingModel
from pacer_graph.models.transcript import Transcript
from pacer_graph.records import Completion

_SINGLED_OUT = 6
_BLAMED_ON_CROWD = 3
"""So many refusals of one request are put down to our other streams. After them, the request may be the cause."""
_LONGEST_WAIT_FOR_PLACE = 30.0
_LONGEST_PAUSE_OF_A_CALL = 60.0  # as in OpenAI's SDK


class Call(Generation):
    """A subclass sends the request in `send`, and may say in `ask_otherwise` how to get past a refusal."""

    def __init__(
        self, model: StreamingModel, request: Request, options: CallOptions, on_tokens: OnTokens | None
    ) -> None:
        self.request = request
        self.options = options
        self.limit = request.limit
        self.width = 1
        """How many streams it counts as. It must not change while it holds them."""
        self.transcript = Transcript()
        """Of the latest try."""
        self.error: ServerError | None = None
        """Why the latest try failed."""
        self._model = model
        self._queue = model.queue(options)
        self._on_tokens = on_tokens
        self._crowded_out = self._blames_crowd = self._waited_in_vain = self._closed_in_flight = False
        self._place_freed: asyncio.Event | None = None
        self._crowdings = self._turned_away = self._lost_tokens = self._earlier_requests = self._served_before = 0
        self._first_turned_away = 0.0
        self._waiting: asyncio.Timeout | None = None

    @abstractmethod
    async def send(self) -> None:
        """Make one try: `take_stream`, `begin_try`, and then fill the transcript while `receiving`."""

    def ask_otherwise(self, error: ServerError) -> bool:
        """Learn from a refusal, and say whether there is now another request to try."""
        return False

    @property
    def tokens(self) -> int:  # type: ignore[override]
        return self._lost_tokens + self.transcript.tokens

    @property
    def has_ended(self) -> bool:  # type: ignore[override]
        return self.transcript.finish_reason is not None

    @property
    def has_failed(self) -> bool:  # type: ignore[override]
        return self.error is not None

    @property
    def _accepted_tries(self) -> int:
        return self._earlier_requests + (self.transcript.tokens > 0 or self.has_ended or self._closed_in_flight)

    def cancel(self) -> None:
        self.cancelled = True
        if self._waiting and not self._waiting.expired():
            self._waiting.reschedule(0)

    async def completion(self) -> Completion:
        await self._try_until_done()
        said = replace(self.transcript.completion(), requests=self._accepted_tries, lost_tokens=self._lost_tokens)
        if self.cancelled:
            return replace(said, status="cancelled", reason=None)
        if self.error is None:
            return said
        is_gone = isinstance(self.error, Denied | Unreachable) or self._waited_in_vain
        return replace(said, status="failed", reason=str(self.error), error=self.error, model_is_gone=is_gone)

    def begin_try(self) -> Transcript:
        self._lost_tokens, self._earlier_requests = self.tokens, self._accepted_tries
        self.transcript, self.error, self.try_id = self.new_transcript(), None, uuid.uuid4()
        self.confidences = self.transcript.confidences
        return self.transcript

    def new_transcript(self) -> Transcript:
        asked = self.request.logprobs
        return Transcript(asked.measure, both=asked.both_measures) if asked else Transcript()

    def hand_over(self) -> tuple[str, list[float | None]]:
        """Give the transcript's new tokens to the engine, which may cancel the call."""
        if not self.transcript.confidences:
            self._model.saw_first_token()
        fresh = self.transcript.take()
        if self._on_tokens:
            self._on_tokens(*fresh)
        return fresh

    @contextmanager
    def receiving(self) -> Iterator[Activity]:
        """A `ServerError` inside ends the try, and is kept in `error`."""
        model, narrowings, is_sent = self._model, self._model.limiter.narrowings, not self.cancelled
        try:
            with model.stalls.watching() as activity:
                yield activity
        except ServerError as error:
            once_more = isinstance(error, Unavailable) and self._note_refusal()
            self._crowded_out = model.make_room(error, narrowings, self.width, once_more=once_more)
            if isinstance(error, ContextFull) and self.transcript.tokens and not self._crowded_out:
                self.transcript.finish_reason = "length"  # it filled the context all by itself
            else:
                self.error = error.with_traceback(None)
        else:
            model.limiter.stream_ended_well()
            self._closed_in_flight = is_sent and self.cancelled  # the server may bill its prompt, even with no token

    async def take_stream(self) -> None:
        async def acquire() -> None:
            self.width = await self._queue.acquire(self.width)
            self.holds_stream = True
            self._model.open_streams += 1

        if not self.holds_stream:
            await self.unless_cancelled(acquire)

    def give_back_stream(self) -> None:
        if self.holds_stream:
            self.holds_stream = False
            self._model.open_streams -= 1
            self._queue.release(self.width)

    async def unless_cancelled(self, work: Callable[[], Awaitable[object]]) -> None:
        """Await `work`, or as much of it as comes before the call is cancelled."""
        if self.cancelled:
            return
        try:
            async with asyncio.timeout(None) as self._waiting:
                await work()
        except TimeoutError:
            if not self.cancelled:
                raise
        finally:
            self._waiting = None

    async def _try_until_done(self) -> None:
        failures, self._served_before = 0, self._model.served
        while not self.cancelled:
            try:
                await self.send()
            finally:
                self.give_back_stream()
            error, last_try = self.error, failures >= self._model.retries
            if self.options.budgeted:
                self.limit -= self.transcript.tokens
            if error is None or self.cancelled or self.limit <= 0:
                return
            if not isinstance(error, Transient):
                if not self.ask_otherwise(error):
                    return
            elif self._is_singled_out():
                return
            elif self._crowded_out:
                await self.unless_cancelled(partial(self._wait_for_room, error))
            elif not (may_wait := self.request.may_wait()) and (
                failures or isinstance(error, Unreachable | Unavailable)
            ):
                return
            elif may_wait and await self._waits_for_return(error, last_try=last_try):
                failures = 0
            elif last_try or (error.retry_after or 0) > max(self.options.patience, _LONGEST_PAUSE_OF_A_CALL):
                return
            else:
                await self.unless_cancelled(partial(asyncio.sleep, backoff(error, failures)))
                failures += 1

    def _note_refusal(self) -> bool:
        """Count a 429 or its like, and say whether the request itself may be the cause."""
        stalls, is_first = self._model.stalls, not self._first_turned_away
        self._first_turned_away = self._first_turned_away or now()
        self._blames_crowd = bool(stalls.streams) and self._crowdings < _BLAMED_ON_CROWD
        if self._blames_crowd:
            self._crowdings += 1
        elif not stalls.streams or len(stalls.streams) < stalls.held_at_last_end:  # so the server should have room
            self._turned_away += 1
        self._place_freed = stalls.next_end
        return not (self._blames_crowd or is_first)

    async def _wait_for_room(self, error: Transient) -> None:
        """Wait while our other streams are served, and then queue again."""
        if not isinstance(error, Unavailable):
            await asyncio.sleep(backoff(error, 0))
        elif self._blames_crowd:  # the limit was lowered to the open streams, so the queue waits for a free place
            await asyncio.sleep(error.retry_after or 0)
        else:
            await asyncio.sleep(backoff(error, max(0, self._turned_away - 1)))
            if self._place_freed and not error.retry_after:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._place_freed.wait(), _LONGEST_WAIT_FOR_PLACE)

    def _is_singled_out(self) -> bool:
        """Whether the server keeps turning this request away while it serves others."""
        waited = now() - self._first_turned_away
        serving = self._model.outage.since is None and self._model.served > self._served_before
        return self._turned_away >= _SINGLED_OUT and waited >= self.options.patience and serving

    async def _waits_for_return(self, error: Transient, *, last_try: bool) -> bool:
        model, patience = self._model, self.options.patience
        others_served = model.served - self._served_before > self._accepted_tries
        if not patience or not await model.is_away(error, self, others_served=others_served, last_try=last_try):
            return False
        self._waited_in_vain = model.outage.has_lasted(patience)
        if not self._waited_in_vain:
            await self.unless_cancelled(partial(model.outage.wait, error, self.options))
        return not self._waited_in_vain
