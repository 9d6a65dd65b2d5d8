"""The results and requests of release 0.2.0, which every later one must repeat.

`tests/releases/pinned-0.2.0.json.gz` was written by that release, from `SCENES`. Keys may be added to what it holds.
"""

import gzip
import json
import random
from pathlib import Path

import pytest
from langchain_core.messages import AIMessage, HumanMessage, SystemMessage, ToolMessage

from pacer_graph import Settings, create_graph, create_model
from tests.helpers import ROOT, SMALL, SMALL_FLAGS, chat
from tests.releases.test_pinned import asked, varied, without_new_keys
from tests.scripted import Say, calls, same_last_word, trace, words

PINNED = ROOT / "tests/releases/pinned-0.2.0.json.gz"
SCHEMA = {
    "title": "Invoice",
    "type": "object",
    "properties": {"order": {"type": "integer"}, "amount": {"type": "number"}},
    "required": ["order", "amount"],
}
REFUND = {"type": "function", "function": {"name": "refund", "description": "Refund.", "parameters": SCHEMA}}
# Nothing in such a race depends on timing.
ONE_AT_A_TIME = {"stop_lead": 3, "concurrency": 1, "method": "deepconf"}
CONVERSATION = [
    SystemMessage("Be brief."),
    HumanMessage("Refund order 7."),
    AIMessage("Looking.", tool_calls=[{"name": "lookup", "args": {"order": 7}, "id": "c1"}]),
    ToolMessage("15 dollars", tool_call_id="c1"),
    AIMessage("It cost 15 dollars."),
    HumanMessage("Go ahead."),
]


def replying(form):
    """Each seed gets its own value and confidence, in the form that a kind of answer has."""

    def script(request):
        if request.is_grouping:
            return same_last_word(request)
        chance = random.Random(request.seed)
        return form(chance.choice([15, 15, 15, 16, 40]), round(chance.uniform(2, 9), 2), f"t{request.seed}")

    return script


FORMS = {
    "labels": lambda value, level, tag: trace(f"team{value}", level, tag=tag),
    "object": lambda value, level, tag: Say(words(json.dumps({"order": 7, "amount": value}), level)),
    "call": lambda value, level, tag: calls(("refund", {"order": 7, "amount": value}), confidence=level),
    "code": lambda value, level, tag: Say(words(f"{tag} thinks so:\n```python\nx = {value}\n```", level)),
    "prose": lambda value, level, tag: Say(words(f"Reply {tag} says that it is {value}", level)),
}
FIELDS = {
    "labels": {"labels": ["team15", "team16", "team40"]},
    "object": {"answer_schema": SCHEMA},
    "call": {},
    "code": {"answer_format": "code"},
    "prose": {"answer_format": "free"},
}


def sent(server):
    """How prose is grouped is ours to improve."""
    bodies = asked(request.body for request in server.requests if not request.is_grouping)
    return sorted(bodies, key=lambda body: (body["seed"], str(body["messages"])))


def plain(report):
    """Warnings are free to change their words, and grouping its cost."""
    tokens = {name: report["tokens"][name] for name in ("warmup", "online", "review")}
    return {**report, "tokens": tokens, "warnings": None}


def graph_run(kind):
    def scene(server, pacer):
        server.script = replying(FORMS[kind])
        model = chat(server, temperature=0.7)
        graph = create_graph(model.bind_tools([REFUND]) if kind == "call" else model, Settings(**SMALL, **FIELDS[kind]))
        out = graph.invoke({"messages": [message.model_copy() for message in CONVERSATION]})
        reply = out["messages"][-1]
        said = [reply.content, reply.tool_calls]
        return {"answer": out["answer"], "reply": said, "report": plain(out["pacer"]), "requests": sent(server)}

    return scene


def model_call(kind):
    def scene(server, pacer):
        server.script = replying(FORMS[kind])
        model = create_model(chat(server), Settings.adaptive(seed=0, attempts=12, **ONE_AT_A_TIME))
        if kind == "object":
            model = model.bind(response_format={"type": "json_schema", "json_schema": {"name": "a", "schema": SCHEMA}})
        reply = (model.bind_tools([REFUND]) if kind == "call" else model).invoke(CONVERSATION, stop=["END"], top_p=0.9)
        said = [reply.content, reply.tool_calls, reply.response_metadata["finish_reason"]]
        return {"reply": said, "report": plain(reply.response_metadata["pacer"]), "requests": sent(server)}

    return scene


def solved(*flags):
    def scene(server, pacer):
        server.script = varied
        pacer("solve", "Q?", *SMALL_FLAGS, "--attempts=16", *flags, "--save=run.json")
        run = json.loads(Path("run.json").read_text())
        run["settings"]["wait_for_server"] = 300.0  # what the graph takes if it is unset
        return {**run, "format": None, "pacer": plain(run["pacer"]), "requests": sent(server)}

    return scene


def evaluated(server, pacer):
    """A stored review is found by its key, so a changed key would make users pay for it again."""
    server.script = replying(FORMS["labels"])
    Path("p.jsonl").write_text("\n".join(json.dumps({"question": f"Q{n}?", "answer": "team15"}) for n in range(2)))
    flags = [flag for flag in SMALL_FLAGS if "prune" not in flag]
    pacer("eval", "p.jsonl", "--out=out", "--methods=majority,pacer", "--labels=team15,team16,team40", *flags)
    files = {str(file): sorted(file.read_text().splitlines()) for file in Path("out").glob("*/*.jsonl")}
    return {"manifest": json.loads(Path("out/manifest.json").read_text()), "files": files, "requests": sent(server)}


SCENES = {
    **{f"a graph on {kind}": graph_run(kind) for kind in FORMS},
    **{f"a chat model on {kind}": model_call(kind) for kind in ("object", "call", "prose")},
    "automatic values": solved("--window=auto", "--keep-percent=auto"),
    "top_token": solved("--confidence-measure=top_token"),
    "a race, one at a time": solved("--stop-lead=3", "--concurrency=1", "--method=deepconf"),
    "an evaluation": evaluated,
}


@pytest.mark.parametrize("name", SCENES)
def test_a_scene(server, pacer, name):
    found = json.loads(json.dumps(SCENES[name](server, pacer)))
    pinned = json.loads(gzip.decompress(PINNED.read_bytes()))[name]
    assert found["requests"] == pinned["requests"]
    assert without_new_keys(found, pinned) == pinned
