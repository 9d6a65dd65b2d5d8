"""What one voted step of an agent costs, beside one plain call in the same run.

python -m benchmarks.step [VLLM_URL] counts requests on a scripted server, and times real llama.cpp and real vLLM.
"""

import re
import statistics
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Literal

import httpx
from langchain.agents import create_agent
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from pydantic import BaseModel

from benchmarks import busy_server
from benchmarks.measure import print_table
from pacer_graph import PacerMiddleware, Settings, create_model
from pacer_graph.apps.local.embedded import embedded_server
from tests.helpers import chat
from tests.scripted import Request, Say, calls, same_last_word, words
from tests.scripted_server import ScriptedServer

ROUNDS = 3
CPU_ROUNDS = 200
HISTORY = [
    turn
    for n in range(30)
    for turn in (
        ("user", f"Could you check on order {1000 + n} for me, and tell me when it left the warehouse?"),
        ("ai", f"Order {1000 + n} left the warehouse on time."),
    )
]


class Route(BaseModel):
    team: Literal["billing", "weather"]


@tool(return_direct=True)
def refund(order: int, amount: float) -> str:
    """Refund an order."""
    return "Refunded."


def conversation() -> list[tuple[str, str]]:
    """About 1,400 tokens, with a start that no server has in its cache."""
    last = "My card was billed twice, so this is a billing problem. Which team should get it? Answer in JSON."
    return [("system", f"Ticket {uuid.uuid4().hex[:8]}. You route tickets."), *HISTORY, ("user", last)]


def computed_tokens(url: str) -> int:
    """The prompt tokens that a server has had to compute, by its own counters."""
    text = httpx.get(url.removesuffix("/v1") + "/metrics").text

    def total(name: str) -> float:
        return sum(map(float, re.findall(rf"(?m)^\w+:{name}_total(?:\{{.*\}})? (\S+)", text)))

    return round(total("prompt_tokens") - total("prefix_cache_hits"))


def real_rows(name: str, url: str) -> Iterator[list[object]]:
    served = httpx.get(f"{url}/models").json()["data"][0]["id"]
    model = ChatOpenAI(base_url=url, model=served, api_key="unused", temperature=0.6, max_tokens=40)
    askers = {
        "plain": model,
        "voted": create_model(model),
        "voted, with `n=1`": create_model(model.model_copy(update={"n": 1})),
    }
    seconds, tokens = ({label: [] for label in askers} for _ in range(2))
    for asker in askers.values():
        asker.with_structured_output(Route).invoke("Billing. Answer in JSON.")  # loads what a first call needs
    for _ in range(ROUNDS):
        for label, asker in askers.items():
            before, started = computed_tokens(url), time.perf_counter()
            raw = asker.with_structured_output(Route, include_raw=True).invoke(conversation())["raw"]
            seconds[label].append(time.perf_counter() - started)
            tokens[label].append(computed_tokens(url) - before)
            if raw.response_metadata.get("pacer", {}).get("confidence", 1) < 0.75:
                print(f"This step was not clear: {raw.response_metadata['pacer']['votes']}", file=sys.stderr)
    for label in askers:
        took, ratios = statistics.median(seconds[label]), map(float.__truediv__, seconds[label], seconds["plain"])
        yield [name, label, f"{took:.1f}", f"{statistics.median(ratios):.2f}x", f"{statistics.median(tokens[label]):,}"]


def all_real_rows(vllm_url: str | None) -> Iterator[list[object]]:
    for slots in (8, None):
        with embedded_server(slots=slots) as server:
            yield from real_rows(f"llama.cpp, {slots or 'the embedded 4'} slots", server.base_url)
    if vllm_url:
        yield from real_rows("vLLM", vllm_url)


def a_refund(amount: int) -> Say:
    return calls(("refund", {"order": 1042, "amount": amount}))


def _announced(call: Say) -> Say:
    return replace(call, tokens=[*words("I will refund that."), *call.tokens])


def counted_rows() -> Iterator[list[object]]:
    cases: dict[str, tuple[Callable[[Request], Say], bool]] = {
        "A clear tool call": (lambda request: a_refund(15), True),
        "A tool call that stays split": (lambda request: a_refund(15 + request.seed % 2), True),
        "The same, with a sentence beside it": (lambda request: _announced(a_refund(15 + request.seed % 2)), True),
        '"hi", where all replies agree': (lambda request: Say(words(f"Reply {request.seed} says hello")), False),
        '"Write a poem", where none do': (lambda request: Say(words(f"A poem on {request.seed}")), False),
        "Empty replies": (lambda request: Say([]), False),
        "Refused replies": (lambda request: Say([("No.", None, "refusal")]), False),
        "Filtered replies": (lambda request: Say(words("Well"), "content_filter"), False),
    }
    for name, (reply, has_tools) in cases.items():
        with closing(ScriptedServer()) as server:
            server.script = lambda request, reply=reply: (same_last_word if request.is_grouping else reply)(request)
            model = create_model(chat(server), Settings.adaptive(seed=0))
            (model.bind_tools([refund]) if has_tools else model).invoke(conversation() if has_tools else "hi")
            yield [name, len(server.posts), len(server.requests)]


def cpu_rows() -> Iterator[list[object]]:
    """The scripted server runs on a thread of this process, whose time is taken off."""
    with closing(ScriptedServer()) as server:
        server.scripts_whole_replies, server.script = True, lambda request: a_refund(15)
        model, clock = chat(server), time.pthread_getcpuclockid(server._thread.ident)
        plain, voted = model.bind_tools([refund]), create_model(model).bind_tools([refund])
        agents = [create_agent(model, [refund], middleware=own) for own in ([], [PacerMiddleware()])]
        steps = {
            "`ChatOpenAI`": lambda: plain.invoke(conversation()),
            "`create_model`": lambda: voted.invoke(conversation()),
            "An agent": lambda: agents[0].invoke({"messages": conversation()}),
            "An agent with the middleware": lambda: agents[1].invoke({"messages": conversation()}),
        }
        spent = {name: [] for name in steps}
        for _ in range(CPU_ROUNDS):
            for name, step in steps.items():
                server.requests.clear()
                started = time.process_time() - time.clock_gettime(clock)
                step()
                spent[name].append(time.process_time() - time.clock_gettime(clock) - started)
        yield from ([name, f"{1000 * statistics.median(times):.1f}"] for name, times in spent.items())


def main(vllm_url: str | None = None) -> None:
    print_table("On a scripted server that takes `n`", ["Step", "Requests", "Generations"], counted_rows())
    busy_server.main()
    print_table("A clear tool call", ["Through", "Our CPU milliseconds"], cpu_rows())
    header = ["Server", "Call", "Seconds", "Against plain", "Prompt tokens computed"]
    print_table(f"A clear step on a real model, the median of {ROUNDS}", header, all_real_rows(vllm_url))


if __name__ == "__main__":
    main(*sys.argv[1:])
