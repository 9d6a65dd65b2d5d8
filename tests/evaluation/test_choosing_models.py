"""Recorded traces of several models: which to choose, what it costs, and above what confidence to trust it."""

import json
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from pacer_graph import Settings
from pacer_graph.apps.evaluation import tuning
from pacer_graph.apps.evaluation.search import Search, Tried
from tests.helpers import ROOT
from tests.pools import EVAL, pool, write_pool

pytestmark = pytest.mark.usefixtures("few_problems")
TOOLS = [{"type": "function", "function": {"name": "pay", "parameters": {"type": "object"}}}]
PRICES = "".join(
    f"[{name}]\ninput_price = {n}\noutput_price = {2 * n}\n" for name, n in (("a", 1), ("b", 2), ("c", 40))
)
PRICED = [*EVAL, "--models=models.toml"]


def paid(model, amount, **more):
    calls = [{"name": "pay", "arguments": json.dumps({"to": "Ann", "amount": amount})}]
    return {"model": model, "tool_calls": calls, "tokens": 10, "prompt_tokens": 100, "correct": amount == 5, **more}


def steps(count, *, c_is_strong=False):
    """Each model slips alone on one step in eight, and on one more they all slip."""
    Path("models.toml").write_text(PRICES)
    slips = [(5, 5, 5)] * 4 + [(1, 5, 5), (5, 2, 5), (5, 5, 5 if c_is_strong else 3), (1, 2, 3)]
    return [
        {"question": f"Pay {n}", "tools": TOOLS, "traces": list(map(paid, "abc", slips[n % 8]))} for n in range(count)
    ]


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_cost_is_money_with_the_prompts_counted(pacer):
    write_pool(steps(8))
    assert pacer(*PRICED, "--voters=a,b", "--escalate-to=c").status == 0
    costs = {(row["method"], str(row["voters"])): round(1e6 * row["cost"] / 120) for row in summary()["results"]}
    assert costs == {
        ("single", "['a']"): 8,
        ("single", "['b']"): 16,
        ("single", "['c']"): 320,
        ("majority", "['a', 'b']"): 24,
        ("pacer-adaptive", "['a', 'b']"): 24 + 120,
    }
    assert "generated tokens stand for the cost" in pacer(*EVAL).err


def test_a_threshold_is_written_only_if_the_problems_can_show_it(pacer):
    write_pool(steps(96, c_is_strong=True))
    assert pacer(*PRICED).status == 0
    out = pacer("tune", "out", "--precision=0.9").out
    chosen = Settings.load("pacer.toml")
    assert (chosen.voters, chosen.escalate_to, chosen.min_confidence) == (["b", "a"], "c", 0.6)
    assert re.search(r"c, the best model alone +87.5%", out)
    assert "That marks 12% of the calls as unsure, and the others were right 100.0%" in out
    out = pacer("tune", "out", "--precision=0.99").out
    assert ("No threshold reaches 99%" in out, "take 381 accepted" in out) == (True, True)
    assert Settings.load("pacer.toml").min_confidence == 1
    assert "--precision must be a share" in pacer("tune", "out", "--precision=95").err


def test_a_threshold_is_not_reached_by_luck(monkeypatch):
    """Every set-up is right 85% of the time at every confidence, so any threshold for 90% would be a false promise."""
    monkeypatch.setattr(tuning, "_SPLITS", 1)
    monkeypatch.setattr(tuning, "bootstrap_interval", lambda *_, **__: [0, 1])
    chance, promised = np.random.default_rng(0), 0
    for problems in [10, 30, 100, 300] * 25:
        tried = [
            Tried(
                {"method": "majority", "attempts": attempts},
                (chance.random((problems, 1)) < 0.85).astype(float).tolist(),
                chance.choice([0.4, 0.5, 0.6, 0.75, 0.9], (problems, 1)).tolist(),
                [attempts] * problems,
                [0] * problems,
            )
            for attempts in range(1, 21)
        ]
        tuned = tuning.tune(Search(1, "noise", False, ["m"], tried, 1), precision=0.9)
        promised += tuned["precision"]["threshold"] is not None
    assert promised <= 1


def test_traces_that_were_drawn_twice_give_no_threshold(pacer):
    write_pool(pool(0.9, 0, problems=3, size=2))
    pacer(*EVAL, "--attempts=4", "--resamples=2", "--methods=majority")
    assert "drawn with replacement" in pacer("tune", "out", "--precision=0.5").err


def test_a_recorded_verdict_wins_over_the_gold_and_calls_may_have_any_usual_form(pacer):
    arguments = {"amount": 5, "to": "Ann"}
    forms = [
        {"name": "pay", "args": arguments},
        {"name": "pay", "arguments": arguments},
        {"type": "function", "function": {"name": "pay", "arguments": json.dumps(arguments)}},
    ]
    traces = [{"tokens": 1, "tool_calls": [form]} for form in forms] + [paid(None, 5, correct=False)]
    write_pool([{"id": 1, "answer": [{"name": "pay", "arguments": arguments}], "traces": traces}])
    assert (pacer(*EVAL).status, summary()["traces"]["right"], summary()["traces"]["wrong"]) == (0, 3, 1)


def test_objects_are_voted_on_by_fields_in_the_search_too(pacer):
    """No two replies are equal, and only the last has the most usual value in every field."""
    replies = [{name: int(name != wrong) for name in "xyz"} for wrong in "xyz-"]
    traces = [{"tokens": 1, "text": json.dumps(reply)} for reply in replies]
    write_pool([{"id": n, "answer": replies[-1], "traces": random.Random(n).sample(traces, 4)} for n in range(10)])
    assert "Use a plain majority of 4" in pacer(*EVAL).out
    assert (summary()["majority_curve"][-1]["correct"], all(summary()["choice"]["right"])) == (10, True)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda traces: traces.pop(), "no trace is of 'c'"),
        (lambda traces: traces[0].pop("model"), "has no `model`"),
        (lambda traces: traces[0].pop("correct"), "`correct` in every trace"),
    ],
)
def test_a_gap_in_the_file_is_named(pacer, damage, cause):
    problems = steps(2)
    damage(problems[1]["traces"])
    write_pool(problems)
    status, _, err = pacer(*PRICED)
    assert (status, "line 2" in err, cause in err) == (2, True, True)


def test_the_folder_of_a_release_is_tuned_from_its_pools(pacer):
    shutil.copytree(ROOT / "tests/stored_evaluations/0.2.0", "out")
    status, out, _ = pacer("tune", "out")
    assert (status, re.search(r"From (\d+) problems", out)[1], Settings.load("pacer.toml").attempts) == (0, "6", 3)
    assert Settings.load("out/pacer.toml").attempts == 3  # as that release tuned it


def test_a_search_that_has_lost_a_list_is_named_as_damaged(pacer):
    shutil.copytree(ROOT / "tests/stored_evaluations/0.3.0", "kept")
    search = json.loads((path := Path("kept/search.json")).read_text())
    search["set_ups"][0]["tool_set"] = []
    path.write_text(json.dumps(search))
    assert "search.json: damaged" in pacer("tune", "kept").err


def guard_figures(out):
    return re.search(r"The guard, before.*go to a person[^\n]*", out, re.DOTALL)[0]


def test_the_folder_of_0_3_0_gives_the_guards_figures_by_todays_rule(pacer):
    """Its tools are in no file but its pages."""
    shutil.copytree(ROOT / "tests/stored_evaluations/0.3.0", "kept")
    found = guard_figures(pacer("tune", "kept", "--precision=0.5").out)
    write_pool(steps(8))
    pacer(*PRICED)
    assert (found, bool(re.search("Wrong calls that it stops +100.0%", found))) == (
        guard_figures(pacer("tune", "out", "--precision=0.5").out),
        True,
    )
    Path("kept/problems/3.html").unlink()
    assert "Run the same `pacer eval` again" in pacer("tune", "kept", "--precision=0.5").err
    assert "does not show what the guard would do" in pacer("tune", "kept").out


@pytest.mark.parametrize("name", ["0.3.0", "0.4.0"])
def test_a_stored_folder_of_several_models_opens_and_is_still_what_is_written(pacer, name):
    stored = ROOT / "tests/stored_evaluations" / name
    shutil.copytree(stored, "kept")
    assert pacer("tune", "kept").status == 0
    write_pool(steps(8))
    pacer(*PRICED)
    assert Settings.load("pacer.toml") == Settings.load("out/chosen.toml")
    for path in stored.glob("pools/*"):
        assert Path("out", path.relative_to(stored)).read_text() == path.read_text()
    for file in ("search.json", "summary.json", "manifest.json"):
        assert json.loads((stored / file).read_text()).keys() <= json.loads(Path("out", file).read_text()).keys()
    kept, written = (json.loads(Path(folder, "search.json").read_text()) for folder in ("kept", "out"))
    assert kept["format"] < written["format"] or kept["set_ups"] == written["set_ups"]
