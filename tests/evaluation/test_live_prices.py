"""The choice and the price that an evaluation gives are those of a live run."""

import json
import math
import re
from pathlib import Path

import pytest
from langchain.agents import create_agent

from pacer_graph import PacerMiddleware, Settings, create_graph, create_model
from tests.evaluation.steps import EVAL, PRICES, REFUND, TOOL, sent, step, write
from tests.helpers import chat
from tests.pools import summary
from tests.scripted import Http, Say, same_last_word, words
from tests.team import NAMES

pytestmark = pytest.mark.usefixtures("few_problems")
NO_USAGE = b'{"error": {"message": "unknown field: stream_options"}}'


def test_a_pair_is_chosen_by_price_and_runs_as_it_was_measured(pacer, team):
    write(*map(step, range(20)))
    command = [*EVAL, "--free-text=reason", "--temperature=0.4", "--max-tokens=99", "--max-loss=0.1"]
    status, out, _ = pacer(*command)
    assert (status, [len(server.requests) for server in team]) == (0, [20, 20, 20])
    assert "Use flash and mini, with strong when they disagree." in out
    assert re.search(r"strong, the best model alone +100.0%", out)
    assert [row["correct"] for row in summary()["results"]] == [16, 16, 20]
    assert summary()["results"][0]["fields"] == {
        "(tool)": {"total": 20, "correct": 20},
        "refund.amount": {"total": 20, "correct": 16},
        "refund.order": {"total": 20, "correct": 20},
    }
    assert summary()["problems"][0]["shown"] == ["amount", "refund", "refund"]
    assert "it went to strong" in Path("out/problems/1.html").read_text()
    evaluated, choice = sent(team), summary()["choice"]
    assert (pacer(*command).out, sent(team)) == (out, set())

    names = {"create_model": create_model, "PacerMiddleware": PacerMiddleware, "Settings": Settings}
    exec(re.search(r"careful = .*", out)[0], names)
    replies = names["careful"].bind_tools([REFUND]).batch([step(order)["messages"] for order in range(5)])
    assert [reply.tool_calls[0]["args"]["amount"] for reply in replies] == [5] * 5
    assert [reply.response_metadata["pacer"]["escalated"] for reply in replies] == [True, True, False, False, False]
    assert (choice["escalated"], choice["held_out"]) == (0.4, 1)
    spent = sum(used["cost"] for reply in replies for used in reply.response_metadata["pacer"]["models"].values())
    assert spent / 5 == pytest.approx(choice["cost"], rel=0.02)
    assert len(asked := sent(team)) == 12 and asked <= evaluated

    assert pacer("tune", "out").status == 0
    settings, messages = Settings.load("pacer.toml"), {"messages": step(0)["messages"]}
    assert (settings, "for one task" in Path("pacer.toml").read_text()) == (Settings.load("out/chosen.toml"), True)
    voters = [chat(team[NAMES.index(name)], model=name).bind_tools([REFUND]) for name in settings.voters]
    assert create_graph(voters, settings).invoke(messages)["pacer"]["escalated"]
    assert len(asked := sent(team)) == 3 and asked <= evaluated

    own = chat(team[1], model="flash")
    exec(re.search(r"own model is flash:\s+(guard = .*)", out)[1], names)
    done = create_agent(own, [TOOL], middleware=[names["guard"]]).invoke(messages)
    assert done["messages"][-3].response_metadata["pacer"]["outcome"] == "approved"
    draft, _ = team[1].requests  # the agent makes it, with the sampling values of its own model
    assert any(json.loads(body)["messages"] == draft.body["messages"] for body in evaluated)
    assert len(asked := sent([team[0], team[2]])) == 2 and asked <= evaluated


def run_live(settings, steps):
    """What each model used, for each step."""
    careful = create_model(settings=settings).bind_tools([REFUND])
    return [careful.invoke(one["messages"]).response_metadata["pacer"]["models"] for one in steps]


@pytest.mark.parametrize(
    ("most", "refuses", "flags", "requests"),
    [
        (math.inf, False, [], 1),
        (1, False, [], 6),
        (4, False, [], 2),
        (9, True, [], 6),
        (9, False, ["--temperature=0"], 6),
    ],
    ids=["takes n", "ignores n", "caps n", "refuses n", "greedy"],
)
def test_prompts_are_charged_as_the_server_takes_them(pacer, team, most, refuses, flags, requests):
    works, team[0].most_choices = team[0].script, most
    team[0].script = lambda request: Http(400) if refuses and "n" in request.body else works(request)
    write(*(steps := [step(2), step(3)]))
    settings = Settings(method="majority", attempts=6, voters=["mini"], temperature=0 if flags else None)
    live = sum(used["mini"]["cost"] for used in run_live(settings, steps))
    for _ in ("sampled", "read from the folder"):
        assert (
            pacer(*EVAL, "--free-text=reason", "--model=mini", "--attempts=6", "--methods=majority", *flags).status == 0
        )
        (row,) = summary()["results"]
        assert (row["models"]["mini"]["requests"], row["cost"]) == (2 * requests, pytest.approx(live))
    if not flags:
        out = pacer("tune", "out", "--precision=0.5").out
        assert "takes `n`" not in out


@pytest.mark.parametrize("models", [[], ["--model=mini", "--attempts=6"]], ids=["several models", "one model"])
def test_the_price_given_for_the_guard_is_what_an_agent_then_pays(pacer, team, models):
    """On order 4 the models call no tool, so the guard pays only for the draft."""
    for server in team:
        server.most_choices = math.inf
        server.script = lambda asked, works=server.script: (
            Say(words("Done.")) if "Order 4 " in str(asked.body["messages"]) else works(asked)
        )
    write(*(steps := [*map(step, range(4)), {**step(4), "answer": []}]))
    assert pacer(*EVAL, "--free-text=reason", *models).status == 0
    out = pacer("tune", "out", "--precision=0.1").out
    settings, paid = Settings.load("pacer.toml"), 0.0
    own = settings.voters[0]
    vote = PacerMiddleware(settings=settings.model_copy(update={"min_confidence": None}))
    drafter = chat(team[NAMES.index(own)], model=own, streaming=True, stream_usage=True)
    agent = create_agent(drafter, [TOOL], middleware=[vote], interrupt_before=["tools"])
    for one in steps:
        reply = agent.invoke({"messages": one["messages"]})["messages"][-1]
        voted = reply.response_metadata.get("pacer", {}).get("models", {}).values()
        paid += sum(used["cost"] for used in voted) or reply.usage_metadata["total_tokens"] * PRICES[own] / 1e6
    assert float(re.search(r"Price of 1,000 steps +([\d.]+)", out)[1]) == pytest.approx(1000 * paid / 5, rel=0.01)


@pytest.mark.parametrize(("listed", "warns"), [(NAMES, False), (("strong", "mini", "flash"), True)])
def test_it_says_if_another_model_than_the_first_voter_compared_the_prose(pacer, team, listed, warns):
    tables = dict(zip(NAMES, re.split(r"(?m)^(?=\[)", Path("models.toml").read_text())[1:], strict=True))
    Path("models.toml").write_text("".join(tables[name] for name in listed))
    calling = {name: server.script for name, server in zip(NAMES, team, strict=True)}

    def script(asked):
        name = asked.body["model"]
        if asked.is_grouping:
            return same_last_word(asked)
        return Say(words(f"{name} says done")) if "Order 9 " in str(asked.body) else calling[name](asked)

    for server in team:
        server.script = script
    write(*map(step, [*range(9), *range(10, 20)]), {**step(9), "answer": []})
    out = pacer(*EVAL, "--free-text=reason", "--max-loss=0.1").out
    assert ("Use mini and flash" in out, "said which replies in prose agree" in out) == (True, warns)


@pytest.mark.parametrize("attempts", [1, 3])
def test_a_server_that_sends_no_usage_is_not_priced_at_nothing(pacer, team, attempts):
    works = team[2].script
    write(*(steps := [step(2), step(3)]))
    command = ["--free-text=reason", "--model=strong", f"--attempts={attempts}", "--methods=single"]
    assert "estimated" not in pacer("eval", "p.jsonl", "--out=counted", *command).out
    team[2].script = lambda request: Http(400, NO_USAGE) if "stream_options" in request.body else works(request)
    warning = "no token counts came with traces of strong, so that cost is estimated"
    assert (warning in pacer(*EVAL, *command).out, warning in pacer("tune", "out").out) == (True, True)
    live = run_live(Settings(method="majority", attempts=1, voters=["strong"]), steps)
    replayed = summary()["results"][0]["models"]["strong"]["prompt_tokens"]
    assert replayed == sum(used["strong"]["prompt_tokens"] for used in live) > 0
