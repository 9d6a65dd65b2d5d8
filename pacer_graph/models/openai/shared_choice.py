"""One attempt of a request that several share."""

import asyncio
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pacer_graph.models.base import Generation, OnTokens, Request
from pacer_graph.models.openai.tracing import Traced
from pacer_graph.models.transcript import Transcript
from pacer_graph.records import Completion

if TYPE_CHECKING:
    from pacer_graph.models.openai.shared_call import SharedCall


class SharedChoice(Generation):
    """If the shared request cannot finish it, another generation takes over, and this one only passes that on."""

    def __init__(self, call: "SharedCall", request: Request, on_tokens: OnTokens) -> None:
        self.request, self.on_tokens = request, on_tokens
        self.transcript = Transcript()
        self.traced: Traced | None = None
        self.ended_at: float | None = None
        self.is_released = False
        self._call = call
        self._said: Completion | None = None
        self._successor: Generation | None = None
        self._error: BaseException | None = None
        self._released, self._loop, self._id = asyncio.Event(), asyncio.get_running_loop(), uuid.uuid4()

    @property
    def tokens(self) -> int:  # type: ignore[override]
        return self.transcript.tokens + (self._successor.tokens if self._successor else 0)

    @property
    def holds_stream(self) -> bool:  # type: ignore[override]
        return (self._successor or self._call).holds_stream

    @property
    def has_ended(self) -> bool:  # type: ignore[override]
        return self._successor.has_ended if self._successor else self.transcript.finish_reason is not None

    @property
    def has_failed(self) -> bool:  # type: ignore[override]
        return (self._successor or self._call).has_failed

    @property
    def try_id(self) -> uuid.UUID:  # type: ignore[override]
        return self._successor.try_id if self._successor else self._id

    @property
    def confidences(self) -> Sequence[float]:  # type: ignore[override]
        return (self._successor or self.transcript).confidences

    def begin_try(self, transcript: Transcript) -> None:
        self.transcript, self.ended_at, self._id = transcript, None, uuid.uuid4()

    def cancel(self) -> None:
        self.cancelled = True
        if self._successor:
            self._successor.cancel()
        else:
            self._call.close_if_unneeded()

    def cancel_from_any_thread(self) -> None:
        self.cancelled = True
        self._loop.call_soon_threadsafe(self.cancel)

    async def hand_over(self) -> None:
        fresh = self.transcript.take()
        self.on_tokens(*fresh)
        if self.traced:
            await self.traced.tokens(self.cancel_from_any_thread, *fresh)

    def release(self, said: Completion | None, successor: Generation | None = None) -> None:
        """End its part in the shared request. `said` is what that request generated for it, if anything."""
        self._said, self._successor, self.is_released = said, successor, True
        self._released.set()

    def fail(self, error: BaseException) -> None:
        self._error = error
        self.release(None)

    async def completion(self) -> Completion:
        try:
            await self._call.run_until(self._released)
            if self._error:
                raise self._error
            if self.transcript.fresh_confidences and self._said and self._said.tokens:
                await self.hand_over()
            if self.traced:
                await self.traced.catch_up()
        except BaseException as error:
            if self.traced:
                await self.traced.fail(error)
            raise
        said = self._said or Completion("cancelled", requests=0)
        if self.traced:
            ending = "cancelled" if said.status == "cancelled" else self.transcript.finish_reason
            await (self.traced.fail(said.error) if said.error else self.traced.end(said, ending))
        if self._successor is None:
            return await self._call.trusted(self, said)
        again = await self._successor.completion()
        if not said.requests:
            return again
        lost, requests = again.lost_tokens + said.lost_tokens + said.tokens, again.requests + said.requests
        return replace(again, lost_tokens=lost, requests=requests, shares_request=said.shares_request)
