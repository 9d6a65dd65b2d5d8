"""One HTTP exchange with a server: the request, its stream of events, and its failure as the user gets it."""

import asyncio
import errno
import json
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
import httpx2
import msgspec
import openai
from langchain_openai.chat_models import base as langchain_openai

from pacer_graph.errors import InputError
from pacer_graph.models.errors import (
    WITHOUT_LOGPROBS,
    ContextOverflow,
    LogprobsRefused,
    OutOfFiles,
    PromptCut,
    Refused,
    ServerError,
    Transient,
    Unreachable,
    http_fault,
    reworded,
    stream_fault,
)
from pacer_graph.models.gate import Activity, Gate
from pacer_graph.models.openai.choices import SERVERS_FAULT, Choices
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.transcript import decode_event

_LONGEST_COMPLAINT = 600
_LONGEST_BODY = 16 * 2**20
_FETCH_SECONDS = 10.0

Deliver = Callable[[], Awaitable[None]]
"""Takes the transcript's fresh tokens."""

MAX_EVENT_BYTES = 16 * 2**20

_BY_STATUS: dict[int, type[openai.APIStatusError]] = {
    400: langchain_openai.OpenAIInvalidRequestError,
    401: langchain_openai.OpenAIAuthenticationError,
    403: langchain_openai.OpenAIPermissionDeniedError,
    404: langchain_openai.OpenAIModelNotFoundError,
    409: openai.ConflictError,
    422: openai.UnprocessableEntityError,
    429: langchain_openai.OpenAIRateLimitError,
}


@asynccontextmanager
async def request(connection: Connection, path: str, body: Any = None) -> AsyncIterator[aiohttp.ClientResponse]:
    """A successful response. Every failure, also while it is read, becomes a ServerError.

    Each request has its own connection: closing it is how a trace is cancelled, and llama.cpp
    drops kept-alive ones.
    """
    try:
        data = None if body is None else msgspec.json.encode(body)
    except (TypeError, UnicodeError) as error:
        raise InputError(f"The request cannot be written as JSON: {error}.") from None
    timeout = aiohttp.ClientTimeout(total=None, sock_connect=connection.connect_timeout)
    try:
        async with (
            aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True), timeout=timeout) as session,
            session.request(
                "GET" if body is None else "POST",
                connection.url(path),
                data=data,
                headers={"Content-Type": "application/json", **await connection.request_headers()},
                params=connection.query,
                proxy=connection.proxy,
                allow_redirects=False,
                read_bufsize=2**16,
            ) as response,
        ):
            if response.status != 200:
                complaint = await read_body(response)
                fault = http_fault(response.status, complaint, response.headers.get("Retry-After"))
                fault.original = status_error(fault, response.status, complaint, connection)
                raise fault
            yield response
    except ServerError as error:
        error.args = (connection.redact(str(error))[:_LONGEST_COMPLAINT],)
        raise
    # `from None`: aiohttp's errors carry the request's headers.
    except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
        if error.errno in (errno.EMFILE, errno.ENFILE):
            raise OutOfFiles("this process has run out of file descriptors; raise `ulimit -n`") from None
        raise Unreachable(connection.redact(_cause(error))) from None
    except (aiohttp.ClientError, ConnectionError) as error:
        raise Transient(connection.redact(f"the connection broke ({_cause(error)})")) from None
    except ValueError as error:
        raise Refused(connection.redact(f"the request could not be sent ({error})")) from None


async def fetch(connection: Connection, path: str, body: Any = None) -> bytes:
    try:
        async with asyncio.timeout(_FETCH_SECONDS), request(connection, path, body) as response:
            return await read_body(response)
    except TimeoutError:
        raise Unreachable(f"no answer in {_FETCH_SECONDS:g} s") from None


async def read_body(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readexactly(_LONGEST_BODY)
    except asyncio.IncompleteReadError as whole:
        return whole.partial


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorError):
        refused = isinstance(error.os_error, ConnectionError) and error.errno
        return os.strerror(error.errno or 0) if refused else str(error.os_error)
    return "the connection timed out" if isinstance(error, TimeoutError) else str(error) or type(error).__name__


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


class EventParser:
    """Reads server-sent events from bytes that may be split anywhere."""

    def __init__(self) -> None:
        self._partial: list[bytes] = []
        self._partial_size = 0
        self._data: list[bytes] = []
        self._data_size = 0
        self._after_cr = False
        self._at_start = True

    def feed(self, received: bytes) -> list[bytes]:
        """The data of each event that these bytes complete."""
        if not received:
            return []
        if self._after_cr:
            received = received.removeprefix(b"\n")
        self._after_cr = received.endswith(b"\r")
        if b"\r" in received:
            received = received.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        *lines, rest = received.split(b"\n")
        if lines and self._partial:
            lines[0] = b"".join([*self._partial, lines[0]])
            self._partial, self._partial_size = [], 0
        if lines and self._at_start:
            lines[0], self._at_start = lines[0].removeprefix(b"\xef\xbb\xbf"), False
        if rest:
            self._partial.append(rest)
            self._partial_size += len(rest)

        events = []
        for line in lines:
            if not line:
                if self._data:
                    self._check_size(self._data_size)
                    events.append(b"\n".join(self._data))
                    self._data, self._data_size = [], 0
            elif line.startswith(b"data:") or line == b"data":
                self._data.append(line[6:] if line.startswith(b"data: ") else line[5:])
                self._data_size += len(line)
            elif line.startswith(b"error:"):  # older llama.cpp
                self._data.append(b'{"error":' + line[6:] + b"}")
                self._data_size += len(line)
        self._check_size(self._data_size + self._partial_size)
        return events

    @staticmethod
    def _check_size(size: int) -> None:
        if size > MAX_EVENT_BYTES:
            raise Refused("it sent an event above the limit of 16 MB")


class _Overflow(langchain_openai.OpenAIContextOverflowError, langchain_openai.OpenAIInvalidRequestError):
    """`ChatOpenAI` raises the second for those servers whose words it does not know."""


def explained(error: ServerError, connection: Connection) -> ServerError:
    """A failure as the user gets it: a sentence with a remedy, of the class that `ChatOpenAI` would raise."""
    words, address = str(error).rstrip("."), connection.address
    if isinstance(error, Unreachable):
        remedy = "start a server there, point --base-url or PACER_BASE_URL at one, or use --local"
        error.original = langchain_openai.OpenAIConnectionError(request=_sdk_request(connection))
        return reworded(error, f"Cannot reach {address} ({words}): {remedy}.")
    if isinstance(error, OutOfFiles):
        return reworded(error, f"No connection could be opened, because {words}.")
    if isinstance(error, PromptCut):
        remedy = "Serve a longer context (for Ollama, set OLLAMA_CONTEXT_LENGTH), and give it as context_length."
        return reworded(error, f"The question does not fit the server at {address}: {words}. {remedy}")
    if words.endswith("check the key"):
        words += f" ({connection.key_source})"
    verb = "refused the request" if isinstance(error, Refused) else "keeps failing"
    remedy = f" {WITHOUT_LOGPROBS}" if isinstance(error, LogprobsRefused) else ""
    return reworded(error, f"The server at {address} {verb}: {words}.{remedy}")


def status_error(error: ServerError, status: int, body: bytes, connection: Connection) -> Exception:
    """What `ChatOpenAI` raises for this response."""
    text = connection.redact(body.decode(errors="replace"))
    try:
        details = json.loads(text)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        details = text
    kind = _BY_STATUS.get(status, langchain_openai.OpenAIAPIError if status >= 500 else openai.APIStatusError)
    if isinstance(error, ContextOverflow):
        kind = _Overflow
    response = httpx2.Response(status, text=text, request=_sdk_request(connection))
    return kind(connection.redact(str(error)), response=response, body=details)


def _sdk_request(connection: Connection) -> httpx2.Request:
    return httpx2.Request("POST", f"{connection.address}/chat/completions")
