"""What `pacer eval` and `pacer tune` promise about an agent's calls, and when they must promise nothing."""

import random
import re
from pathlib import Path

import numpy as np
import pytest

from pacer_graph import Settings
from pacer_graph.apps.evaluation import tuning
from pacer_graph.apps.evaluation.search import Facts, Search, Tried
from pacer_graph.apps.evaluation.statistics import grouped_interval, wilson_interval
from pacer_graph.apps.reports.tuning_text import verdict_on
from tests.pools import EVAL, summary, write_pool

pytestmark = pytest.mark.usefixtures("few_problems")
TOOLS = [{"type": "function", "function": {"name": name, "parameters": {"type": "object"}}} for name in ("pay", "look")]


def call(amount, tool="pay", **more):
    return [{"name": tool, "arguments": {"amount": amount, **more}}]


def step(number, gold, *replies, earlier=()):
    """The replies are those of the models a, b and c."""
    traces = [
        {"model": model, "tokens": tokens, "text": "" if calls else "Hello.", "tool_calls": calls}
        for model, tokens, calls in zip("abc", (10, 10, 100), replies, strict=False)
    ]
    messages = [*earlier, {"role": "user", "content": f"Step {number}"}]
    return {"messages": messages, "tools": TOOLS, "answer": gold, "traces": traces}


def tuned(pacer, steps, precision):
    write_pool(steps)
    assert pacer(*EVAL).status == 0
    status, out, _ = pacer("tune", "out", f"--precision={precision}")
    assert status == 0
    return Settings.load("pacer.toml"), out


def three_in_four():
    return [step(n, call(5), *[call(5 + (n % 4 == 0))] * 2) for n in range(8)]


def test_easy_steps_with_no_call_do_not_count(pacer):
    settings, out = tuned(pacer, [*three_in_four(), *(step(n, [], [], []) for n in range(8, 60))], 0.8)
    assert (settings.min_confidence, "100% of the calls have, and they were right 75.0%" in out) == (1, True)
    assert "min_confidence is set to 1, which marks all calls as unsure" in out
    assert "Only the guard pauses an unsure call for a person. create_model merely adds the warning" in out


def test_a_hard_tool_among_easy_ones_is_named(pacer):
    easy = (step(n, *[call(1, "look")] * 3) for n in range(8, 60))
    settings, out = tuned(pacer, [*three_in_four(), *easy], 0.8)
    assert (settings.min_confidence, "look" in out) == (0.75, False)
    assert "pay falls short of 80%. Its accepted calls (8) were right 75.0%" in out


def test_the_guard_is_replayed_and_its_calls_must_reach_the_precision_too(pacer):
    """Of 40 calls that c then makes, a misses 15 and b the rest. Where both call, they are wrong on 4 of 20."""
    missed = [step(n, call(5), *[[], call(5)][:: 1 if n < 15 else -1], call(5)) for n in range(40)]
    agreed = [step(n, call(5), *[call(5 + (n % 5 == 0))] * 3) for n in range(40, 60)]
    settings, out = tuned(pacer, missed + agreed, 0.8)
    assert (settings.escalate_to, bool(re.search("unseen problems +93.3%", out))) == ("c", True)
    assert re.search(r"(?s)Wrong calls that it stops +0.0% .*Wrong steps with no call for it to see +78.9%", out)
    assert f"own model is {settings.voters[0]}:\n    guard = PacerMiddleware(settings=Settings.load(" in out
    # The 56 of 60 of create_model would reach it, but the guard's 41 of 45 do not.
    assert wilson_interval(56, 60)[0] > 0.8 > wilson_interval(41, 45)[0]
    assert (settings.min_confidence, "they were right 91.1%" in out) == (1, True)


def test_a_draft_that_gets_no_second_opinion_counts_as_left_to_a_person(pacer):
    steps = [step(n, call(5), call(5), call(5, "pay" if n % 4 else "unknown")) for n in range(40)]
    settings, out = tuned(pacer, steps, 0.8)
    assert (settings.voters[0], "That marks 25% of the calls as unsure" in out) == ("a", True)


def test_a_field_that_is_never_right_is_named_though_another_tool_is_graded_well(pacer):
    worded = (step(n, call(5, why="It broke"), *[call(5, why="Damaged")] * 2) for n in range(3))
    write_pool([*worded, *(step(n, *[call(1, "look")] * 3) for n in range(3, 12))])
    assert "Always wrong: pay.why. If that may be worded freely, give --free-text pay.why" in pacer(*EVAL).out
    assert "Always wrong" not in pacer(*EVAL, "--free-text=pay.why").out


@pytest.mark.parametrize("forgetful", [0, 1])
def test_the_voter_that_misses_fewer_calls_drafts_under_the_guard(pacer, forgetful):
    missed = [step(n, call(5), *[call(5), []][:: 1 if forgetful else -1], call(5)) for n in range(10)]
    wrong = [step(n, call(5), *[call(6), call(5)][:: 1 if forgetful else -1], call(5)) for n in range(10, 20)]
    settings, out = tuned(pacer, [*missed, *wrong, *(step(n, *[call(5)] * 4) for n in range(20, 60))], 0.8)
    assert (list(settings.voters), settings.escalate_to) == (["a", "b"] if forgetful else ["b", "a"], "c")
    assert re.search(r"(?s)Wrong calls that it stops +100.0% .*Edited calls that are right +100.0%", out)


def test_the_steps_of_a_conversation_count_as_one(pacer):
    def opening(number):
        return [{"role": "user", "content": f"Order {number}"}, {"role": "assistant", "content": "Yes?"}]

    steps = [step(n, *[call(5)] * 3, earlier=opening(n % 5)) for n in range(40)]
    settings, out = tuned(pacer, steps, 0.8)
    assert (settings.min_confidence, "From 40 problems in 5 conversations" in out) == (1, True)
    assert summary()["results"][0]["interval"] == pytest.approx(wilson_interval(5, 5))
    assert summary()["choice"]["interval"][0] == 0.5


def test_a_clock_in_the_system_prompt_makes_no_new_conversation(pacer):
    clocks = ([{"role": "system", "content": f"It is 10:{n:02}"}] for n in range(40))
    settings, out = tuned(pacer, [step(n % 4, *[call(5)] * 3, earlier=one) for n, one in enumerate(clocks)], 0.8)
    assert (settings.min_confidence, "From 40 problems in 4 conversations" in out) == (1, True)


def test_recorded_prose_is_said_to_agree_only_by_assumption(pacer):
    calling = [step(n, *[call(5)] * 3) for n in range(30)]
    assert "taken to agree" not in tuned(pacer, [*calling, step(30, [], [], [])], 0.8)[1]
    out = tuned(pacer, [*calling, *(step(n, [], [], []) for n in range(30, 40))], 0.8)[1]
    assert "on 25% of the problems, recorded replies in prose were taken to agree" in out
    assert "taken to agree" not in pacer("tune", "out").out  # one attempt agrees with nothing


def test_the_price_of_choosing_is_told_apart_from_that_of_the_choice():
    """Only the first problem needs the dear vote, so the fold without it chooses a cheap attempt."""
    set_ups = [({"voters": [name], "attempts": 1}, [0, 1], 1) for name in "ab"] + [({"voters": ["a", "b"]}, [1, 1], 3)]
    tried = [
        Tried({"method": "majority", **fields}, [[one] for one in right], [[0.5]] * 2, *[[cost] * 2] * 2)
        for fields, right, cost in set_ups
    ]
    search = Search(1, "two", True, ["a", "b"], tried, 1)
    rows = verdict_on(tuning.tune(search, most_tokens=9), search, Path("pacer.toml")).figures.rows
    assert [row[2] for row in rows] == ["2,000.00 (200%)", "3,000.00 (300%)", "1,000.00 (100%)"]


def test_a_conversation_is_held_out_whole():
    """Each set-up is right on one conversation alone, so it is never right on one that it was not chosen on."""
    groups = [n % 2 for n in range(40)]
    tried = [
        Tried(
            {"method": "majority", "attempts": size}, [[n == size - 1] for n in groups], [[0.5]] * 40, *[[1] * 40] * 2
        )
        for size in (1, 2)
    ]
    facts = [Facts(n, False, [[]], False, True, {}, []) for n in groups]
    assert tuning.tune(Search(1, "two", False, ["m"], tried, 1, problems=facts))["held_out"] == 0


def test_conversations_that_go_wrong_whole_give_no_false_promise():
    chance, promised = random.Random(0), 0
    for count in [10, 30, 100] * 100:
        groups = np.repeat(range(count), [chance.choice([1, 3, 15]) for _ in range(count)])
        right = np.array([chance.random() < 0.85 for _ in range(count)])[groups]
        promised += grouped_interval(right, np.ones(len(groups)), groups)[0] > 0.85
    assert promised <= 0.025 * 300


def test_one_attempt_is_no_guard(pacer):
    steps = [step(n, *[call(5)] * 3) for n in range(20)]
    settings, out = tuned(pacer, steps, 0.8)
    assert (len(settings.voters), settings.min_confidence, "PacerMiddleware(" in out) == (2, 0.75, True)
    plain = pacer("tune", "out", "--out=plain.toml").out
    assert (plain.startswith("Use a alone."), "PacerMiddleware(" in plain) == (True, False)
    assert "Raise --max-tokens" in pacer("tune", "out", "--precision=0.8", "--max-tokens-per-question=10").err
    write_pool([{**one, "traces": one["traces"][:1]} for one in steps])
    pacer(*EVAL, "--out=lone")
    status, _, err = pacer("tune", "lone", "--precision=0.8")
    assert (status, "one attempt has no usable confidence" in err, Settings.load("pacer.toml")) == (2, True, settings)


@pytest.mark.parametrize(
    "gold",
    [
        [{"name": "pay", "args": {"amount": 5}, "id": "x", "type": "tool_call"}],
        [{"type": "function", "function": {"name": "pay", "arguments": '{"amount": 5}'}}],
        {"role": "assistant", "tool_calls": call(5)},
    ],
)
def test_a_recorded_gold_may_have_any_usual_form(pacer, gold):
    write_pool([step(0, gold, [{"function": {"name": "pay", "args": {"amount": 5}}}], [{"name": "pay", "args": {}}])])
    assert (pacer(*EVAL).status, [row["correct"] for row in summary()["results"]]) == (0, [1, 0])


def test_a_call_in_an_unknown_form_does_not_pass_for_one_with_no_arguments(pacer):
    unknown = [{"name": "pay", "input": {"amount": 5}}]
    for problem in (step(0, unknown, call(5)), step(0, call(5), unknown)):
        write_pool([problem])
        assert re.search('line 1: .*a tool call needs a "name", and "arguments"', pacer(*EVAL).err)


def test_right_steps_with_no_call_do_not_hide_suspect_grading(pacer):
    write_pool([step(0, [], [], []), *(step(n, call(5, why="Broken"), [], call(5, why="Bent")) for n in (1, 2))])
    assert "Always wrong: pay.why. If that may be worded freely, give --free-text pay.why." in pacer(*EVAL).out
    assert "the grading is suspect" in pacer("tune", "out").err
    assert "Use " in pacer(*EVAL, "--free-text=pay.why").out


def test_tune_dates_its_results_and_refuses_them_after_a_failed_evaluation(pacer, rules):
    write_pool(three_in_four())
    pacer(*EVAL)
    assert re.search(r"of pool.jsonl on \d{4}-\d\d-\d\d at .*run `pacer eval` again", pacer("tune", "out").out)
    for grader, cause in (("broken", "[{'name': 'pay', 'args': {'amount': 6}"), ("missing", "missing")):
        assert cause in pacer(*EVAL, f"--grader=own_rules:{grader}").err
        assert "its last evaluation failed" in pacer("tune", "out").err
        assert (pacer(*EVAL).status, pacer("tune", "out").status) == (0, 0)


def test_a_check_that_rejects_all_prose_is_named(pacer, rules):
    write_pool([step(0, [], [], []), step(1, *[call(5)] * 3)])
    warning = "--check rejected every reply that calls no tool (your check raised TypeError"
    assert warning in pacer(*EVAL, "--check=own_rules:small").out
    assert warning in pacer("tune", "out").out
    assert "--check rejected" not in pacer(*EVAL, "--check=own_rules:fair").out
