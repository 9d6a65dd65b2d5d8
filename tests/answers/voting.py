"""Holding a vote on scripted replies."""

from pacer_graph import Settings, create_graph
from tests.helpers import QUESTION, SMALL, chat
from tests.scripted import Say, by_attempt, words

THREAD = {"configurable": {"thread_id": "1"}}
PROSE = ["I would say Lyon", "It is Paris", "Surely Nice", "The capital is Paris", "It is Paris"]
TOOLS = [
    {"type": "function", "function": {"name": name, "parameters": {}}} for name in ("search", "get_weather", "multiply")
]


def says(*texts, review=None):
    return by_attempt(*(Say(words(text)) if isinstance(text, str) else text for text in texts), review=review)


def voted(server, replies, model=None, review=None, settings=None, **arguments):
    server.script = says(*replies, review=review)
    fields = {**SMALL, "attempts": len(replies), "warmup": len(replies), "keep_percent": 100, **(settings or {})}
    return create_graph(model or chat(server), Settings(**fields), **arguments).invoke(QUESTION)


def counts(out):
    return [vote["count"] for vote in out["pacer"]["votes"]]
