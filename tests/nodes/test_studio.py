"""Against a real `langgraph dev`, through the API that Studio uses."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from langgraph_sdk import get_sync_client

from pacer_graph import Settings
from tests.helpers import QUESTION, ROOT, SMALL, answers_at, contested, eventually, free_port
from tests.scripted import Say, calls, trace, words
from tests.scripted_server import ScriptedServer

pytestmark = pytest.mark.xdist_group("studio")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder, port, model = tmp_path_factory.mktemp("studio"), free_port(), ScriptedServer()
    shutil.copy(ROOT / "examples/shop_agent.py", folder)
    bundled, examples = (json.loads((ROOT / path / "langgraph.json").read_text()) for path in (".", "examples"))
    bundled["graphs"] |= {name: examples["graphs"][name] for name in ("shop", "shop_pausing")}
    (folder / "langgraph.json").write_text(json.dumps(bundled))
    command = [
        Path(sys.executable).with_name("langgraph"),
        "dev",
        "--host=127.0.0.1",
        f"--port={port}",
        "--no-browser",
        "--no-reload",
    ]
    (folder / "models.toml").write_text(
        f'[mini]\n[flash]\n[strong]\nlangchain = "anthropic:strong"\nbase_url = "{model.url.removesuffix("/v1")}"\n'
    )
    environment = {**os.environ, "PACER_BASE_URL": model.url, "PACER_SETTINGS": json.dumps(SMALL)}
    environment |= {"PACER_MODELS": "models.toml", "PACER_MODEL": "scripted", "PACER_RUNS": str(folder / "runs")}

    def up():
        assert process.poll() is None, (folder / "log").read_text()
        return answers_at(f"http://127.0.0.1:{port}/ok")

    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(
            command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True
        ) as process,
    ):
        try:
            eventually(up, seconds=180)
            with get_sync_client(url=f"http://127.0.0.1:{port}") as client:
                yield client, model, folder / "runs"
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            model.close()


@pytest.fixture
def studio(running):
    client, model, _ = running
    model.script, model.requests = contested(Say(words(r"I misread it: \boxed{\sqrt{1849}}"))), []
    return client, model, client.threads.create()["thread_id"]


def test_the_graph_and_its_forms(studio):
    client, _, _ = studio
    assistant = client.assistants.search(graph_id="pacer")[0]["assistant_id"]
    line = [
        "__start__",
        "prepare",
        "warmup",
        "online_sampling",
        "select_top_n",
        "assemble_packet",
        "review",
        "vote",
        "__end__",
    ]
    edges = {(edge["source"], edge["target"]) for edge in client.assistants.get_graph(assistant)["edges"]}
    escalation = itertools.pairwise(["select_top_n", "escalate", "vote"])
    assert edges == {*itertools.pairwise(line), ("assemble_packet", "vote"), *escalation}

    schemas = client.assistants.get_schemas(assistant)
    assert set(schemas["input_schema"]["properties"]) == {"question", "messages"}
    assert not schemas["input_schema"].get("required")
    assert set(schemas["output_schema"]["properties"]) >= {"answer", "messages", "pacer"}
    assert "packet" in schemas["state_schema"]["properties"]
    settings = schemas["context_schema"]["properties"]
    assert {name for name, field in settings.items() if field["description"]} == set(Settings.model_fields) - {"preset"}
    assert settings["review_prompt"]["langgraph_type"] == settings["solve_prompt"]["langgraph_type"] == "prompt"
    assert {name: settings[name]["default"] for name in SMALL} == SMALL


def test_the_form_chooses_another_kind_of_answer(studio):
    client, model, thread = studio
    model.script = lambda request: Say(words(r"\boxed{Tech Support}"))
    out = client.runs.wait(thread, "pacer", input=QUESTION, context={"labels": ["billing", "tech_support"]})
    assert out["answer"] == "tech_support"

    model.script = lambda request: Say(words('{"b": 2, "a": 1}'))
    out = client.runs.wait(thread, "pacer", input=QUESTION, context={"answer_schema": {"type": "object"}})
    assert (out["answer"], out["pacer"]["fields"]) == ('{"a":1,"b":2}', {"a": 1, "b": 1})


def test_the_form_chooses_models_and_each_trace_shows_its_own(studio):
    client, model, thread = studio
    model.script = lambda request: trace("41" if request.body["model"] == "mini" else "43")
    context = {"voters": ["mini", "flash"], "escalate_to": "strong", "attempts": 2, "warmup": 2}
    parts = list(client.runs.stream(thread, "pacer", input=QUESTION, context=context, stream_mode="updates"))
    assert not [part.data for part in parts if part.event == "error"]
    shown = {node: update for part in parts if part.event == "updates" for node, update in part.data.items()}
    assert list(shown)[-2:] == ["escalate", "vote"]
    sampled = [*shown["warmup"]["warmup_traces"], *shown["online_sampling"]["online_traces"]]
    assert [one["model"] for one in sampled] == ["mini", "flash"]
    report = shown["vote"]["pacer"]
    assert [(one["model"], one["answer"]) for one in report["traces"]] == [
        ("mini", "41"),
        ("flash", "43"),
        ("strong", "43"),
    ]


def test_the_form_then_chat_and_what_each_node_shows(studio):
    client, _, thread = studio
    parts = list(client.runs.stream(thread, "pacer", input=QUESTION, stream_mode="updates"))
    assert not [part.data for part in parts if part.event == "error"]
    shown = {node: update for part in parts if part.event == "updates" for node, update in part.data.items()}
    assert shown["warmup"]["threshold"] == 5
    assert shown["online_sampling"]["online_traces"][1]["reason"] == "unstable"
    assert shown["assemble_packet"]["packet_text"] in studio[1].reviews[0].prompt
    assert shown["review"]["reviews"][0]["text"].startswith("I misread it")
    assert shown["vote"]["pacer"]["votes"][0]["count"] == 4

    chat = {"messages": [{"type": "human", "content": [{"type": "text", "text": "And 2 + 2?"}]}]}
    parts = list(
        client.runs.stream(
            thread, "pacer", input=chat, context={"attempts": 5}, stream_mode=["messages-tuple", "values"]
        )
    )
    assert [part.data[0]["type"] for part in parts if part.event == "messages"] == ["ai"]
    state = [part.data for part in parts if part.event == "values"][-1]
    assert ([message["type"] for message in state["messages"]], len(state["pacer"]["traces"])) == (
        ["human", "ai"] * 2,
        5,
    )


def test_forks_repeat_only_the_reviews(studio):
    client, model, thread = studio
    client.runs.wait(thread, "pacer", input=QUESTION)
    before = {
        state["next"][0]: state["checkpoint"] for state in client.threads.get_history(thread, limit=20) if state["next"]
    }

    model.requests.clear()
    client.runs.wait(
        thread, "pacer", checkpoint=before["assemble_packet"], context={"review_prompt": "REVIEW {{answer}}"}
    )
    assert sorted(request.prompt for request in model.requests) == ["REVIEW 1/2", "REVIEW 41", "REVIEW 41", "REVIEW 43"]

    model.requests.clear()
    out = client.runs.wait(thread, "pacer", checkpoint=before["select_top_n"], context={"candidates": 1})
    assert [request.prompt.count("Candidate answer") for request in model.requests] == [1] * 4
    assert (len(out["pacer"]["packet"]), out["pacer"]["tokens"]["review"]) == (1, 16)


def test_an_edit_of_the_packet_reaches_the_reviews(studio):
    client, model, thread = studio
    client.runs.wait(thread, "pacer", input=QUESTION, interrupt_before=["review"])
    packet = client.threads.get_state(thread)["values"]["packet"]
    assert not model.reviews
    client.threads.update_state(thread, {"packet": [{**packet[0], "rationale": "EDITED"}]})
    client.runs.wait(thread, "pacer")
    assert ["Reasoning: EDITED" in request.prompt for request in model.reviews] == [True] * 4


SHOPPING = {"messages": [{"type": "human", "content": "What do 3 mugs and 2 plates cost?"}]}


@pytest.fixture
def shop(studio):
    """The agent of examples/shop_agent.py. Its model looks up the prices, and its attempts all give 43."""
    client, model, thread = studio

    def script(request):
        return calls(("price_list", {})) if "tools" in request.body else trace("43")

    model.script, model.scripts_whole_replies = script, True
    yield client, model, thread
    model.scripts_whole_replies = False


def asked(model):
    """The prompts that PACER sent since the last look."""
    prompts = [request.prompt for request in model.requests if "tools" not in request.body]
    model.requests.clear()
    return prompts


def form_of(client, graph):
    assistant = client.assistants.search(graph_id=graph)[0]["assistant_id"]
    fields = client.assistants.get_schemas(assistant)["context_schema"]["properties"]
    return {name: field["default"] for name, field in fields.items()}


def test_an_embedded_graph_shows_each_step_and_its_form_changes_nothing(shop):
    client, model, thread = shop
    parts = list(client.runs.stream(thread, "shop", input=SHOPPING, stream_mode="updates", stream_subgraphs=True))
    inner = {node: one for part in parts if part.event.startswith("updates|") for node, one in part.data.items()}
    assert {node: set(update) for node, update in inner.items()} == {
        "prepare": {"problem", "settings"},
        "warmup": {"warmup_traces", "threshold"},
        "online_sampling": {"online_traces"},
        "select_top_n": {"top_answers"},
        "assemble_packet": {"packet", "packet_text"},
        "review": {"reviews"},
        "vote": {"answer", "messages", "pacer"},
    }
    assert set(client.threads.get_state(thread)["values"]) == {"messages"}
    usual, form = asked(model), form_of(client, "shop")
    assert (form["attempts"], next(iter(form)), "{{packet}}" in form["review_prompt"]) == (6, "review_prompt", True)
    client.runs.wait(client.threads.create()["thread_id"], "shop", input=SHOPPING, context=form)
    assert (sorted(asked(model)), len(usual)) == (sorted(usual), 12)


def test_an_embedded_graph_pauses_and_compares_two_prompts_on_one_sampling(shop, running):
    client, model, thread = shop
    client.runs.wait(thread, "shop_pausing", input=SHOPPING)
    paused = client.threads.get_state(thread, subgraphs=True)["tasks"][0]["state"]
    assert (set(paused["next"]), len(asked(model))) == ({"review"}, 6)
    kept = set(running[2].glob("*.json"))

    for prompt, fork in (("FIRST {{answer}}", None), ("SECOND {{answer}}", paused["checkpoint"])):
        context = {**form_of(client, "shop_pausing"), "review_prompt": prompt}
        out = client.runs.wait(thread, "shop_pausing", context=context, checkpoint=fork)
        assert asked(model) == [prompt.replace("{{answer}}", "43")] * 6
        assert [message["type"] for message in out["messages"]] == ["human", "ai", "tool", "ai"]
    prompts = {
        json.loads(path.read_text())["settings"]["review_prompt"] for path in {*running[2].glob("*.json")} - kept
    }
    assert prompts == {"FIRST {{answer}}", "SECOND {{answer}}"}
