"""A replay gives what a live run gives: for any voters, escalation, check, stopping rule and kind of answer."""

import asyncio
import json
import random
import re
import tempfile
from array import array
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import Settings, create_graph
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.apps.evaluation.bench import Bench, Cast, Evaluation, Progress
from pacer_graph.apps.evaluation.folder import Folder, Recording, key_of
from pacer_graph.apps.evaluation.replays import draws
from pacer_graph.apps.evaluation.set_ups import SetUp
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.background import now
from pacer_graph.models.base import Finished, Generation, Model
from pacer_graph.records import Completion, Prices
from tests.scripted import same_last_word
from tests.virtual import virtually

MODELS = ("a", "b", "c", "strong")
PRICES = {name: Prices(n, n, 3 * n, n) for n, name in enumerate(MODELS, 1)}
SERVER = {"kind": "other", "context_length": None, "one_choice": True}
TOOLS = [{"type": "function", "function": {"name": name, "parameters": {"type": "object"}}} for name in "fg"]


def an_object(chance):
    return json.dumps({"x": chance.choice([1, 1, 1, 2]), "y": chance.choice([1, 1, 3]), "note": chance.choice(NOTES)})


def a_call(chance):
    return {"tool_calls": [{"id": "", "name": chance.choice("ffffffgh"), "arguments": an_object(chance)}]}


def a_call_or_prose(chance):
    prose = chance.choice(PROSE)
    return chance.choice([a_call(chance), {**a_call(chance), "text": prose}, {"text": prose}, {"text": prose}])


def has_no_two(used):
    return not re.search(r"^2$|'x': 2", str(used))


PROSE = ["It ships on Monday", "Expect it by Monday", "It ships on Friday"]
NOTES = [f"the {word} wording" for word in ("first", "first", "second", "third", "fourth", "fifth")]
KINDS = {
    "value": ({"answer_format": "text"}, {}, lambda chance: {"text": rf"\boxed{{{chance.choice('111223')}}}"}),
    "object": ({"answer_format": "json"}, {}, lambda chance: {"text": an_object(chance)}),
    "call": ({"answer_format": "auto"}, {"tools": TOOLS}, a_call),
    "call or prose": ({"answer_format": "auto"}, {"tools": TOOLS}, a_call_or_prose),
}


class Player(Model):
    """Says its recordings, at one token a millisecond. It groups prose at once and for nothing."""

    has_served = True

    def __init__(self, name, recordings, voters):
        self.name = self.label = name
        self.prices, self._recordings, self._voters = PRICES[name], recordings, voters

    async def describe(self, options):
        return {"model": self.name, **SERVER}

    def start(self, request, options, on_tokens=None):
        if request.purpose == "grouping":
            verdict = same_last_word(SimpleNamespace(prompt=request.messages[-1].text))
            text = "".join(piece for piece, *_ in verdict.tokens)
            return Finished(Completion("finished", text=text, token_lengths=array("I", [len(text)])))
        return Playing(self._recordings[(request.number or 0) // self._voters], on_tokens)


class Playing(Generation):
    def __init__(self, said, on_tokens):
        self._said, self._on_tokens, self._stopped = said, on_tokens, asyncio.Event()

    def cancel(self):
        self.cancelled = True
        self._stopped.set()

    async def completion(self):
        began = now()
        if self._on_tokens:
            self._on_tokens("", [None])
        try:
            await asyncio.wait_for(self._stopped.wait(), self._said.tokens / 1000)
        except TimeoutError:
            return self._said
        return replace(self._said, status="cancelled", tokens=round(1000 * (now() - began)))


async def live(fields, request, own, pools):
    voters = [Player(name, pools[name], len(fields["voters"])) for name in fields["voters"]]
    strong = Player("strong", pools["strong"], 1) if "escalate_to" in fields else None
    voters[0].fields = request
    # A replay groups prose as it ends, like a run that can be resumed. Other runs wait to group several replies.
    has_prose = any(said.text in PROSE for pool in pools.values() for said in pool)
    saver, thread = (InMemorySaver(), {"configurable": {"thread_id": "1"}}) if has_prose else (None, None)
    graph = create_graph(voters, Settings(**fields), escalate_to=strong, check=own.check, checkpointer=saver)
    out = await graph.ainvoke({"question": "Q?"}, thread)
    return SimpleNamespace(answer=out["answer"], report=out["pacer"])


async def replayed(fields, request, own, pools):
    """Through a folder, and both as a row of the results and as a candidate of the search."""
    with tempfile.TemporaryDirectory() as path, (folder := Folder(Path(path))).locked():
        problem, attempts = GoldProblem("Q?", "", 1, request=request), {name: len(pools[name]) for name in pools}
        stored = (Recording.of(n, said, model=name) for name in pools for n, said in enumerate(pools[name]))
        folder.attempts(key_of(problem)).write_all(stored)
        models = {name: Player(name, [], 1) for name in pools}
        plan = Evaluation(Settings(**fields), [problem], [], folder, attempts, own=own)
        bench = await Bench.open(plan, Cast(models), Progress())
        replays, set_up = await bench.load(0, {2048}, {"top_k"}), await SetUp.from_fields(fields, bench.stand_ins)
        (draw,) = draws("", attempts, attempts, None)
        return replays.conclude(set_up, draw), replays.vote(set_up, draw)


@pytest.mark.parametrize("kind", KINDS)
def test_a_replay_is_a_live_run(kind):
    escalated = [compared(kind, random.Random(seed))["escalated"] for seed in range(50)]
    assert 5 < sum(escalated) < 45


def compared(kind, chance):
    of_kind, request, replies = KINDS[kind]
    voters = list(MODELS[: chance.choice([1, 2, 2, 3])])
    rule = chance.choice([{}, {"attempts": 6}, {"attempts": 12, "stop_lead": 2}, {"attempts": 12, "stop_lead": 3}])
    helper = {"escalate_to": "strong"} if chance.random() < 0.5 or (len(voters), rule) == (1, {}) else {}
    free = {"free_text": ["note"]} if chance.random() < 0.3 else {}
    fields = {"method": "majority", "voters": voters, **of_kind, **rule, **helper, **free}
    own = OwnFunctions(check=has_no_two if chance.random() < 0.3 else None)

    def said():
        status = chance.choice(["finished"] * 9 + ["truncated"])
        return Completion(status, tokens=chance.randrange(1, 60_000), prompt_tokens=100, **replies(chance))

    pools = {name: [said() for _ in range(12 // len(voters))] for name in voters} | {"strong": [said()]}
    expected = virtually(live(fields, request, own, pools))
    outcome, voted = asyncio.run(replayed(fields, request, own, pools))

    def essence(report):
        traces = [(one["status"], one["answer"], one["tokens"]) for one in report["traces"]]
        votes = [vote["count"] for vote in report["votes"]]
        return traces, votes, report["confidence"], report["escalated"], report.get("fields"), report["models"]

    assert (outcome.answer, essence(outcome.report)) == (expected.answer, essence(expected.report))
    cost = sum(used["cost"] for used in expected.report["models"].values())
    assert voted[1:4] == (expected.report["confidence"], expected.report["tokens"]["total"], pytest.approx(cost))
    return expected.report
