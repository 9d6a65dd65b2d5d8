"""Reading one reply with a kind of answer, for the cases that are too many to hold a vote on each."""

import json

from pacer_graph.answers.kind import Unusable
from pacer_graph.records import Completion


def _outcome(method, reply, prompt):
    try:
        return method(Completion("finished", text=reply) if isinstance(reply, str) else reply, prompt)
    except Unusable as why:
        return why


def answer_in(kind, reply, prompt=""):
    return None if isinstance(found := _outcome(kind.read, reply, prompt), Unusable) else found


def read(kind, reply, prompt=""):
    return (answer := answer_in(kind, reply, prompt)) and answer.text


def read_review(kind, reply, prompt=""):
    return getattr(_outcome(kind.read_review, reply, prompt), "text", None)


def why_unusable(kind, reply):
    return found if isinstance(found := _outcome(kind.read, reply, ""), Unusable) else None


def is_doubted(kind, reply):
    return bool((answer := answer_in(kind, reply)) and answer.doubt)


def groups_of(kind, answers):
    return kind.grouping(answers).groups(answers)


def tool(name, parameters):
    return {"type": "function", "function": {"name": name, "parameters": parameters}}


def calling(*called):
    """A reply with these calls. Each is a name, and its arguments or their text."""
    texts = [(name, given if isinstance(given, str) else json.dumps(given)) for name, given in called]
    return Completion("finished", tool_calls=[{"id": "", "name": name, "arguments": text} for name, text in texts])
