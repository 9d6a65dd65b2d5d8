"""`pacer eval` and `pacer tune` on synthetic pools: 100 problems of 64 traces, with about 2,000 tokens each."""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec

from benchmarks.measure import print_table

PROBLEMS, TRACES = 100, 64


def write_pool(path: Path) -> None:
    chance = random.Random(0)
    noise = [round(chance.uniform(4, 20), 2) for _ in range(100_000)]

    def trace(share_right: float) -> dict:
        tokens, start = chance.randrange(1000, 3000), chance.randrange(len(noise) - 3000)
        answer = 0 if chance.random() < share_right else chance.randrange(1, 5)
        text = f"{'word ' * tokens}\\boxed{{{answer}}}"
        return {"tokens": tokens, "text": text, "confidences": noise[start : start + tokens]}

    with path.open("wb") as file:
        for number in range(PROBLEMS):
            share_right = chance.random()
            problem = {"id": number, "answer": 0, "traces": [trace(share_right) for _ in range(TRACES)]}
            file.write(msgspec.json.encode(problem) + b"\n")


def seconds(folder: str, *arguments: str) -> str:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "pacer_graph.cli", *arguments], cwd=folder, check=True, capture_output=True)
    return f"{time.perf_counter() - start:.0f}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_pool(Path(folder, "pool.jsonl"))
        rows = [
            ["pacer eval --recorded", seconds(folder, "eval", "pool.jsonl", "--recorded", "--out=out")],
            ["pacer tune", seconds(folder, "tune", "out")],
        ]
    print_table(f"{PROBLEMS} problems of {TRACES} traces", ["Command", "Seconds"], rows)
