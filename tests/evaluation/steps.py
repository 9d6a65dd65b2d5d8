"""The steps of an agent that refunds, as problems to evaluate."""

import json
import re
from pathlib import Path

from langchain_core.tools import StructuredTool

from tests.scripted import Say, calls, words

PARAMETERS = {
    "type": "object",
    "properties": {"order": {"type": "integer"}, "amount": {"type": "number"}, "reason": {"type": "string"}},
    "required": ["order", "amount", "reason"],
}
REFUND = {"type": "function", "function": {"name": "refund", "description": "Pay back.", "parameters": PARAMETERS}}
TOOL = StructuredTool(name="refund", description="Pay back.", args_schema=PARAMETERS, func=lambda **_: "Paid")
EVAL = ["eval", "p.jsonl", "--out=out"]
PRICES = {"mini": 1, "flash": 1.5, "strong": 30}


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
