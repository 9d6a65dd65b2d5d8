"""What pruning saves in the warm-up over real HTTP, counted by the server.

python -m benchmarks.pruning POOL.jsonl.gz    streams recorded traces from a scripted server
python -m benchmarks.pruning URL              samples from an idle vLLM server
"""

import gzip
import json
import sys
from collections.abc import Iterator
from contextlib import closing

from langchain_openai import ChatOpenAI

from benchmarks.measure import print_table
from pacer_graph import Settings, create_graph
from tests.helpers import generated_by
from tests.scripted import Say, by_attempt
from tests.scripted_server import ScriptedServer

QUESTION = "A shop has 17 apples and gets 26 more. How many apples does it have now?"


def compare(name: str, url: str, attempts: int) -> list[object]:
    settings = Settings(
        method="deepconf", attempts=attempts, warmup=attempts, window=32, max_tokens=320, temperature=0.6, seed=0
    )
    graph = create_graph(ChatOpenAI(base_url=url, api_key="unused"), settings)
    spent, results = [], []
    for prune in (False, True):
        before = generated_by(url)
        report = graph.invoke({"question": QUESTION}, context={"prune_warmup": prune})["pacer"]
        spent.append(generated_by(url) - before)
        results.append((round(report["threshold"], 3), [trace["in_pool"] for trace in report["traces"]]))
    return [name, *spent, f"{1 - spent[1] / spent[0]:.0%}", "yes" if results[0] == results[1] else "no"]


def recorded(path: str) -> Iterator[list[object]]:
    with gzip.open(path) as lines, closing(ScriptedServer()) as server:
        for problem in map(json.loads, lines):
            traces = problem["traces"]
            tokens = (list(zip(trace["tokens"], trace["confidences"], strict=True)) for trace in traces)
            server.script = by_attempt(
                *(Say(said, t["finish_reason"], delay=0.02) for said, t in zip(tokens, traces, strict=True))
            )
            yield compare(problem["id"], server.url, len(traces))


if __name__ == "__main__":
    source = sys.argv[1]
    rows = [compare("live", source, 12)] if source.startswith("http") else recorded(source)
    print_table("Warm-up tokens", ["Problem", "Unpruned", "Pruned", "Saved", "Same threshold and pool"], rows)
