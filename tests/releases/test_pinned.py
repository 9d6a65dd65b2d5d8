"""The results and requests of the first release, which every later one must repeat.

`pinned.json.gz` was written by that release, from the functions below. Keys may be added to what it holds.
"""

import gzip
import json
import random
import re
from pathlib import Path

import pytest
from langchain_core.callbacks import BaseCallbackHandler

from tests.helpers import QUESTION, SMALL_FLAGS, contested, small_graph
from tests.scripted import trace

PINNED = Path(__file__).with_name("pinned.json.gz")
RUNS = {
    "pacer": [],
    "deepconf": ["--method=deepconf"],
    "majority": ["--method=majority"],
    "self_refine": ["--method=self_refine"],
    "blind": ["--review-prompt=blind", "--candidates=2", "--rationale-tokens=3", "--solution-tokens=5"],
    "choice": ["--answer-format=choice", "--temperature=0.5", "--top-k=7"],
    "text": ["--answer-format=text", "--keep-full-text", "--no-review-unanimous"],
    "long window": ["--window=2048", "--max-tokens=30"],
    "waves": ["--attempts=64", "--warmup=12", "--stop-confidence=0.99"],
    "settled in the warm-up": ["--attempts=64", "--warmup=32", "--stop-confidence=0.7"],
    "waves of a majority": ["--attempts=64", "--stop-confidence=0.99", "--method=majority"],
    "budget": ["--attempts=40", "--concurrency=1", "--token-budget=500"],
}


def varied(request):
    chance = random.Random(f"{request.prompt[:2]}{request.seed}")
    levels = [None if chance.random() < 0.05 else chance.uniform(2, 9) for _ in range(chance.randint(3, 40))]
    answer = chance.choice(["B", "B", "B", "B", "2", "C", None])
    return trace(answer, levels, tag=f"t{request.seed}_", finish=chance.choice(["stop"] * 9 + ["length"]))


def bodies(server):
    return sorted((request.body for request in server.requests), key=lambda body: (body["seed"], str(body["messages"])))


def asked(requests):
    """Neither how the reply is to be streamed, nor an `n` that the server ignores, changes what the model says."""
    return [{name: value for name, value in body.items() if not re.match("stream_|n$", name)} for body in requests]


def solved(server, pacer, name):
    server.script = varied
    pacer("solve", "Q?", *SMALL_FLAGS, "--attempts=16", *RUNS[name], "--save=run.json")
    run = json.loads(Path("run.json").read_text())
    del run["format"]
    run["pacer"]["warnings"] = [warning["code"] for warning in run["pacer"]["warnings"]]
    return {"run": run, "requests": bodies(server)}


def evaluated(server, pacer):
    server.script = varied
    Path("p.jsonl").write_text("\n".join(json.dumps({"question": f"Q{n}?", "answer": "B"}) for n in range(3)))
    flags = ["--attempts=24", "--budgets=8,24", "--keep-percent=25,50", "--window=4", "--seed=1", "--concurrency=2"]
    pacer("eval", "p.jsonl", "--out=out", "--methods=single,majority,deepconf,self_refine,pacer,pacer-pruned", *flags)
    files = {
        str(file): sorted(re.sub(r',"top_token":"[^"]*"', "", file.read_text()).splitlines())
        for file in Path("out").glob("*/*.jsonl")
    }
    documents = {name: json.loads(Path(f"out/{name}.json").read_text()) for name in ("manifest", "summary")}
    return {**documents, "files": files, "requests": bodies(server)}


class Watcher(BaseCallbackHandler):
    def __init__(self):
        self.calls = {}

    def on_chat_model_start(self, serialized, messages, *, run_id, name, tags, metadata, invocation_params, **_):
        self.calls[run_id] = {
            "name": name,
            "prompt": messages[0][-1].content,
            "tags": sorted(tags),
            "metadata": {key: metadata[key] for key in ("ls_provider", "ls_model_name", "langgraph_node", "team")},
            "parameters": invocation_params,
            "streamed": "",
        }

    def on_llm_new_token(self, token, *, run_id, chunk, **_):
        self.calls[run_id]["streamed"] += chunk.message.content

    def on_llm_end(self, response, *, run_id, **_):
        message = response.generations[0][0].message
        self.calls[run_id]["reply"] = [message.content, message.usage_metadata, message.response_metadata]


def traced(server):
    server.script, watcher = contested(), Watcher()
    graph = small_graph(server, model={"n": 1, "tags": ["mine"], "metadata": {"team": "blue"}}, temperature=0.5)
    graph.invoke(QUESTION, {"callbacks": [watcher]})
    return sorted(watcher.calls.values(), key=lambda call: call["name"])


def without_new_keys(found, pinned):
    if isinstance(found, dict) and isinstance(pinned, dict):
        return {key: without_new_keys(found[key], pinned[key]) for key in found if key in pinned}
    if isinstance(found, list) and isinstance(pinned, list) and len(found) == len(pinned):
        return list(map(without_new_keys, found, pinned))
    return found


@pytest.fixture(scope="module")
def pinned():
    return json.loads(gzip.decompress(PINNED.read_bytes()))


@pytest.mark.parametrize("name", RUNS)
def test_a_run(server, pacer, pinned, name):
    found = solved(server, pacer, name)
    if name in ("choice", "text"):  # their reviews have since come to repeat the attempts' instruction
        for outcome in (found, pinned[name]):
            outcome["run"]["pacer"]["tokens"]["prompt"] = None
            for body in outcome["requests"]:
                body["messages"][-1]["content"] = re.sub(r"(?<=listed\. ).*", "", body["messages"][-1]["content"])
    assert asked(found["requests"]) == asked(pinned[name]["requests"])
    assert without_new_keys(found["run"], pinned[name]["run"]) == pinned[name]["run"]


def test_an_evaluation(server, pacer, pinned):
    found = evaluated(server, pacer)
    expected = dict(pinned["evaluation"])
    expected["summary"]["settings"]["keep_percent"] = 25  # that release recorded its default, whatever was given
    assert asked(found["requests"]) == asked(expected.pop("requests"))
    assert without_new_keys(found, expected) == expected


def test_what_a_tracer_sees(server, pinned):
    assert without_new_keys(traced(server), pinned["traced"]) == pinned["traced"]
