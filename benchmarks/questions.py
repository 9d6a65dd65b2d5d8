"""Many questions at once on one graph: throughput, memory, and what is left behind."""

import asyncio
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.measure import Cost, alone, measured, print_table
from benchmarks.streaming import model
from benchmarks.token_server import token_server
from pacer_graph import Settings, background, create_graph


async def _tasks() -> int:
    return len(asyncio.all_tasks())


def held() -> tuple[int, int, int]:
    """Sockets, tasks and threads. The four shared workers start when they are first needed, and stay."""
    threads = [thread for thread in threading.enumerate() if not thread.name.startswith("pacer-worker")]
    return len(psutil.Process().net_connections()), background.wait(_tasks()), len(threads)


def at_once(url: str, count: int, attempts: int, sync: bool) -> Cost:
    """Every attempt is reviewed."""
    lengths = {"window": 128, "max_tokens": 256 if attempts == 8 else 64, "review_tokens": 128}
    graph = create_graph(model(url, 16), Settings(attempts=attempts, warmup=attempts, keep_percent=100, **lengths))
    questions = [{"question": f"Q{n}"} for n in range(count)]
    asyncio.run(graph.abatch(questions[:2]))  # starts the shared loop
    before = held()
    with measured() as cost:
        if sync:
            with ThreadPoolExecutor(count) as threads:
                outs = list(threads.map(graph.invoke, questions))
        else:
            outs = asyncio.run(graph.abatch(questions))
    cost.tokens = sum(out["pacer"]["tokens"]["total"] for out in outs)
    cost.note = " / ".join(str(after - earlier) for after, earlier in zip(held(), before, strict=True))
    return cost


def rows(url: str) -> Iterator[list[object]]:
    for count, attempts, sync in [
        (30, 24, False),
        (30, 24, True),
        (30, 8, False),
        (300, 8, False),
        (30, 8, True),
        (300, 8, True),
    ]:
        cost = alone(at_once, url, count, attempts, sync)
        callers = "a thread each" if sync else "async"
        yield [
            count,
            attempts,
            callers,
            f"{cost.cpu_seconds:.1f}",
            f"{cost.seconds:.1f}",
            f"{cost.peak_mb:.0f}",
            cost.note,
        ]


def main() -> None:
    header = ["Questions", "Attempts and reviews each", "Callers", "CPU seconds", "Seconds", "Peak MB"]
    with token_server() as url:
        print_table("Short replies on 64 streams", [*header, "Sockets / tasks / threads left"], rows(url))
