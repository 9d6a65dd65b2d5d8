"""A server that streams prepared tokens, with as many logprobs as are asked for, as fast as they are read.

It is no model: it measures the client. A request's seed decides how confident its trace is.
"""

import asyncio
import json
import random
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from aiohttp import web

BLOCK = 64
WORDS = [" the", " sum", " of", " 12", " is", " then", " x", " =", " so", ",", " and", " 7", " we", " prime", "."]


@cache
def block(level: int, per_event: int, logprobs: int, index: int) -> list[bytes]:
    chance = random.Random(level)
    words = chance.choices(WORDS, k=BLOCK)
    return [event(words[n : n + per_event], level, logprobs, index) for n in range(0, BLOCK, per_event)]


@cache
def blocks(levels: tuple[int, ...], per_event: int, logprobs: int) -> bytes:
    """The choices of one request take turns, event by event."""
    turns = zip(*(block(level, per_event, logprobs, index) for index, level in enumerate(levels)), strict=True)
    return b"".join(one for turn in turns for one in turn)


def event(words: list[str], level: int, logprobs: int, index: int, finish: str | None = None) -> bytes:
    def entry(word: str, logprob: float) -> dict:
        return {"token": word, "logprob": logprob, "bytes": list(word.encode())}

    top = [entry(WORDS[rank % len(WORDS)], -rank * (1 + level / 997) * 0.7310585786300049) for rank in range(logprobs)]
    scores = {"content": [{**entry(word, -0.12345678901234567), "top_logprobs": top} for word in words]}
    choice = {
        "index": index,
        "delta": {"content": "".join(words)},
        "logprobs": scores if logprobs else None,
        "finish_reason": finish,
    }
    chunk = {
        "id": "chatcmpl-0123456789abcdef",
        "object": "chat.completion.chunk",
        "created": 1,
        "model": "bench",
        "choices": [choice],
    }
    return f"data: {json.dumps(chunk, separators=(',', ':'))}\n\n".encode()


async def chat(request: web.Request) -> web.StreamResponse:
    body = await request.json()
    levels = tuple((body.get("seed", 0) + index) * 37 % 64 for index in range(body.get("n", 1)))
    logprobs = body.get("top_logprobs", 0)
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    # The prepared events share one id, which would mark replies as copies from a cache. The first id counts.
    await response.write(event([], 0, 0, 0).replace(b"0123456789abcdef", uuid.uuid4().hex.encode()))
    for _ in range(body["max_completion_tokens"] // BLOCK - 1):
        await response.write(blocks(levels, min(BLOCK, body.get("stream_interval", 1)), logprobs))
        await asyncio.sleep(0)
    for index, level in enumerate(levels):
        await response.write(
            event([*WORDS[:1] * (BLOCK - 1), f" \\boxed{{{level % 5}}}"], level, logprobs, index, "stop")
        )
    await response.write(b"data: [DONE]\n\n")
    return response


async def models(_: web.Request) -> web.Response:
    return web.json_response({"data": [{"id": "bench", "owned_by": "vllm", "max_model_len": 10**7}]})


async def serve() -> None:
    app = web.Application()
    app.add_routes([web.post("/v1/chat/completions", chat), web.get("/v1/models", models)])
    runner = web.AppRunner(app, handler_cancellation=True, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
    print(f"http://127.0.0.1:{runner.addresses[0][1]}/v1", flush=True)
    await asyncio.to_thread(sys.stdin.read)


@contextmanager
def token_server() -> Iterator[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", "benchmarks.token_server"], text=True, **pipes) as process:
        yield process.stdout.readline().strip()


if __name__ == "__main__":
    asyncio.run(serve())
