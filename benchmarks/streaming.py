"""Client CPU and memory: the whole graph, beside stock `astream` and a bare read-and-decode floor."""

import asyncio
from collections.abc import Iterator
from functools import partial

import aiohttp
from langchain_openai import ChatOpenAI

from benchmarks.measure import Cost, alone, measured, print_table
from benchmarks.token_server import token_server
from pacer_graph import Settings, create_graph
from pacer_graph.models.transcript import decode_event

STREAMS = 32


def model(url: str, per_event: int = 64, **options: object) -> ChatOpenAI:
    return ChatOpenAI(
        base_url=url, model="bench", api_key="unused", extra_body={"stream_interval": per_event}, **options
    )


def stock(url: str, per_event: int, length: int) -> Cost:
    chat = model(url, per_event, logprobs=True, top_logprobs=20)

    async def read(limit: int) -> int:
        chunks = chat.astream("Q", max_tokens=limit)
        return sum([len((chunk.response_metadata.get("logprobs") or {}).get("content", ())) async for chunk in chunks])

    async def run() -> Cost:
        await read(64)
        with measured() as cost:
            cost.tokens = sum(await asyncio.gather(*(read(length) for _ in range(STREAMS))))
        return cost

    return asyncio.run(run())


def floor(url: str, per_event: int, length: int) -> Cost:
    body = {"max_completion_tokens": length, "logprobs": True, "top_logprobs": 20, "stream_interval": per_event}

    async def read() -> int:
        tokens, rest = 0, b""
        async with aiohttp.request("POST", f"{url}/chat/completions", json=body) as response:
            async for received in response.content.iter_any():
                *events, rest = (rest + received).split(b"\n\n")
                choices = (decode_event(e[6:]).choices[0] for e in events if e[6:7] == b"{")
                tokens += sum(len(choice.scored_tokens() or ()) for choice in choices)
        return tokens

    async def run() -> int:
        return sum(await asyncio.gather(*(read() for _ in range(STREAMS))))

    with measured() as cost:
        cost.tokens = asyncio.run(run())
    return cost


def graph(url: str, per_event: int, length: int, streams: int = STREAMS, n: int | None = 1, **fields: object) -> Cost:
    """Every trace runs to its end under the guard. No reviews: with no logprobs they would flatter the figure."""
    whole = {"attempts": streams, "warmup": streams, "prune_warmup": False}
    settings = Settings(method="deepconf", max_tokens=length, **whole, **fields)
    pacer = create_graph(model(url, per_event, n=n), settings)
    pacer.invoke({"question": "Q"}, context={"attempts": 1, "warmup": 1, "max_tokens": 64})
    with measured() as cost:
        cost.tokens = pacer.invoke({"question": "Q"})["pacer"]["tokens"]["total"]
    return cost


def cpu_rows(url: str) -> Iterator[list[object]]:
    for per_event in (1, 64):
        # Stock gets shorter streams, which favours it: its cost a token grows with their length.
        costs = {
            "stock `astream`": alone(stock, url, per_event, 512),
            "the whole graph": alone(graph, url, per_event, 8192),
            "the graph, 32 choices in one stream": alone(partial(graph, n=None), url, per_event, 8192),
            "the graph, `window` auto": alone(partial(graph, window="auto"), url, per_event, 8192),
            "the graph, `top_token`": alone(partial(graph, confidence_measure="top_token"), url, per_event, 8192),
            "read and decode only": alone(floor, url, per_event, 8192),
        }
        slowest = costs["stock `astream`"].cpu_us_a_token
        for name, cost in costs.items():
            each = cost.cpu_us_a_token
            yield [name, per_event, f"{cost.tokens:,}", f"{each:.1f}", f"{slowest / each:.0f}x", f"{cost.peak_mb:.0f}"]


def size_rows(url: str) -> Iterator[list[object]]:
    for length in (6528, 65536):
        cost = alone(graph, url, 64, length, 64)
        yield [f"64 x {length:,}", f"{cost.seconds:.1f}", f"{cost.tokens / cost.seconds:,.0f}", f"{cost.peak_mb:.0f}"]


def main() -> None:
    with token_server() as url:
        header = ["Client", "Tokens an event", "Tokens", "CPU us a token", "Against stock", "Peak MB"]
        print_table(f"{STREAMS} streams", header, cpu_rows(url))
        print_table("Ten times the size", ["Streams x tokens", "Seconds", "Tokens a second", "Peak MB"], size_rows(url))
