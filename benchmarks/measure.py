"""Measuring one piece of work in a fresh process, and printing tables."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Cost:
    seconds: float = 0
    cpu_seconds: float = 0
    peak_mb: float = 0
    """Of the whole process, imports included."""
    tokens: int = 0
    note: str = ""

    @property
    def cpu_us_a_token(self) -> float:
        return 1e6 * self.cpu_seconds / self.tokens


@contextmanager
def measured() -> Iterator[Cost]:
    cost, started, cpu_started = Cost(), time.perf_counter(), time.process_time()
    yield cost
    cost.seconds, cost.cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    cost.peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def alone(work: Callable[..., Cost], *arguments: Any) -> Cost:
    # Not spawn: on Linux, a spawned child's peak memory starts at its parent's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
        return process.submit(work, *arguments).result()


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
