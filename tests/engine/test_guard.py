"""StabilityGuard on a plain ChatOpenAI."""

import subprocess
import sys

import pytest

from pacer_graph import PacerError, StabilityGuard
from tests.helpers import chat, eventually
from tests.scripted import trace


def test_it_stops_a_plain_stream_without_a_log_line(server, caplog):
    server.script = lambda r: trace("1", [5.0] * 10 + [1.0] * 200, then="hang") if r.prompt == "shaky" else trace("1")
    model = chat(server, logprobs=True, top_logprobs=20, callbacks=[StabilityGuard(4.0, window=4)])
    chunks = []
    with pytest.raises(PacerError, match="unstable"):
        chunks.extend(chunk.text for chunk in model.stream("shaky") if chunk.text)
    assert len(chunks) == 11
    eventually(lambda: server.requests[0].closed_early)
    assert "".join(chunk.text for chunk in model.stream("steady")).endswith(r"\boxed{1}")
    assert not caplog.records


def test_one_guard_keeps_concurrent_streams_apart(server):
    server.script = lambda r: trace(
        "1", float(r.prompt), length=300, delay=0.002, then="hang" if r.prompt == "1" else None
    )
    # In a process of its own: the SDK's shared async client is bound to the first loop that uses it.
    program = f"""
import asyncio
from langchain_openai import ChatOpenAI
from pacer_graph import StabilityGuard
model = ChatOpenAI(base_url="{server.url}", api_key="x", logprobs=True, streaming=True)
config = {{"callbacks": [StabilityGuard(4.0, window=4)]}}
print([type(r).__name__ for r in asyncio.run(model.abatch(["1", "5"], config, return_exceptions=True))])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True, timeout=120)
    assert (done.stdout.strip(), done.stderr) == ("['TraceCancelled', 'AIMessage']", "")
    eventually(lambda: not server.open)
    sent = {request.prompt: request for request in server.requests}
    assert (sent["1"].closed_early, sent["5"].sent) == (True, 300)


def test_a_bad_window_is_refused():
    with pytest.raises(ValueError, match="window"):
        StabilityGuard(1.0, window=0)
