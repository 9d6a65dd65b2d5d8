"""Two cheap voters and a strong model, live through `create_model`, on loopback servers that play back recorded calls.

python -m benchmarks.escalation POOL.jsonl.gz [--show], with the prices in POOL.toml. --show lists the unusual tasks.
The rows for a model alone are its recordings as they are.
"""

import gzip
import json
import sys
import threading
import tomllib
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage

from benchmarks.calls import as_json
from benchmarks.measure import print_table
from pacer_graph import PacerError, Settings, create_model
from tests.helpers import chat
from tests.scripted import Http, Request
from tests.scripted_server import ScriptedServer

CHEAP, STRONG = "gpt-4o-mini", "gpt-4o"
PAIRS = ((CHEAP, "gemini-1.5-flash"), (CHEAP, "mistral-nemo"), ("claude-3-haiku", "gpt-3.5-turbo"))
PROSE = "None of these tools fits the request."
"""No grouping of prose was recorded, so every reply with no call has this text."""
MEETING_SECONDS = 10
"""How long a voter's server waits for the other voter's request."""

APART = "The voters' requests did not overlap"
RAISED = "An error was raised, which counts as wrong"
MENDED = "The reply was mended"
UNMATCHED = "... into calls that no model made, which count as wrong"
OTHER_TOKENS = "The report's tokens differ from the servers'"
OTHER_REQUESTS = "The report's count of requests differs from the servers'"

Task = dict[str, Any]
Recording = dict[str, Any]
Prices = dict[str, dict[str, float]]


@dataclass
class Outcome:
    right: bool
    price: float
    agreed: bool = False
    confidence: float | None = None
    notes: list[str] = field(default_factory=list)


def recordings_of(task: Task) -> dict[str, Recording]:
    return {trace["model"]: trace for trace in task["traces"]}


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


def respond(recording: Recording, meeting: threading.Barrier | None, met: list[int], _: Request) -> Http:
    """Neither voter is answered until both have asked. Each server has its own thread, so it can block."""
    if meeting and not met:
        with suppress(threading.BrokenBarrierError):
            met.append(meeting.wait())
    return as_response(recording)


def verdict_on(reply: AIMessage, recordings: dict[str, Recording]) -> tuple[bool, list[str]]:
    """A mended reply has the verdict of any model's recording with exactly its calls. With none, it counts as wrong."""
    calls = [{"name": call["name"], "arguments": json.dumps(call["args"])} for call in reply.tool_calls]
    said = as_json({"tool_calls": calls})
    alike = {
        name: one["correct"]
        for name, one in recordings.items()
        if one.get("finish_reason") != "error" and as_json({"tool_calls": [], **one}) == said
    }
    if (source := reply.response_metadata["model_name"]) in alike:
        return alike[source], []
    return (all(alike.values()), [MENDED]) if alike else (False, [MENDED, UNMATCHED])


def usage_notes(usages: dict[str, Any], asked: Sequence[Recording]) -> Iterator[str]:
    served = {model: [one for one in asked if one["model"] == model] for model in usages}
    if any(usage["requests"] != len(served[model]) for model, usage in usages.items()):
        yield OTHER_REQUESTS
    if any(
        usage[reported] != sum(one[recorded] for one in served[model])
        for model, usage in usages.items()
        for reported, recorded in (("prompt_tokens", "prompt_tokens"), ("generated_tokens", "tokens"))
    ):
        yield OTHER_TOKENS


def play(task: Task, model: BaseChatModel, servers: dict[str, ScriptedServer], prices: Prices) -> Outcome:
    recordings, meeting, met = recordings_of(task), threading.Barrier(2, timeout=MEETING_SECONDS), list[int]()
    for name, server in servers.items():
        server.requests.clear()
        server.script = partial(respond, recordings[name], None if name == STRONG else meeting, met)
    try:
        reply = model.bind_tools(task["tools"]).invoke(task["question"])
    except PacerError as error:
        reply = error
    asked = [recordings[name] for name, server in servers.items() for _ in server.requests]
    price = sum(price_of(one, prices) for one in asked)
    notes = [] if met else [APART]
    if isinstance(reply, PacerError):
        return Outcome(False, price, notes=[*notes, RAISED, f"Raised `{type(reply).__name__}`"])
    report = reply.response_metadata["pacer"]
    right, mending = verdict_on(reply, recordings)
    notes += [*mending, *usage_notes(report["models"], asked)]
    notes += dict.fromkeys(f"Warned `{warning['code']}`" for warning in report["warnings"])
    return Outcome(right, price, not servers[STRONG].requests, report["confidence"], notes)


def play_all(voters: Sequence[str], tasks: Sequence[Task], prices: Prices) -> list[Outcome]:
    with ExitStack() as stack:
        servers = {name: stack.enter_context(closing(ScriptedServer())) for name in (*voters, STRONG)}
        for name, server in servers.items():
            server.models = [name]
        *cheap, strong = (chat(server, model=name) for name, server in servers.items())
        model = create_model(cheap, Settings.adaptive(), escalate_to=strong)
        return [play(task, model, servers, prices) for task in tasks]


def alone(name: str, tasks: Sequence[Task], prices: Prices) -> list[Outcome]:
    return [Outcome(one["correct"], price_of(one, prices)) for one in (recordings_of(task)[name] for task in tasks)]


def share_right(outcomes: Sequence[Outcome]) -> str:
    return f"{sum(one.right for one in outcomes) / len(outcomes):.1%}"


def row(name: str, outcomes: Sequence[Outcome], strong: Sequence[Outcome]) -> list[object]:
    price = sum(one.price for one in outcomes) / sum(one.price for one in strong)
    agreed = [one for one in outcomes if one.agreed]
    agreement = [f"{len(agreed) / len(outcomes):.1%}", share_right(agreed)] if agreed else ["", ""]
    leads = Counter(ours.right - theirs.right for ours, theirs in zip(outcomes, strong, strict=True))
    return [name, share_right(outcomes), f"{price:.3f}", *agreement, leads[1], leads[-1]]


def confidence_rows(teams: dict[str, list[Outcome]]) -> Iterator[list[object]]:
    for name, outcomes in teams.items():
        for value in sorted({one.confidence for one in outcomes if one.confidence is not None}, reverse=True):
            chosen = [one for one in outcomes if one.confidence == value]
            yield [name, f"{value:.2f}", len(chosen), share_right(chosen)]


def main(pool: Path, show: bool = False, spread: Callable[..., Iterator[list[Outcome]]] = map) -> None:
    prices = tomllib.loads(pool.with_suffix("").with_suffix(".toml").read_text(encoding="utf-8"))
    with gzip.open(pool, "rt", encoding="utf-8") as lines:
        tasks = [json.loads(line) for line in lines]
    played = spread(partial(play_all, tasks=tasks, prices=prices), PAIRS)
    teams = {" + ".join(pair): outcomes for pair, outcomes in zip(PAIRS, played, strict=True)}
    strong = alone(STRONG, tasks, prices)
    rows = {f"{CHEAP} alone": alone(CHEAP, tasks, prices), f"{STRONG} alone": strong}
    rows |= {f"{name}, then {STRONG}": outcomes for name, outcomes in teams.items()}
    print_table(
        f"{len(tasks)} recorded tasks. The price, wins and losses are against {STRONG} alone",
        ["Models", "Right", "Price", "The voters agree", "Right when they do", "Wins", "Losses"],
        [row(name, outcomes, strong) for name, outcomes in rows.items()],
    )
    print_table("By reported confidence", ["Voters", "Confidence", "Tasks", "Right"], confidence_rows(teams))
    counts = [Counter(note for one in outcomes for note in one.notes) for outcomes in teams.values()]
    notes = dict.fromkeys(chain((APART, RAISED, MENDED, UNMATCHED, OTHER_TOKENS, OTHER_REQUESTS), *counts))
    print_table("Unusual tasks", ["", *teams], [[note, *(count[note] for count in counts)] for note in notes])
    for name, outcomes in teams.items() if show else ():
        for task, one in zip(tasks, outcomes, strict=True):
            if one.notes:
                print(name, task["id"], one, file=sys.stderr)


if __name__ == "__main__":
    with ProcessPoolExecutor(len(PAIRS)) as processes:
        main(Path(sys.argv[1]), "--show" in sys.argv, processes.map)
