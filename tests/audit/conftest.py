"""A log in which order n is refunded with the amount n, and voters that may think otherwise."""

import csv
import json
import re
from pathlib import Path

import pytest

from tests.scripted import Say, calls, words
from tests.team import NAMES

LABELS = Path("out/labels.csv")
ARGUMENTS = {"amount": {"type": "integer"}, "reason": {"type": "string"}}
TOOLS = [
    {"type": "function", "function": {"name": name, "parameters": {"type": "object", "properties": ARGUMENTS}}}
    for name in ("refund", "cancel", "lookup")
]


def conversation(order, arguments=None, **columns):
    call = {"name": "refund", "arguments": arguments or json.dumps({"amount": order})}
    messages = [
        {"role": "user", "content": f"Refund order {order}."},
        {"role": "assistant", "content": None, "tool_calls": [{"id": "1", "type": "function", "function": call}]},
    ]
    return {"id": f"c{order}", "model": "agent", "messages": messages, "tools": TOOLS, **columns}


def write_log(*rows):
    rows = (conversation(row) if isinstance(row, int) else row for row in rows)
    Path("log.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def voting(server, others=()):
    """It agrees, but for the orders in `others`: with an amount, arguments, prose or a scripted reply."""

    def script(request):
        order = int(re.search(r"order (\d+)", str(request.body["messages"]))[1])
        reply = dict(others).get(order, order)
        reply = {"amount": reply} if isinstance(reply, int) else reply
        if isinstance(reply, dict):
            return calls(("refund", reply))
        return Say(words(reply)) if isinstance(reply, str) else reply

    server.script = script


def summary():
    return json.loads(Path("out/audit.json").read_text())


def outcomes(counts):
    return [counts[key] for key in ("calls", "approved", "edited", "rejected", "unsure")]


def read_rows():
    with LABELS.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def save_rows(rows, encoding="utf-8", **dialect):
    with LABELS.open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)


def order_of(row):
    return int(re.search(r"order (\d+)", row["context"])[1])


@pytest.fixture
def audit(pacer, servers):
    listed = (
        f'[{name}]\nbase_url = "{one.url}"\nmodel = "{name}"\ninput_price = 0\noutput_price = 1e6\n'
        for name, one in zip(NAMES, servers, strict=True)
    )
    Path("models.toml").write_text("".join(listed))
    for server in servers:
        voting(server)
    return lambda *flags: pacer("audit", "log.jsonl", "--guard=refund", "--models=models.toml", "--out=out", *flags)
