import socket
import time
from pathlib import Path

import httpx
from langchain_openai import ChatOpenAI

from pacer_graph import Settings, background, create_graph
from pacer_graph.apps.doctor import generated_tokens
from pacer_graph.models.openai.connection import Connection
from tests.scripted import by_attempt, trace

ROOT = Path(__file__).parent.parent
TINY_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
QUESTION = {"question": "What is 17 + 26?"}
SMALL = {"attempts": 8, "warmup": 4, "keep_percent": 50, "window": 4, "seed": 0, "prune_warmup": False}
SMALL_FLAGS = ["--attempts=8", "--warmup=4", "--keep-percent=50", "--window=4", "--seed=0", "--no-prune-warmup"]


def chat(server, **options):
    return ChatOpenAI(**{"base_url": server.url, "model": "scripted", "api_key": "unused", **options})


def small_graph(server, *, model=None, checkpointer=None, **settings):
    return create_graph(chat(server, **model or {}), Settings(**{**SMALL, **settings}), checkpointer=checkpointer)


def contested(review=None):
    """Under SMALL: threshold 5, and a pool of attempts 0 and 4 (41, weight 15), 1 (43, 6) and 6 (1/2, 5.5)."""
    return by_attempt(
        trace("41", 8.0, tag="a"),
        trace("43", 6.0, tag="b"),
        trace("43", 4.0, tag="c"),
        trace("7", 2.0, tag="d"),
        trace("41", 7.0, tag="e"),
        trace("9", [6.0] * 6 + [1.0] * 30, tag="f"),
        trace("1/2", 5.5, tag="g"),
        trace(None, 9.0, tag="h", finish="length"),
        review=review,
    )


def four_agree(reply):
    """For a race with a seed. Its two spares never end: if they overtook an earlier attempt, they would count too."""
    return lambda request: reply(request) if request.seed % 8192 < 4 else trace("0", then="hang")


def codes(out):
    return {warning["code"] for warning in out["pacer"]["warnings"]}


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def answers_at(url):
    try:
        return httpx.get(url).is_success
    except httpx.TransportError:
        return False


def generated_by(base_url):
    """The server's own count, once it has stopped moving."""
    counts = [None]
    while len(counts) < 3 or counts[-1] != counts[-2]:
        counts.append(background.wait(generated_tokens(Connection(base_url))))
        time.sleep(0.7)
    return counts[-1]
