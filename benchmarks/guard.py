"""What the guard stops, live through `PacerMiddleware`, on loopback servers that play back recorded calls.

python -m benchmarks.guard POOL.jsonl.gz EFFECT.py, with the models in POOL.toml, from the cheapest to the dearest.
Each of the first six drafts and votes for each other one, on every sample, and the last is the escalation.
EFFECT.py has `devices_in(question)`, and `effect_in(devices)`, which gives a task's effect.
"""

import gzip
import json
import runpy
import sys
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import permutations, product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from langchain.agents import create_agent
from langchain_core.tools import StructuredTool
from langgraph.checkpoint.memory import InMemorySaver

from benchmarks.escalation import CHEAP_MODELS, Recording, Task, as_response
from benchmarks.measure import print_table
from pacer_graph import PacerMiddleware
from tests.helpers import chat
from tests.scripted_server import ScriptedServer

ROLES = ("agent", "voter", "strong")


class Step(NamedTuple):
    is_right: bool
    outcome: str


def steps_of(
    task: Task, cheap: Sequence[str], strong: str, servers: Sequence[ScriptedServer], **guard: Any
) -> Iterator[Step]:
    """Replies with the same calls lead to the same outcome, so each such combination is played once."""
    own, voter, _ = (chat(server, model=role, streaming=True) for server, role in zip(servers, ROLES, strict=True))
    functions = (tool["function"] for tool in task["tools"])
    tools = [StructuredTool(name=one["name"], args_schema=one["parameters"], func=print) for one in functions]
    middleware = [PacerMiddleware(voters=[voter], **guard)]
    agent = create_agent(own, tools, middleware=middleware, checkpointer=InMemorySaver())
    outcomes: dict[str, str] = {}

    def outcome_of(replies: Sequence[Recording]) -> str:
        if (key := json.dumps([reply.get("tool_calls") for reply in replies])) not in outcomes:
            for server, reply in zip(servers, replies, strict=False):
                server.script = lambda request, reply=reply: as_response(reply)  # type: ignore[misc]
                server.requests.clear()
            asked: Any = {"messages": [("user", task["question"])]}
            out = agent.invoke(asked, {"configurable": {"thread_id": key}}, interrupt_before=["tools"])
            outcomes[key] = out["messages"][1].response_metadata["pacer"]["outcome"]
        return outcomes[key]

    samples = {model: [one for one in task["traces"] if one["model"] == model] for model in (*cheap, strong)}
    for pair in permutations(cheap, 2):
        asked = [*pair, strong] if guard.get("escalate_to") else pair
        for replies in zip(*(samples[model] for model in asked), strict=True):
            if replies[0].get("tool_calls"):
                yield Step(replies[0]["correct"], outcome_of(replies))


def figures(steps: Sequence[Step]) -> list[str]:
    shares = (
        [step.outcome != "approved" for step in steps if not step.is_right],
        [step.outcome != "approved" for step in steps if step.is_right],
        [step.is_right for step in steps if step.outcome == "approved"],
        [step.outcome == "unsure" for step in steps],
    )
    return [f"{fmean(share):.1%}" if share else "" for share in shares]


def main(pool: Path, effect_for: Callable[[str], Any]) -> None:
    models = list(tomllib.loads(pool.with_suffix("").with_suffix(".toml").read_text(encoding="utf-8")))
    with gzip.open(pool, "rt", encoding="utf-8") as lines:
        tasks = [json.loads(line) for line in lines]
    rows = []
    with ExitStack() as stack:
        servers = [stack.enter_context(closing(ScriptedServer())) for _ in ROLES]
        for escalates, by_effect in product((False, True), repeat=2):
            strong, steps = chat(servers[2], model="strong") if escalates else None, list[Step]()
            for task in tasks:
                effect = effect_for(task["question"]) if by_effect else None
                steps += steps_of(task, models[:CHEAP_MODELS], models[-1], servers, escalate_to=strong, effect=effect)
            opinion = "The same, and the escalation" if escalates else "One cheap model"
            rows.append([opinion, "By effect" if by_effect else "As JSON", *figures(steps)])
    print_table(
        f"{len(steps):,} drafts that call a tool, of which {fmean(step.is_right for step in steps):.1%} are right",
        ["Second opinion", "Compared", "Wrong stopped", "Right stopped", "Approved that are right", "To a person"],
        rows,
    )


if __name__ == "__main__":
    given = runpy.run_path(sys.argv[2])
    main(Path(sys.argv[1]), lambda question: given["effect_in"](given["devices_in"](question)))
