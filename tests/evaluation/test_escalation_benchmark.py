"""The benchmark behind the README's headline, on a pool that is small enough to work out by hand."""

import gzip
import json

from benchmarks.escalation import main

TOOLS = [{"type": "function", "function": {"name": "on", "parameters": {"type": "object", "properties": {}}}}]
PRICES = {"a": 1, "b": 1, "strong": 10}
# Each model's argument, and whether that was right. The voters agree, differ in case, and differ.
TASKS = [("x", True, "x", True, "x", True), ("x", True, "X", True, "y", False), ("y", False, "x", True, "x", True)]


def test_the_table_of_a_tiny_pool(tmp_path, capsys):
    def recording(model, lamp, correct):
        calls = [{"name": "on", "arguments": json.dumps({"lamp": lamp})}]
        return {"model": model, "tool_calls": calls, "correct": correct, "prompt_tokens": 9, "tokens": 1}

    tasks = ({"question": "Q", "tools": TOOLS, "traces": [*map(recording, PRICES, t[::2], t[1::2])]} for t in TASKS)
    (tmp_path / "pool.jsonl.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, tasks)).encode()))
    prices = (f"[{name}]\ninput_price = {price}\noutput_price = {price}\n" for name, price in PRICES.items())
    (tmp_path / "pool.toml").write_text("".join(prices))
    main(tmp_path / "pool.jsonl.gz", lambda question: lambda call: call["args"]["lamp"].lower())
    table = capsys.readouterr().out
    assert "as JSON | 66.7% | 0.87 | 33.3% | 100.0% |" in table
    assert "by effect | 100.0% | 0.53 | 66.7% | 100.0% |" in table
