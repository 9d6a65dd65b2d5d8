"""Evaluating calls and objects with several live models, and running what was chosen."""

import json
import math
import re
from pathlib import Path

import pytest
from langchain.agents import create_agent
from langchain_core.messages import AIMessage, HumanMessage, SystemMessage
from langchain_core.tools import StructuredTool

from pacer_graph import PacerMiddleware, Settings, create_graph, create_model
from tests.helpers import ROOT, chat
from tests.pools import summary
from tests.scripted import Http, Say, by_attempt, calls, same_last_word, trace, words
from tests.team import NAMES

PARAMETERS = {
    "type": "object",
    "properties": {"order": {"type": "integer"}, "amount": {"type": "number"}, "reason": {"type": "string"}},
    "required": ["order", "amount", "reason"],
}
REFUND = {"type": "function", "function": {"name": "refund", "description": "Pay back.", "parameters": PARAMETERS}}
TOOL = StructuredTool(name="refund", description="Pay back.", args_schema=PARAMETERS, func=lambda **_: "Paid")
EVAL = ["eval", "p.jsonl", "--out=out"]
PRICES = {"mini": 1, "flash": 1.5, "strong": 30}
NO_USAGE = b'{"error": {"message": "unknown field: stream_options"}}'
NO_LOGPROBS = b'{"error": {"message": "logprobs are not supported"}}'


def write(*rows):
    Path("p.jsonl").write_text("\n".join(map(json.dumps, rows)))


def step(order):
    """All steps end in the same words."""
    messages = [
        {"role": "system", "content": "Be kind."},
        {"role": "user", "content": f"Order {order} came broken."},
        {"role": "assistant", "content": "Shall I refund it?"},
        {"role": "user", "content": "Yes."},
    ]
    gold = [{"name": "refund", "arguments": {"reason": "It broke", "order": order, "amount": 5}}]
    return {"messages": messages, "tools": [REFUND], "answer": gold}


def refunding(is_wrong, slip=0):
    def script(request):
        if request.body["messages"][-1]["role"] == "tool":
            return Say(words("Done."))
        order = int(re.search(r"Order (\d+)", str(request.body["messages"]))[1])
        amount = slip if is_wrong(order) else 5.0
        return calls(("refund", {"order": order, "amount": amount, "reason": f"Damaged, says {slip}"}))

    return script


@pytest.fixture
def team(servers, monkeypatch, tmp_path):
    """Each cheap model slips on a fifth of the steps, and never on the same ones."""
    tables = (
        f'[{name}]\nbase_url = "{server.url}"\ninput_price = {PRICES[name]}\noutput_price = {PRICES[name]}\n'
        for name, server in zip(NAMES, servers, strict=True)
    )
    (tmp_path / "models.toml").write_text("".join(tables))
    monkeypatch.setenv("PACER_MODELS", str(tmp_path / "models.toml"))
    for slip, (name, server) in enumerate(zip(NAMES, servers, strict=True)):
        server.models, server.scripts_whole_replies = [name], True
        server.script = refunding(lambda order, slip=slip: slip < 2 and order % 5 == slip, slip)
    return servers


def sent(servers):
    """What the models were asked since the last look."""
    transport = ("stream", "stream_options", "stream_interval", "logprobs", "top_logprobs", "n")
    bodies = {
        json.dumps({name: value for name, value in request.body.items() if name not in transport}, sort_keys=True)
        for server in servers
        for request in server.requests
    }
    for server in servers:
        server.requests.clear()
    return bodies


def test_a_pair_is_chosen_by_price_and_runs_as_it_was_measured(pacer, team):
    write(*map(step, range(20)))
    command = [*EVAL, "--free-text=reason", "--temperature=0.4", "--max-tokens=99"]
    status, out, _ = pacer(*command)
    assert (status, [len(server.requests) for server in team]) == (0, [20, 20, 20])
    assert "Chose a vote of flash and mini, with strong when they disagree." in out
    assert "The strongest single model, strong, was right 100.0%" in out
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
    exec(re.search(r"own model must be flash:\s+(vote = .*)", out)[1], names)
    done = create_agent(own, [TOOL], middleware=[names["vote"]]).invoke(messages)
    assert done["messages"][-3].response_metadata["pacer"]["escalated"]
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
def test_the_price_given_for_the_middleware_is_what_an_agent_then_pays(pacer, team, models):
    """On order 4 the models call no tool, so the middleware pays only for the draft."""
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
    assert float(re.search(r"It costs ([\d.]+) for 1,000 steps", out)[1]) == pytest.approx(1000 * paid / 5, rel=0.01)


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
    out = pacer(*EVAL, "--free-text=reason").out
    assert ("Chose a vote of mini and flash" in out, "said which replies in prose agree" in out) == (True, warns)


def test_the_line_of_python_asks_for_the_rows_response_format(pacer, server):
    asked = {"type": "json_schema", "json_schema": {"name": "a", "schema": {"type": "object"}}}
    server.script = lambda request: Say(words('{"size": 1}'))
    write(*({"question": f"Size {n}?", "response_format": asked, "answer": {"size": 1}} for n in range(2)))
    assert "and the same response_format in each request:" in pacer(*EVAL, "--attempts=2", "--methods=majority").out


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


@pytest.mark.parametrize("refuses", [False, True], ids=["sends none", "refuses"])
def test_what_runs_without_logprobs_is_evaluated_without_them(pacer, server, refuses):
    reply, refusal = calls(("refund", step(0)["answer"][0]["arguments"]), confidence=None), Http(400, NO_LOGPROBS)
    server.script = lambda request: refusal if refuses and request.body.get("logprobs") else reply
    write(step(0), step(1))
    status, _, err = pacer("eval", "p.jsonl", "--out=plain")
    assert (status, "logprobs" in err, len(server.requests)) == (0, False, 2 * 16)
    status, _, err = pacer(*EVAL, "--attempts=8", "--methods=pacer")
    assert (status, "preset" in err) == (1, False)
    for methods in (re.search(r"--methods ([\w,]+)", err)[1], "pacer-adaptive", "majority"):
        assert pacer(*EVAL, "--attempts=8", f"--methods={methods}").status == 0
        assert {row["correct"] for row in summary()["results"]} == {1}


@pytest.mark.parametrize("column", ["conversation_id", "thread_id"])
def test_chats_that_open_alike_are_told_apart_by_their_ids(pacer, team, column):
    greeting = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello."}]
    steps = [{**step(n), "messages": greeting + step(n)["messages"][1:]} for n in range(4)]
    write(*steps)
    status, out, err = pacer(*EVAL, "--free-text=reason")
    assert (status, "conversation_id" in out) == (0, True)
    assert re.search(r"only 1 conversation, so no settings .*conversation_id.*/12 attempts", err, re.DOTALL)
    write(*({**one, column: n} for n, one in enumerate(steps)))
    sent(team)
    _, out, err = pacer(*EVAL, "--free-text=reason")
    assert ("from 4 problems)" in out, "Warning: the 4" in err, sent(team)) == (True, False, set())
    write(*({**step(n), column: f"chat {n % 2}"} for n in range(4)))
    assert "from 4 problems in 2 conversations" in pacer(*EVAL, "--free-text=reason").out


SCHEMA = {"type": "object", "properties": {"size": {"enum": ["big", None]}}, "required": ["size"]}


@pytest.mark.parametrize(
    ("gold", "reply", "flags"),
    [("43", trace("43"), []), ({"size": None}, Say(words('{"size": null}')), ["--answer-schema", json.dumps(SCHEMA)])],
    ids=["a value", "an object"],
)
def test_the_file_of_one_model_asks_as_the_evaluation_did(pacer, server, gold, reply, flags):
    server.script = lambda request: reply
    write(*({"question": f"Q{n}?", "answer": gold} for n in range(2)))
    out = pacer(*EVAL, "--attempts=2", "--methods=majority", *flags).out
    evaluated, names = sent([server]), {"create_model": create_model, "Settings": Settings, "model": chat(server)}
    exec(re.search(r"careful = .*", out)[0], names)
    names["careful"].invoke("Q0?")
    create_graph(settings=Settings.load("out/chosen.toml")).invoke({"question": "Q1?"})
    assert sent([server]) == evaluated
    assert Settings.load("out/chosen.toml").answer_schema == (SCHEMA if flags else None)


def test_a_model_that_fails_on_one_step_does_not_stop_the_others(pacer, team):
    write(*map(step, range(3)))
    works = team[0].script
    team[0].script = lambda request: Http(400) if "Order 2" in str(request.body) else works(request)
    status, out, err = pacer(*EVAL, "--free-text=reason")
    assert (status, "1 attempts failed and count as wrong" in out, "scripted trouble" in err) == (0, True, True)
    team[0].script = works
    sent(team)
    assert ("count as wrong" in pacer(*EVAL, "--free-text=reason").out, len(sent(team))) == (False, 1)
    team[0].script = lambda request: Http(400)
    assert pacer("eval", "p.jsonl", "--out=other").status == 1


def test_other_names_are_wrong_however_the_vote_groups_them(pacer, server, rules):
    server.script = lambda request: Say(words(json.dumps({"name": f"Ann van der {'abcdefgh'[request.seed]}"})))
    write(*({"question": f"Who is {n}?", "answer": {"name": "zed"}} for n in range(2)))
    for flags in ([], ["--key=own_rules:same_for_all"]):
        out = pacer(*EVAL, "--attempts=8", "--seed=0", "--methods=majority", *flags).out
        assert (summary()["results"][0]["correct"], "the grading is suspect" in out) == (0, True)
    status, _, err = pacer("tune", "out")
    assert (status, "the grading is suspect" in err, list(Path().rglob("*.toml"))) == (2, True, [])


def test_the_grader_wins_over_the_gold_and_the_check_rejects(pacer, team, rules):
    write(*map(step, range(2)))
    pacer(*EVAL, "--grader=own_rules:near")
    assert [row["correct"] for row in summary()["results"]] == [2, 2, 2]
    out = pacer(*EVAL, "--grader=own_rules:near", "--check=own_rules:is_paid").out
    assert ([row["correct"] for row in summary()["results"]], ", check=is_paid)" in out) == ([1, 2, 2], True)
    status, _, err = pacer(*EVAL, "--grader=own_rules:explains")
    assert (status, "--grader must return True or False" in err) == (2, True)


def test_no_call_is_an_answer_and_a_gold_for_an_unknown_tool_is_refused(pacer, server):
    server.script = lambda request: Say(words("I cannot help with that."))
    write({**step(0), "answer": []}, step(1))
    pacer(*EVAL, "--attempts=1", "--methods=single")
    assert [(one["right"], one["shown"]) for one in summary()["problems"]] == [
        ([True], ["no call"]),
        ([False], ["no call"]),
    ]
    server.requests.clear()
    write(step(2), {**step(3), "answer": [{"name": "repay", "arguments": {}}]})
    status, _, err = pacer(*EVAL)
    assert (status, "line 2" in err, "repay" in err, server.requests) == (2, True, True, [])


def test_the_manual_turns_an_agents_log_into_problems(pacer, server):
    server.script, server.scripts_whole_replies, names = refunding(lambda order: False), True, {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/evaluation.md").read_text(), re.DOTALL)[1], names)
    log = create_agent(chat(server), [TOOL]).invoke({"messages": [("user", "Order 7 came broken.")]})["messages"]
    Path("p.jsonl").write_text("".join(names["problems_in"](log, [TOOL])))
    by_the_agent = [(len(request.body["messages"]), request.body["tools"]) for request in server.requests]
    server.requests.clear()
    assert pacer(*EVAL, "--attempts=1", "--methods=single").status == 0
    assert [(one["right"], one["shown"]) for one in summary()["problems"]] == [
        ([True], ["refund"]),
        ([True], ["no call"]),
    ]
    assert sorted((len(request.body["messages"]), request.body["tools"]) for request in server.requests) == by_the_agent

    greeted = [SystemMessage("Be kind."), AIMessage("Hello."), HumanMessage("Order 7."), AIMessage("Wait."), log[1]]
    steps = [json.loads(line) for line in names["problems_in"](greeted, [TOOL])]
    assert [(len(one["messages"]), len(one["answer"])) for one in steps] == [(1, 0), (3, 1)]


def test_voters_that_call_nothing_are_compared_as_prose_once(pacer, team):
    for server, text in zip(team, ("That is not possible", "Sadly not possible", "Ask again"), strict=True):
        server.script = by_attempt(Say(words(text)))
    write(*({**step(order), "answer": []} for order in range(2)))
    command = [*EVAL, "--voters=mini,flash", "--escalate-to=strong", "--seed=0"]
    assert pacer(*command).status == 0
    alone, _, _, pair, escalating = summary()["results"]
    assert any(request.is_grouping for request in team[0].requests)
    assert (alone["models"]["mini"]["requests"], pair["models"]["mini"]["requests"] > 2) == (2, True)
    assert (escalating["correct"], escalating["models"]["strong"]["requests"]) == (2, 0)
    sent(team)
    assert (pacer(*command).status, sent(team)) == (0, set())


def test_a_lone_model_that_is_not_listed_may_escalate(pacer, team):
    team[0].script = lambda request: trace(str(41 + request.seed % 2))
    team[2].script, team[0].scripts_whole_replies = lambda request: trace("43"), False
    write(*({"subject": f"S{n}", "body": "B", "answer": 43} for n in range(6)))
    out = pacer(*EVAL, "--escalate-to=strong", "--seed=0", "--question-template={{subject}}: {{body}}").out
    assert [row["correct"] for row in summary()["results"]] == [0, 6, 0, 6]
    assert ("Chose one attempt of strong" in out, team[2].requests[0].prompt[2:5]) == (True, ": B")
