"""One streamed completion, from its request to its last event."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

from pacer_graph.errors import Refused, Transient
from pacer_graph.models.openai.faults import stream_fault
from pacer_graph.models.openai.http import read_body, request
from pacer_graph.models.openai.link import Link
from pacer_graph.models.openai.pulse import Beat
from pacer_graph.models.openai.sse import EventParser
from pacer_graph.models.openai.transcript import Transcript
from pacer_graph.models.openai.wire import decode_event

OnTokens = Callable[[str, list[float | None]], Awaitable[None]]

_SERVERS_FAULT = ("error", "abort", "insufficient_system_resource")


class Stream:
    def __init__(
        self, link: Link, body: dict[str, Any], transcript: Transcript, batch: int | None, close_at: float = math.inf
    ) -> None:
        """With no `batch`, batches grow with the stream. At `close_at` tokens we end it, as the server should have."""
        self.body = body
        self.transcript = transcript
        self.cancelled = False
        self.closed_at_limit = False
        self._link = link
        self._batch = batch
        self._close_at = close_at
        self._loop = asyncio.get_running_loop()
        self._deadline: asyncio.Timeout | None = None
        self._watchdog: asyncio.Handle | None = None
        self._delivering = False

    def cancel(self) -> None:
        """Close the connection, so that the server stops generating. `read` then returns normally.

        Callbacks may call this from any thread.
        """
        self.cancelled = True
        self._loop.call_soon_threadsafe(self._interrupt)

    async def read(self, on_tokens: OnTokens) -> None:
        """Hand over the first token at once, and the rest in batches: each call costs more than a token."""
        if self.cancelled:
            return
        try:
            async with asyncio.timeout(None) as self._deadline:
                with self._link.pulse.watching() as beat:
                    self._watch(beat)
                    await self._read(on_tokens, beat)
        except TimeoutError:
            if not (self.cancelled or self.transcript.finish_reason):
                raise Transient(f"the stream stalled for {self._link.endpoint.stall_timeout:g} s") from None
        except Transient:
            if not self.transcript.finish_reason:  # else only the usage was lost
                raise
        finally:
            self._deadline = None
            if self._watchdog:
                self._watchdog.cancel()
        if self.transcript.fresh_confidences:
            await on_tokens(*self.transcript.take())
        if not self.cancelled and (reason := self.transcript.finish_reason) in (None, *_SERVERS_FAULT):
            raise Transient(f"the server ended the stream with {repr(reason) if reason else 'no finish reason'}")

    async def _read(self, on_tokens: OnTokens, beat: Beat) -> None:
        transcript, parser, batch = self.transcript, EventParser(), 1
        async with request(self._link.endpoint, "chat/completions", self.body) as response:
            if response.content_type in ("application/json", "text/html"):
                body = await read_body(response)
                if b'"error"' in body[:200]:
                    raise stream_fault(body, generating=False)
                raise Refused(f"it sent {response.content_type} and not a stream; check the base URL")
            beat.accepted = True
            async for received in response.content.iter_any():
                if self.cancelled:  # from outside, and the interrupt is still on its way
                    return
                beat.bytes_at = time.monotonic()
                for data in parser.feed(received):
                    if len(data) < 16 and data.strip() in (b"[DONE]", b""):
                        if data.strip():
                            return
                        continue
                    event = decode_event(data)
                    if event.error or (event.message and not event.choices):
                        raise stream_fault(data, generating=transcript.tokens > 0)
                    before = transcript.tokens
                    transcript.add(event)
                    if transcript.tokens > before:  # an event with no token is only a keep-alive
                        beat.event_at = beat.bytes_at
                    if transcript.tokens >= self._close_at and not transcript.finish_reason:
                        transcript.finish_reason, self.closed_at_limit = "length", True
                        return
                    if len(transcript.fresh_confidences) >= batch:
                        batch, self._delivering = self._batch or min(max(1, transcript.tokens // 64), 64), True
                        await on_tokens(*transcript.take())
                        self._delivering = False
                        if self.cancelled:
                            return

    def _watch(self, beat: Beat) -> None:
        timeout = self._link.endpoint.stall_timeout
        if not self._delivering and self._link.pulse.hangs(beat, timeout):
            self._interrupt()
        else:
            self._watchdog = self._loop.call_later(min(timeout / 8, 30), self._watch, beat)

    def _interrupt(self) -> None:
        if self._deadline and not self._deadline.expired() and not self._delivering:
            self._deadline.reschedule(0)
