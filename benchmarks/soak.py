"""Good, bad and slow clients share one `pacer serve`, whose two voters' servers restart, answer 429 and hang.

python -m benchmarks.soak [MINUTES] exits with 1 if any check fails.
"""

import asyncio
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

import aiohttp
import psutil

from benchmarks.measure import print_table
from benchmarks.soak_clients import Clients

GOOD_CLIENTS = 4
# A request can turn reviews off and lower the attempts, but not the reverse.
FLAGS = "--port=0 --voters=mini,flash --attempts=8 --review-settled --review-unanimous --timeout=3 --max-requests=16"
FLAGS += " --wait-for-server=300"
# A pool keeps the threads of its busiest moment. A leak would grow with the requests, far beyond this.
POOLED_THREADS = 16
CHECKS = (
    "Wrong answers",
    "Errors for good clients",
    "Results that another client changed",
    "Wrong statuses for bad clients",
    "Errors for slow clients",
    "Slow clients that were never dropped",
)


async def repeat(work: list[Callable[[], Awaitable[None]]], pause: float, until: float) -> None:
    for one in itertools.cycle(work):
        if time.monotonic() >= until:
            return
        await one()
        await asyncio.sleep(pause)


async def load(clients: Clients, served: psutil.Process, seconds: float) -> list[list[object]]:
    """Gives the endpoint's use of the machine at ten moments."""
    started, rows = time.monotonic(), []
    bad = [clients.malformed_body, clients.malformed_tool, clients.parallel_calls_with_no_tools, clients.leaving]
    async with asyncio.TaskGroup() as group:
        for work, pause in [*[([clients.good], 0.7)] * GOOD_CLIENTS, (bad, 1), ([clients.slow], 0)]:
            group.create_task(repeat(work, pause, started + seconds))
        for part in range(1, 11):
            cpu_before = sum(served.cpu_times()[:2])
            await asyncio.sleep(started + seconds * part / 10 - time.monotonic())
            cores = (sum(served.cpu_times()[:2]) - cpu_before) / (seconds / 10)
            held = round(served.memory_info().rss / 1e6), len(served.net_connections()), served.num_threads()
            rows.append([f"{seconds * part / 600:g}", clients.counts["Good requests"], *held, f"{cores:.2f}"])
    return rows


async def still_open(url: str, session: aiohttp.ClientSession) -> int:
    async with session.get(url.replace("/v1", "/metrics")) as response:
        streams, requests = re.findall(r"(?m)^pacer_open_\w+ (\S+)", await response.text())
    return int(float(streams) + float(requests))


async def soak(url: str, served: psutil.Popen, seconds: float) -> tuple[Clients, list[list[object]], dict[str, int]]:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        clients, sockets = Clients(url, session), len(served.net_connections())
        await asyncio.gather(*(clients.good() for _ in range(GOOD_CLIENTS)))  # starts the threads that all runs need
        threads = served.num_threads()
        rows = await load(clients, served, seconds)
        await asyncio.sleep(3)
        left = {
            "Sockets left": len(served.net_connections()) - sockets,
            f"Threads gained, beyond {POOLED_THREADS} for the pools": max(
                0, served.num_threads() - threads - POOLED_THREADS
            ),
        }
        rows.append(
            ["Idle", "", round(served.memory_info().rss / 1e6), len(served.net_connections()), served.num_threads(), ""]
        )
        children = served.children(recursive=True)
        async with clients.stalled():
            left["Requests and streams left open, beside a stalled client"] = await still_open(url, session)
            last = asyncio.create_task(clients.good())  # it has to be finished, and is checked as all others are
            while not (last.done() or await still_open(url, session)):
                await asyncio.sleep(0.01)
            served.terminate()
            await last
            left["Exit status after SIGTERM"] = await asyncio.to_thread(served.wait, 30)
        await asyncio.sleep(1)
        left["Processes left"] = sum(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in children)
    return clients, rows, left


def main(minutes: float = 1) -> bool:
    flaky = [sys.executable, "-m", "benchmarks.flaky_server", str(min(60, 24 * minutes))]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(flaky, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as servers,
        (log := Path(folder, "log")).open("w") as errors,
    ):
        (models := Path(folder, "models.toml")).write_text(json.loads(servers.stdout.readline()))
        command = [sys.executable, "-m", "pacer_graph.cli", "serve", f"--models={models}", *FLAGS.split()]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PACER_")}
        with psutil.Popen(command, stderr=errors, env=environment) as served:
            try:
                while not (serving := re.search(r"Serving on (\S+),", log.read_text())):
                    if served.poll() is not None:
                        sys.exit(log.read_text())
                    time.sleep(0.1)
                clients, rows, left = asyncio.run(soak(serving[1], served, 60 * minutes))
            finally:
                if served.is_running():
                    served.kill()
        troubles, logged = json.loads(servers.communicate()[0]), log.read_text()
    if tracebacks := logged.count("Traceback"):
        print(logged[logged.index("Traceback") :][:5000], file=sys.stderr)
    checks = {**dict.fromkeys(CHECKS, 0), **clients.faults, **left, "Tracebacks in the log": tracebacks}
    counts = {**clients.counts, **troubles}
    print_table(f"A soak of {minutes:g} minutes", ["", "Count"], ((name, f"{n:,}") for name, n in counts.items()))
    print_table("The endpoint's process", ["Minute", "Good requests", "MB", "Sockets", "Threads", "Cores"], rows)
    print_table("Checks", ["", "Must be 0"], checks.items())
    return not any(checks.values())


if __name__ == "__main__":
    sys.exit(not main(*map(float, sys.argv[1:])))
