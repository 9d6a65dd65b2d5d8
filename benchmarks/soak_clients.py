"""The soak's clients: good ones whose every reply is checked, bad ones, and slow ones."""

import asyncio
import itertools
import json
import random
import socket
import sys
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import aiohttp

from benchmarks.flaky_server import AT_LENGTH
from pacer_graph.apps.serve.http import REPLY_SECONDS

PATIENCE_SECONDS = 120
TOOLS = [
    {"type": "function", "function": {"name": name, "parameters": {"properties": {"total": {"type": "integer"}}}}}
    for name in ("record", "notify")
]
MALFORMED_TOOL = {"type": "function", "function": {"name": "record", "description": {"max_tokens": 100}}}
MALFORMED_BODIES = (b"{oops", b"[]", b"\xff\xfe", b'{"messages": [{"role": "tool"}]}', b'{"messages": 1, "chat_id": 2}')
LONG_PROMPT = {"role": "system", "content": "Follow the house rules on sums, and show your work. " * 400}
UNREVIEWED = {"review_settled": False, "review_unanimous": False}
SUM = {"attempts": 2, "answer_format": "math"}


class Clients:
    def __init__(self, url: str, session: aiohttp.ClientSession) -> None:
        self.counts: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self._url, self._session = f"{url}/chat/completions", session
        self._numbers, self._chance = itertools.count(100), random.Random(0)

    async def good(self) -> None:
        """A sum or a call of a tool, streamed or not. A third have a long prompt and four attempts for each voter."""
        chance, (total, body) = self._chance.random, self._question()
        if chance() < 0.5:
            body |= {"tools": TOOLS, "parallel_tool_calls": False, "pacer": {"attempts": 2, **UNREVIEWED}}
        elif chance() < 0.25:
            body["pacer"] = {**SUM, "stop_lead": None}
        if shared := chance() < 1 / 3:
            body["messages"].insert(0, LONG_PROMPT)
            body["pacer"]["attempts"] = 8
        status, reply = await self._post({**body, "stream": chance() < 0.5})
        self.counts["Good requests"] += 1
        self.counts["Of them, with a long prompt and eight attempts"] += shared
        if status != 200:
            self._fault("Errors for good clients", reply)
        else:
            self._check(total, reply, as_call="tools" in body)

    async def malformed_body(self) -> None:
        self._expect("Malformed bodies", *await self._post(self._chance.choice(MALFORMED_BODIES)), 400)

    async def malformed_tool(self) -> None:
        """While one server is away, the run may end with that server's error."""
        self._expect("Malformed tools", *await self._post({**self._question()[1], "tools": [MALFORMED_TOOL]}), 400, 502)

    async def parallel_calls_with_no_tools(self) -> None:
        total, body = self._question()
        status, reply = await self._post({**body, "parallel_tool_calls": False})
        self._expect("parallel_tool_calls with no tools", status, reply, 200, 400, 502)
        if status == 200:
            self._check(total, reply, as_call=False)

    async def leaving(self) -> None:
        body = {**self._question()[1], "stream": self._chance.random() < 0.5}
        async with self._sent(body, unsent=self._chance.choice([0, 0, 5])):
            await asyncio.sleep(self._chance.uniform(0, 0.4))
        self.counts["Clients that left"] += 1

    async def slow(self) -> None:
        async with self.stalled() as connection:
            await asyncio.sleep(REPLY_SECONDS + 3)
            rest = bytearray()
            with suppress(ConnectionError):
                async with asyncio.timeout(PATIENCE_SECONDS):
                    while more := await asyncio.get_running_loop().sock_recv(connection, 2**16):
                        rest += more
        if b'"finish_reason"' in rest:  # which follows the thinking
            self._fault("Slow clients that were never dropped", f"It could still read {len(rest):,} bytes.")

    @asynccontextmanager
    async def stalled(self) -> AsyncIterator[socket.socket]:
        """A client that has stopped reading at the start of a very long reply."""
        body = self._question(AT_LENGTH)[1] | {"stream": self._chance.random() < 0.5}
        # Thinking comes back only if the prompt went out as it was written.
        body["pacer"] |= {"voters": ["mini"], "attempts": 1, "answer_format": "auto"}
        async with self._sent(body) as connection:
            got = b""
            async with asyncio.timeout(PATIENCE_SECONDS):
                while b"xxxxxxxx" not in got:
                    got += (more := await asyncio.get_running_loop().sock_recv(connection, 1024))
                    if not more or b'"error"' in got:
                        self._fault("Errors for slow clients", got)
                        break
            self.counts["Clients that stopped reading"] += 1
            yield connection

    def _question(self, more: str = "") -> tuple[int, dict]:
        """Each has its own answer, so that a reply which reaches the wrong client is wrong."""
        number = next(self._numbers)
        messages = [{"role": "user", "content": f"What is {number} + 17? {more}"}]
        return number + 17, {"messages": messages, "pacer": {**SUM, **UNREVIEWED}}

    async def _post(self, body: dict | bytes) -> tuple[int, dict]:
        """The status, and the error or else the message with its finish reason and its report."""
        try:
            data = body if isinstance(body, bytes) else json.dumps(body)
            async with asyncio.timeout(PATIENCE_SECONDS), self._session.post(self._url, data=data) as response:
                text = await response.text()
        except (aiohttp.ClientError, TimeoutError) as error:
            return 0, {"error": repr(error)}
        events = [json.loads(line[6:]) for line in text.splitlines() if line.startswith("data: {")] or [
            json.loads(text)
        ]
        if "error" in events[0]:
            in_stream = {"upstream_error": 502, None: 400}.get(events[0]["error"]["code"], 500)
            return in_stream if response.status == 200 else response.status, events[0]
        first, last = events[0]["choices"][0], events[-1]
        message = first.get("message") or first["delta"]
        return 200, {**message, "finish_reason": last["choices"][0]["finish_reason"], "pacer": last["pacer"]}

    @asynccontextmanager
    async def _sent(self, body: dict, unsent: int = 0) -> AsyncIterator[socket.socket]:
        url, text, loop = urlsplit(self._url), json.dumps(body), asyncio.get_running_loop()
        head = f"POST {url.path} HTTP/1.1\r\nHost: {url.netloc}\r\nContent-Length: {len(text) + unsent}\r\n"
        with socket.socket() as connection:
            connection.setblocking(False)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
            await loop.sock_connect(connection, (url.hostname, url.port))
            await loop.sock_sendall(connection, f"{head}Connection: close\r\n\r\n{text}".encode())
            yield connection

    def _check(self, total: int, reply: dict, *, as_call: bool) -> None:
        calls = [(c["function"]["name"], json.loads(c["function"]["arguments"])) for c in reply.get("tool_calls", ())]
        meant = (None, [("record", {"total": total})]) if as_call else (rf"It is \boxed{{{total}}}.", [])
        # The servers cut a reply off, or make a second call, only if a request has lost its limit or its flag.
        if reply["finish_reason"] == "length" or len(calls) > 1:
            self._fault("Results that another client changed", reply)
        elif (reply["content"], calls) != meant or len(reply["pacer"]["candidates"]) != 1:
            self._fault("Wrong answers", reply)
        else:
            self.counts["Right answers"] += 1

    def _expect(self, kind: str, status: int, reply: dict, *allowed: int) -> None:
        self.counts[kind] += 1
        if status not in allowed:
            self._fault("Wrong statuses for bad clients", f"{kind}: {status} {reply}")

    def _fault(self, kind: str, seen: object) -> None:
        self.faults[kind] += 1
        if self.faults[kind] <= 3:
            print(f"{kind}: {seen!s:.3000}", file=sys.stderr, flush=True)
