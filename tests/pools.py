"""Made-up recorded pools."""

import gzip
import json
import random
from pathlib import Path

EVAL = ["eval", "pool.jsonl", "--recorded", "--out=out"]


def write_pool(problems):
    Path("pool.jsonl").write_bytes(gzip.compress("\n".join(map(json.dumps, problems)).encode()))


def summary():
    return json.loads(Path("out/summary.json").read_text())


def pool(share_right, signal, problems=40, size=16):
    """Wrong traces agree with each other. `signal` is how much more confident a right trace is."""
    chance = random.Random(0)

    def one():
        right = chance.random() < share_right
        level = 5 + signal * right + chance.random()
        return {"tokens": 48, "text": f"So \\boxed{{{1 if right else 2}}}", "confidences": [level] * 48}

    return [{"question": f"Q{n}?", "answer": 1, "traces": [one() for _ in range(size)]} for n in range(problems)]
