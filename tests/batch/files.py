"""Reading back what a batch wrote, and a model that echoes."""

import csv
import json
from pathlib import Path

from tests.scripted import trace

SHIPS = "Your order 4411 ships in 3 days."


def rows_of(name):
    with Path(name).open(newline="") as file:
        return list(csv.reader(file))


def lines_of(text):
    return [json.loads(line) for line in text.splitlines()]


def table_of(name):
    header, *rows = rows_of(name)
    return [dict(zip(header, row, strict=True)) for row in rows]


def echo(request):
    """The question is its own answer."""
    return trace(request.prompt.split()[0])
