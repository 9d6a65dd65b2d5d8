"""Two real replicas behind vllm-router, set up by examples/router.sh."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
from langchain_core.messages import HumanMessage
from langchain_openai import ChatOpenAI

from pacer_graph import Settings, background, create_graph
from pacer_graph.apps.doctor import take_sample
from pacer_graph.apps.local.embedded import embedded_server
from pacer_graph.models.base import CallOptions, Logprobs, Request
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.model import OpenAIModel
from tests.helpers import QUESTION, ROOT, TINY_MODEL, answers_at, eventually, free_port, generated_by


@pytest.fixture
def fleet(monkeypatch):
    monkeypatch.setenv("OMP_WAIT_POLICY", "passive")  # the replicas share the cores
    port = free_port()
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PORT": str(port),
        "METRICS_PORT": str(free_port()),
    }
    with ExitStack() as stack:
        replicas = [stack.enter_context(embedded_server(TINY_MODEL)) for _ in range(2)]
        addresses = [replica.base_url.removesuffix("/v1") for replica in replicas]
        router = stack.enter_context(
            subprocess.Popen(["bash", ROOT / "examples/router.sh", *addresses], env=environment)
        )
        stack.callback(router.kill)
        eventually(lambda: answers_at(f"http://127.0.0.1:{port}/v1/models"))
        yield f"http://127.0.0.1:{port}/v1", replicas


def is_busy(replica):
    return "llamacpp:requests_processing 0" not in httpx.get(replica.base_url.replace("/v1", "/metrics")).text


def test_a_cancellation_reaches_each_replica(fleet):
    url, replicas = fleet
    model, options = (
        OpenAIModel(Connection(url), 1),
        CallOptions({"model": TINY_MODEL, "kind": "other", "context_length": None}),
    )
    story = [HumanMessage("Tell a very long story.")]
    request = Request("attempt", story, 600, fields={"ignore_eos": True}, logprobs=Logprobs("top_k", 20))
    for _ in replicas:
        sample = background.wait(take_sample(model, request, options, seconds=60, close_after=10))
        assert (sample.finish_reason, sample.logprob_counts) == (None, [20] * 10)
    assert all(10 <= generated_by(replica.base_url) < 60 for replica in replicas)


def test_both_replicas_work_and_killing_one_loses_no_answer(fleet):
    url, (doomed, survivor) = fleet
    settings = Settings(
        attempts=8, warmup=6, keep_percent=50, window=8, max_tokens=40, review_tokens=8, concurrency=4, seed=0,
        temperature=0.6, solve_prompt="{{question}}", review_prompt="{{question}} {{answer}}?", prune_warmup=False,
    )  # fmt: skip
    graph = create_graph(ChatOpenAI(base_url=url, api_key="unused"), settings)
    killed = False
    for mode, chunk in graph.stream(QUESTION, stream_mode=["custom", "values"]):
        if mode == "custom" and not killed and is_busy(doomed) and is_busy(survivor):
            os.kill(doomed.pid, signal.SIGKILL)
            killed = True
        out = chunk
    traces = out["pacer"]["traces"]
    assert killed and out["answer"] is not None
    assert "failed" not in {trace["status"] for trace in traces} | {
        t["review"]["status"] for t in traces if t["review"]
    }
