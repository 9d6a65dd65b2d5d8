"""What `pacer serve` adds to a clear question, and its memory under 200 clients; and `pacer batch` at two sizes."""

import asyncio
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import aiohttp
import psutil

from benchmarks.measure import print_table
from benchmarks.token_server import token_server

PACER = [sys.executable, "-m", "pacer_graph.cli"]
BODY = {"messages": [{"role": "user", "content": "Q?"}], "max_completion_tokens": 64}
DIRECT = {**BODY, "stream": True, "logprobs": True, "top_logprobs": 20, "stream_interval": 8}


async def post(session: aiohttp.ClientSession, url: str, body: dict) -> None:
    async with session.post(f"{url}/chat/completions", json=body, raise_for_status=True) as response:
        await response.read()


async def latency_rows(upstream: str, url: str) -> list[list[object]]:
    times: dict[str, list[float]] = {"Six requests straight to the server": [], "One request to the endpoint": []}
    async with aiohttp.ClientSession() as session:
        for _ in range(60):
            for name, requests in zip(times, ([(upstream, DIRECT)] * 6, [(url, BODY)]), strict=True):
                started = time.perf_counter()
                await asyncio.gather(*(post(session, *request) for request in requests))
                times[name].append(1000 * (time.perf_counter() - started))
    return [
        [name, f"{statistics.median(ms):.0f}", f"{statistics.quantiles(ms, n=10)[-1]:.0f}"]
        for name, ms in times.items()
    ]


async def crowd(url: str) -> float:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        started = time.perf_counter()
        await asyncio.gather(*(post(session, url, BODY) for _ in range(200)))
        return time.perf_counter() - started


def batch_rows(upstream: str, sizes: tuple[int, ...]) -> Iterator[list[object]]:
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "q.csv").write_text("question\n" + "".join(f"What is {n} + 17?\n" for n in range(size)))
            flags = [f"--base-url={upstream}", "--max-tokens=64", "--attempts=3", "--method=majority"]
            started, peak = time.perf_counter(), 0
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with psutil.Popen([*PACER, "batch", f"{folder}/q.csv", f"--out={folder}/a.csv", *flags], **quiet) as batch:
                while batch.poll() is None:
                    peak = max(peak, batch.memory_info().rss)
                    time.sleep(0.2)
            yield [f"{size:,}", batch.returncode, f"{time.perf_counter() - started:.0f}", f"{peak / 1e6:.0f}"]


def main(*sizes: int) -> None:
    with token_server() as upstream:
        command = [*PACER, "serve", "--port=0", f"--base-url={upstream}"]
        with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as served:
            try:
                url = re.search(r"http://\S+/v1", served.stderr.readline())[0]
                header = ["", "Median ms", "90th percentile"]
                print_table("A clear question, 60 times in turn", header, asyncio.run(latency_rows(upstream, url)))
                rounds = (
                    [n, f"{asyncio.run(crowd(url)):.1f}", f"{served.memory_info().rss / 1e6:.0f}"] for n in range(1, 7)
                )
                print_table("200 clients at once", ["Round", "Seconds", "MB after it"], rounds)
            finally:
                served.terminate()
        print_table(
            "A batch", ["Rows", "Exit status", "Seconds", "Peak MB"], batch_rows(upstream, sizes or (100, 1000))
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
