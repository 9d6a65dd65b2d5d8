"""One streamed completion, from its request to its last event."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from pacer_graph.models.chunks import decode_event
from pacer_graph.models.errors import Refused, Transient
from pacer_graph.models.faults import stream_fault
from pacer_graph.models.gate import Activity, Gate
from pacer_graph.models.openai.choices import SERVERS_FAULT, Choices
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.http import read_body, request
from pacer_graph.models.openai.sse import EventParser

Deliver = Callable[[], Awaitable[None]]
"""Takes the transcript's fresh tokens."""


class Stream:
    """One streamed response, from its request to its last event."""

    def __init__(self, connection: Connection, body: dict[str, Any], transcript: Choices, batch: int | None) -> None:
        """With no `batch`, batches grow with the stream."""
        self.cancelled = False
        self._connection, self._body, self._transcript, self._batch = connection, body, transcript, batch
        self._loop = asyncio.get_running_loop()
        self._deadline: asyncio.Timeout | None = None
        self._watchdog: asyncio.Handle | None = None
        self._delivering = False

    def cancel(self) -> None:
        """Close the connection, so that the server stops generating. `read` then returns normally."""
        self.cancelled = True
        self._loop.call_soon(self._interrupt)

    async def read(self, deliver: Deliver, gate: Gate, activity: Activity) -> None:
        """Hand over the first token at once, and the rest in batches: each call costs more than a token."""
        if self.cancelled:
            return
        try:
            async with asyncio.timeout(None) as self._deadline:
                self._watch(gate, activity)
                await self._read(deliver, activity)
        except TimeoutError:
            if not (self.cancelled or self._transcript.finish_reason):
                raise Transient(f"the stream stalled for {self._connection.stall_timeout:g} s") from None
        except Transient:
            if not self._transcript.finish_reason:  # else only the usage was lost
                raise
        finally:
            self._deadline = None
            if self._watchdog:
                self._watchdog.cancel()
        if self._transcript.fresh_confidences:
            await deliver()
        if not self.cancelled and (reason := self._transcript.finish_reason) in (None, *SERVERS_FAULT):
            raise Transient(f"the server ended the stream with {repr(reason) if reason else 'no finish reason'}")

    async def _read(self, deliver: Deliver, activity: Activity) -> None:
        transcript, parser, batch = self._transcript, EventParser(), 1
        async with request(self._connection, "chat/completions", self._body) as response:
            if response.content_type in ("application/json", "text/html"):
                body = await read_body(response)
                if b'"error"' in body[:200]:
                    raise stream_fault(body, generating=False)
                raise Refused(f"it sent {response.content_type} and not a stream; check the base URL")
            activity.accepted = True
            async for received in response.content.iter_any():
                if self.cancelled:  # from outside, and the interrupt is still on its way
                    return
                activity.bytes_at = self._loop.time()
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
                        activity.event_at = activity.bytes_at
                    if transcript.is_spent:
                        return
                    if len(transcript.fresh_confidences) >= batch:
                        batch, self._delivering = self._batch or min(max(1, transcript.tokens // 64), 64), True
                        await deliver()
                        self._delivering = False
                        if self.cancelled:
                            return

    def _watch(self, gate: Gate, activity: Activity) -> None:
        timeout = self._connection.stall_timeout
        if not self._delivering and gate.hangs(activity, timeout):
            self._interrupt()
        else:
            self._watchdog = self._loop.call_later(min(timeout / 8, 30), self._watch, gate, activity)

    def _interrupt(self) -> None:
        if self._deadline and not self._deadline.expired() and not self._delivering:
            self._deadline.reschedule(0)
