"""Taking a body from a client and giving it the reply, each with a deadline, since a client may simply stop."""

import asyncio
from contextlib import suppress

from aiohttp import web

from pacer_graph.apps.serve.error_replies import Fault

MAX_BODY_BYTES = 8 * 2**20
BODY_SECONDS = 60.0
REPLY_SECONDS = 30.0


async def body_of(request: web.Request) -> bytes:
    if (request.content_length or 0) <= MAX_BODY_BYTES:
        try:
            with suppress(web.HTTPRequestEntityTooLarge):
                async with asyncio.timeout(BODY_SECONDS):
                    return await request.read()
        except (TimeoutError, web.RequestPayloadError, ConnectionError):
            raise Fault(400, f"The body could not be read within {BODY_SECONDS:g} s.") from None
    raise Fault(413, f"The body is above the limit of {MAX_BODY_BYTES // 2**20} MB.")


async def send(request: web.Request, response: web.StreamResponse, rest: bytes = b"") -> web.StreamResponse:
    """End the response, or else the connection. One that has ended already is left as it is."""
    if transport := request.transport:
        transport.set_write_buffer_limits(0)  # so that writing waits for the last byte
        try:
            async with asyncio.timeout(REPLY_SECONDS):
                await response.prepare(request)
                await response.write_eof(rest)
        except (TimeoutError, ConnectionError):
            transport.abort()
    return response
