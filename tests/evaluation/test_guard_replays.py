"""An evaluation says of the guard what the guard then does."""

import json
import random
from itertools import permutations
from pathlib import Path

import pytest

from benchmarks.guard import Step, figures, steps_of
from tests.evaluation.test_choosing_models import PRICED, PRICES, TOOLS, paid
from tests.helpers import chat
from tests.pools import write_pool


def recorded(chance, model):
    other = [
        {"tool_calls": [], "text": "No."},
        {"finish_reason": "error"},
        {"tool_calls": [{"name": "unknown", "arguments": "{}"}]},
        {"tool_calls": paid(model, 5)["tool_calls"] * 2},
    ]
    if chance.random() < 0.75:
        return paid(model, chance.choice([5, 5, 6, 7]))
    return paid(model, 0, **chance.choice(other if model == "c" else [other[0], *other[2:]]))


@pytest.mark.parametrize("flags", [[], ["--effect=own_rules:rounded"]])
def test_replayed_outcomes_are_the_live_ones(pacer, servers, rules, flags):
    chance = random.Random(0)
    tasks = [
        {"question": f"Pay {n}", "tools": TOOLS, "traces": [recorded(chance, m) for m in "abc"]} for n in range(24)
    ]
    Path("models.toml").write_text(PRICES)
    write_pool(tasks)
    assert pacer(*PRICED, *flags).status == 0
    set_ups = json.loads(Path("out/search.json").read_text())["set_ups"]
    effect = __import__("own_rules").rounded if flags else None
    guarded = {
        tuple(one["settings"]["voters"]): one["guarded"] for one in set_ups if one["settings"].get("escalate_to") == "c"
    }
    seen = set()
    for number, task in enumerate(tasks):
        strong = chat(servers[2], model="strong")
        live = list(steps_of(task, "ab", "c", servers, escalate_to=strong, effect=effect))
        replayed = (guarded[pair][number][0] for pair in permutations("ab"))
        assert live == [Step(is_right, outcome) for is_right, _, outcome, *_ in replayed if outcome]
        seen |= {step.outcome for step in live}
    assert seen == {"approved", "edited", "rejected", "unsure"}


def test_the_benchmarks_figures():
    steps = [Step(True, "approved")] * 3 + [Step(True, "unsure"), Step(False, "approved"), Step(False, "edited")]
    assert figures(steps) == ["50.0%", "25.0%", "75.0%", "16.7%"]
