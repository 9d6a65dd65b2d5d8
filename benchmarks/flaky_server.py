"""Two servers that know their sums, and misbehave on a schedule: they restart, answer 429, and leave streams hanging.

They are no models. Which attempts survive is a matter of chance, so none is ever wrong: a wrong answer is ours.
"""

import asyncio
import json
import random
import re
import sys
import uuid
from collections import Counter
from itertools import zip_longest

from aiohttp import web

from benchmarks.token_server import WORDS

STREAMS_ALLOWED = 2
AWAY_SECONDS = 6
HANGING_SHARE = 0.01
REPLY_TOKENS = 160
"""More than the `max_tokens: 100` that a refusal quotes."""
AT_LENGTH = "Think at length."
"""Asks for more thinking than a connection's buffers hold."""


def refusal_of(body: dict) -> str | None:
    """In the words of OpenAI and of vLLM."""
    if "parallel_tool_calls" in body and not body.get("tools"):
        return (
            "Invalid value for 'parallel_tool_calls': 'parallel_tool_calls' is only allowed when 'tools' are specified."
        )
    for tool in body.get("tools", ()):
        if not isinstance(description := tool["function"].get("description", ""), str):
            return str([{"type": "string_type", "msg": "Input should be a valid string", "input": description}])
    return None


def choices_of(body: dict, limit: int, chance: random.Random) -> list[dict]:
    """One reply, event by event. Its answer is split over two, so that choices which get mixed up give a wrong one."""
    prompt = json.dumps(body["messages"])
    total = str(sum(map(int, re.search(r"What is (\d+) \+ (\d+)\?", prompt).groups())))
    thoughts = ["x" * 2**20] * 6 if AT_LENGTH in prompt else ["".join(chance.choices(WORDS, k=min(limit, 150)))]
    deltas, finish = [{"reasoning_content": thought} for thought in thoughts], "length"
    if limit >= REPLY_TOKENS and not body.get("tools"):
        deltas, finish = [*deltas, {"content": rf"It is \boxed{{{total[0]}"}, {"content": f"{total[1:]}}}."}], "stop"
    elif limit >= REPLY_TOKENS:
        for index, name in enumerate(["record"] if body.get("parallel_tool_calls") is False else ["record", "notify"]):
            start = {"id": uuid.uuid4().hex, "function": {"name": name, "arguments": f'{{"total": {total[0]}'}}
            rest = {"function": {"arguments": f"{total[1:]}}}"}}
            deltas += [{"tool_calls": [{"index": index, **part}]} for part in (start, rest)]
        finish = "tool_calls"
    return [*({"delta": delta} for delta in deltas), {"delta": {}, "finish_reason": finish}]


class FlakyServer:
    def __init__(self, name: str, owner: str, counts: Counter[str]) -> None:
        self.strict = self.has_served = False
        self.port = 0
        self._card = {"id": name, "owned_by": owner, "max_model_len": 10**7}
        self._counts = counts
        self._open = 0
        self._chance = random.Random(name)

    async def chat(self, request: web.Request) -> web.StreamResponse:
        body = await request.json()
        self._counts["Requests to the servers"] += 1
        if refusal := refusal_of(body):
            self._counts["400s"] += 1
            return web.json_response({"error": {"message": refusal}}, status=400)
        if self.strict and self._open >= STREAMS_ALLOWED:
            self._counts["429s"] += 1
            return web.json_response({"error": {"message": "Too many parallel requests."}}, status=429)
        self._counts["Streams with n above 1"] += body.get("n", 1) > 1
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._open += 1
        try:
            await response.prepare(request)
            await self._stream(body, response)
        except ConnectionError:
            pass  # the client has cancelled it
        finally:
            self._open -= 1
        return response

    async def _stream(self, body: dict, response: web.StreamResponse) -> None:
        chance, head = self._chance, {"id": f"chatcmpl-{uuid.uuid4().hex}", "model": body["model"]}
        limit, n = body.get("max_completion_tokens") or body["max_tokens"], body.get("n", 1)

        async def send(**event: object) -> None:
            await response.write(f"data: {json.dumps({**head, **event})}\n\n".encode())

        replies = [[None] * chance.randrange(2) + choices_of(body, limit, chance) for _ in range(n)]
        hangs_at = chance.randrange(3) if chance.random() < HANGING_SHARE else None
        for step, choices in enumerate(zip_longest(*replies)):
            if step == hangs_at:
                self._counts["Hung streams"] += 1
                await asyncio.Event().wait()
            for index in chance.sample(range(n), n):
                if choices[index]:
                    await send(choices=[{"index": index, **choices[index]}])
            await asyncio.sleep(0.1)
        tokens = {"prompt_tokens": len(str(body["messages"])) // 3, "completion_tokens": n * min(limit, REPLY_TOKENS)}
        await send(choices=[], usage=tokens)
        self.has_served = True
        await response.write(b"data: [DONE]\n\n")

    async def models(self, _: web.Request) -> web.Response:
        return web.json_response({"data": [self._card]})

    async def start(self) -> None:
        app = web.Application()
        app.add_routes([web.post("/v1/chat/completions", self.chat), web.get("/v1/models", self.models)])
        self._runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.01, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, backlog=1024).start()
        self.port = self._runner.addresses[0][1]

    async def restart(self) -> None:
        await self._runner.cleanup()
        self._counts["Restarts"] += 1
        await asyncio.sleep(AWAY_SECONDS)
        await self.start()


async def misbehave(servers: list[FlakyServer], period: float) -> None:
    """In each period one server restarts, in turn, while the other allows only a few streams."""
    while not all(server.has_served for server in servers):  # one that has never answered is not waited for
        await asyncio.sleep(0.1)
    while True:
        for away, strict in (servers, servers[::-1]):
            await asyncio.sleep(period / 2)
            strict.strict = True
            await asyncio.sleep(period / 4)
            await asyncio.gather(away.restart(), asyncio.sleep(period / 4))
            strict.strict = False


async def serve(period: float) -> None:
    """Prints a models file on one line. When its input is closed, it prints its counts and ends."""
    counts = Counter(
        dict.fromkeys(
            ("Requests to the servers", "Streams with n above 1", "400s", "429s", "Hung streams", "Restarts"), 0
        )
    )
    servers = {"mini": FlakyServer("mini", "vllm", counts), "flash": FlakyServer("flash", "anyone", counts)}
    for server in servers.values():
        await server.start()
    tables = (
        f'[{name}]\nbase_url = "http://127.0.0.1:{one.port}/v1"\nmodel = "{name}"\n' for name, one in servers.items()
    )
    print(json.dumps("".join(tables)), flush=True)
    troubles = asyncio.create_task(misbehave([*servers.values()], period))
    await asyncio.to_thread(sys.stdin.read)
    troubles.cancel()
    print(json.dumps(counts), flush=True)


if __name__ == "__main__":
    asyncio.run(serve(float(sys.argv[1])))
