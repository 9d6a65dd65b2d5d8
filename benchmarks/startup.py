"""How long the command takes to answer `--help`."""

import statistics
import subprocess
import sys
import time

from benchmarks.measure import print_table


def seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "pacer_graph.cli", *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    print_table(
        "Start-up, median of 5",
        ["Command", "Seconds"],
        [["`pacer --help`", f"{statistics.median(seconds('--help') for _ in range(5)):.2f}"]],
    )
