"""The figures of benchmarks/escalation.py, on made-up recordings."""

import gzip
import json

import pytest

from benchmarks import escalation
from benchmarks.escalation import PAIRS, STRONG

PARAMETERS = {"type": "object", "properties": {"order": {"type": "integer"}}, "required": ["order"]}
TOOLS = [{"type": "function", "function": {"name": "refund", "description": "Pay back.", "parameters": PARAMETERS}}]
FIRSTS, SECONDS = ({*voters} for voters in zip(*PAIRS, strict=True))
PRICES = {name: {"input_price": 1, "output_price": 2} for name in FIRSTS | SECONDS}
PRICES[STRONG] = {"input_price": 10, "output_price": 20}


def refund(order, name="refund"):
    return {"tool_calls": [{"name": name, "arguments": json.dumps({"order": order})}]}


def task(first, second, strong, *, right):
    replies = {**dict.fromkeys(FIRSTS, first), **dict.fromkeys(SECONDS, second), STRONG: strong}
    traces = [
        {"model": model, "prompt_tokens": 100, "tokens": 10, "correct": reply in right, **reply}
        for model, reply in replies.items()
    ]
    return {"id": "made up", "question": "Refund my order.", "tools": TOOLS, "traces": traces}


def test_the_tables_of_a_tiny_pool(tmp_path, capsys):
    no, never = {"text": "No."}, {"text": "Never."}
    tasks = [
        task(refund(1), refund(1), refund(2), right=[refund(1)]),
        task(no, never, refund(1), right=[no, never]),
        task(refund("1"), refund(1), refund(1), right=[refund(1)]),
        task(refund("2"), refund("2"), refund(1), right=[refund(1), refund("2")]),
        task(refund(1), refund(2), refund(2), right=[refund(2)]),
        task(refund(1), refund(2), refund(3), right=[refund(1)]),
    ]
    (tmp_path / "pool.jsonl.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, tasks)).encode()))
    (tmp_path / "pool.toml").write_text(
        "".join(f'"{model}".{name} = {price}\n' for model in PRICES for name, price in PRICES[model].items())
    )
    escalation.main(tmp_path / "pool.jsonl.gz")
    assert {
        "| gpt-4o-mini alone | 66.7% | 0.100 |  |  | 3 | 2 |",
        "| gpt-4o alone | 50.0% | 1.000 |  |  | 0 | 0 |",
        "| gpt-4o-mini + gemini-1.5-flash, then gpt-4o | 66.7% | 0.533 | 66.7% | 75.0% | 2 | 1 |",
        "| gpt-4o-mini + gemini-1.5-flash | 0.75 | 4 | 75.0% |",
        "| gpt-4o-mini + gemini-1.5-flash | 0.60 | 1 | 100.0% |",
        "| gpt-4o-mini + gemini-1.5-flash | 0.40 | 1 | 0.0% |",
        f"| {escalation.APART} | 0 | 0 | 0 |",
        f"| {escalation.MENDED} | 2 | 2 | 2 |",
        f"| {escalation.UNMATCHED} | 1 | 1 | 1 |",
    } <= set(capsys.readouterr().out.splitlines())


def test_a_task_with_no_answer_is_wrong_and_paid_for_in_full():
    unknown = refund(1, name="python")
    (outcome,) = escalation.play_all(PAIRS[0], [task(unknown, unknown, unknown, right=[unknown])], PRICES)
    assert (outcome.right, outcome.notes) == (False, [escalation.RAISED, "Raised `NoAnswer`"])
    assert outcome.price == pytest.approx((120 + 120 + 1200) / 1e6)


@pytest.mark.parametrize(
    ("reported", "notes"),
    [({}, []), ({"requests": 0}, [escalation.OTHER_REQUESTS]), ({"generated_tokens": 9}, [escalation.OTHER_TOKENS])],
)
def test_a_report_that_differs_from_the_servers_is_noted(reported, notes):
    usages = {STRONG: {"requests": 1, "prompt_tokens": 100, "generated_tokens": 10, **reported}}
    assert list(escalation.usage_notes(usages, [{"model": STRONG, "prompt_tokens": 100, "tokens": 10}])) == notes
