"""Two cheap voters and a strong model, live through `create_model`, on loopback servers that play back recorded calls.

python -m benchmarks.escalation POOL.jsonl.gz EFFECT.py, with the models in POOL.toml, from the cheapest to the dearest.
Every pair of the first six votes on every sample, so nothing is chosen, and the last model is the escalation.
EFFECT.py has `devices_in(question)`, and `effect_in(devices)`, which gives a task's effect.
"""

import gzip
import json
import runpy
import sys
import tomllib
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import combinations
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.measure import print_table
from pacer_graph import PacerError, create_model
from tests.helpers import chat
from tests.scripted import Http
from tests.scripted_server import ScriptedServer

CHEAP_MODELS = 6
ROLES = ("first", "second", "strong")
PROSE = "None of these tools fits the request."
"""No grouping of prose was recorded, so every reply with no call has this text."""

Task = dict[str, Any]
Recording = dict[str, Any]
Prices = dict[str, dict[str, float]]


class Outcome(NamedTuple):
    is_right: bool
    price: float
    agreed: bool = False


def price_of(recording: Recording, prices: Prices) -> float:
    price = prices[recording["model"]]
    return (recording["prompt_tokens"] * price["input_price"] + recording["tokens"] * price["output_price"]) / 1e6


def as_response(recording: Recording) -> Http:
    """Written out, because a scripted `Say` cannot report the recorded token counts."""
    if recording.get("finish_reason") == "error":
        return Http(400, b'{"error": {"message": "the recorded request failed"}}')
    calls = [
        {"index": index, "id": f"call{index}", "type": "function", "function": call}
        for index, call in enumerate(recording.get("tool_calls", ()))
    ]
    delta = {"role": "assistant", **({"tool_calls": calls} if calls else {"content": PROSE})}
    prompt, tokens = recording["prompt_tokens"], recording["tokens"]
    event = {
        "id": uuid.uuid4().hex,
        "object": "chat.completion.chunk",
        "model": recording["model"],
        "choices": [{"index": 0, "delta": delta, "finish_reason": "tool_calls" if calls else "stop"}],
        "usage": {"prompt_tokens": prompt, "completion_tokens": tokens, "total_tokens": prompt + tokens},
    }
    return Http(200, f"data: {json.dumps(event)}\n\ndata: [DONE]\n\n".encode(), content_type="text/event-stream")


def outcomes_of(task: Task, prices: Prices, servers: Sequence[ScriptedServer], effect: Any) -> Iterator[Outcome]:
    """Replies with the same calls lead to the same winner, so each such combination is played once."""
    *voters, strong = (chat(server, model=role) for server, role in zip(servers, ROLES, strict=True))
    model = create_model(voters, escalate_to=strong, effect=effect).bind_tools(task["tools"])
    played: dict[str, tuple[str | None, bool]] = {}

    def play(replies: Sequence[Recording]) -> tuple[str | None, bool]:
        for server, role, reply in zip(servers, ROLES, replies, strict=True):
            server.script = lambda request, reply={**reply, "model": role}: as_response(reply)  # type: ignore[misc]
            server.requests.clear()
        try:
            winner = model.invoke(task["question"]).response_metadata["model_name"]
        except PacerError:
            winner = None
        return winner, bool(servers[-1].requests)

    names = list(prices)
    samples = {name: [one for one in task["traces"] if one["model"] == name] for name in names}
    for pair in combinations(names[:-1][:CHEAP_MODELS], 2):
        for replies in zip(*(samples[name] for name in (*pair, names[-1])), strict=True):
            key = json.dumps([[one.get("tool_calls"), one.get("finish_reason")] for one in replies])
            winner, escalated = played.get(key) or played.setdefault(key, play(replies))
            price = sum(price_of(one, prices) for one in replies[: 2 + escalated])
            yield Outcome(winner is not None and replies[ROLES.index(winner)]["correct"], price, not escalated)


def main(pool: Path, effect_for: Callable[[str], Any]) -> None:
    prices = tomllib.loads(pool.with_suffix("").with_suffix(".toml").read_text(encoding="utf-8"))
    with gzip.open(pool, "rt", encoding="utf-8") as lines:
        tasks = [json.loads(line) for line in lines]
    *others, strong = prices

    def alone(names: Sequence[str]) -> list[Outcome]:
        recordings = (one for task in tasks for one in task["traces"] if one["model"] in names)
        return [Outcome(one["correct"], price_of(one, prices)) for one in recordings]

    rows = {f"{strong} alone": alone([strong]), "One cheap model alone": alone(others[:CHEAP_MODELS])}
    with ExitStack() as stack:
        servers = [stack.enter_context(closing(ScriptedServer())) for _ in ROLES]
        for name, effect_of in (("as JSON", lambda question: None), ("by effect", effect_for)):
            each = (outcomes_of(task, prices, servers, effect_of(task["question"])) for task in tasks)
            rows[f"Two voters and the escalation, {name}"] = [outcome for outcomes in each for outcome in outcomes]
    full_price = fmean(one.price for one in rows[f"{strong} alone"])

    def figures(outcomes: Sequence[Outcome]) -> list[str]:
        agreed = [one.is_right for one in outcomes if one.agreed]
        agreement = [f"{len(agreed) / len(outcomes):.1%}", f"{fmean(agreed):.1%}"] if agreed else ["", ""]
        price = fmean(one.price for one in outcomes) / full_price
        return [f"{fmean(one.is_right for one in outcomes):.1%}", f"{price:.2f}", *agreement]

    print_table(
        f"{len(tasks)} recorded tasks",
        ["Models", "Right", "Price", "The voters agree", "Right when they do"],
        [[name, *figures(outcomes)] for name, outcomes in rows.items()],
    )


if __name__ == "__main__":
    given = runpy.run_path(sys.argv[2])
    main(Path(sys.argv[1]), lambda question: given["effect_in"](given["devices_in"](question)))
