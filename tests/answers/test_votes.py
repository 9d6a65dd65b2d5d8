"""Small votes that a minority could win on spelling, each as a plain majority through the graph."""

import json
from pathlib import Path

import pytest

from pacer_graph import Settings, create_graph
from tests.helpers import QUESTION, chat
from tests.scripted import Say, by_attempt, calls

CASES = [json.loads(line) for line in Path(__file__).with_name("votes.jsonl").read_text(encoding="utf-8").splitlines()]
SETTING_NAMES = {"labels": "labels", "schema": "answer_schema", "format": "answer_format"}


def scripted(reply):
    if "tool_calls" in reply:
        return calls(*((call["name"], call["arguments"]) for call in reply["tool_calls"]), per_event=64)
    return Say([(reply["content"], 5.0)])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_a_vote(server, case):
    ask, replies = dict(case["ask"]), case["replies"]
    server.script = by_attempt(*map(scripted, replies))
    model = chat(server).bind_tools(ask.pop("tools")) if "tools" in ask else chat(server)
    fields = {"answer_format": "auto"} | {SETTING_NAMES[name]: value for name, value in ask.items()}
    out = create_graph(model, Settings(method="majority", attempts=len(replies), seed=0, **fields)).invoke(QUESTION)
    if "confidence_below" in case:
        assert out["pacer"]["confidence"] < case["confidence_below"], case["why"]
    else:
        answer = out["answer"] if isinstance(case["expected"], str) else json.loads(out["answer"])
        assert answer in [case["expected"], *case.get("also_right", ())], case["why"]
