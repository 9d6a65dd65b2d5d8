"""One HTTP request."""

import asyncio
import errno
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
import msgspec

from pacer_graph.errors import InputError
from pacer_graph.models.errors import OutOfFiles, Refused, ServerError, Transient, Unreachable
from pacer_graph.models.faults import http_fault
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.explain import status_error

_LONGEST_COMPLAINT = 600
_LONGEST_BODY = 16 * 2**20
_FETCH_SECONDS = 10.0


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
