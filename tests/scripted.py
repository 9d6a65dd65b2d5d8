"""What a test scripts a model to say, and the requests that it may then look at."""

import asyncio
import json
import re
import threading
from dataclasses import dataclass, field
from pathlib import Path

WIRE = Path(__file__).parent / "wire"


@dataclass
class Say:
    """A streamed reply. Each token is (text, confidence), or (text, confidence, delta field)."""

    tokens: list
    finish: str | None = "stop"
    delay: float = 0.0
    wait: float = 0.0
    per_event: int | None = None
    then: str | None = None
    """In place of the finish: drop, hang or error."""
    pings: float = 0.0
    """Seconds of keep-alive comments before the first event."""
    id: str | None = None
    """The response's, which is otherwise new each time."""
    hold: threading.Event | None = None
    steps: asyncio.Semaphore | None = None
    """If set, each event and the finish wait for `ScriptedServer.step`."""


@dataclass
class Http:
    status: int
    body: bytes = b'{"error": {"message": "scripted trouble"}}'
    headers: dict = field(default_factory=dict)
    content_type: str = "application/json"


def words(text, confidence=5.0, key="content"):
    return [(word, confidence, key) for word in re.findall(r"\s*\S+", text)]


def trace(answer, confidence=5.0, length=12, tag="w", **options):
    """`length` tokens, the last of them the boxed answer. `confidence` is one number or a list."""
    levels = confidence if isinstance(confidence, list) else [confidence] * length
    texts = [f" {tag}{n}x" for n in range(len(levels) - 1)] + [" done" if answer is None else f" \\boxed{{{answer}}}"]
    return Say(list(zip(texts, levels, strict=True)), **options)


def calls(*called, confidence=5.0, **options):
    """Tool calls, each a name and its arguments, streamed in fragments as vLLM does."""
    tokens = []
    for index, (name, arguments) in enumerate(called):
        text = arguments if isinstance(arguments, str) else json.dumps(arguments)
        start = {"index": index, "id": f"id{index}", "function": {"name": name}}
        pieces = [{"index": index, "function": {"arguments": text[n : n + 4]}} for n in range(0, len(text), 4)]
        tokens += [("", confidence, fragment) for fragment in (start, *pieces)]
    return Say(tokens, **{"finish": "tool_calls", **options})


@dataclass
class Request:
    body: dict
    headers: dict
    url: str
    retry: int
    at: float
    limit: int
    sent: int = 0
    closed_early: bool = False
    reply: object = None
    choice: int = 0
    """A request with `n` is listed once for each choice, which gets the next seed, as on vLLM."""

    @property
    def seed(self):
        return None if self.body.get("seed") is None else self.body["seed"] + self.choice

    @property
    def prompt(self):
        content = self.body["messages"][-1]["content"]
        return content if isinstance(content, str) else content[-1].get("text", "")

    @property
    def is_grouping(self):
        return "<reply 1>" in self.prompt

    @property
    def is_review(self):
        return "Your answer was" in self.prompt or "REVIEW" in self.prompt


def prompt_tokens(body):
    return sum(len(str(message.get("content")).split()) for message in body["messages"])


def all_agree(request):
    """A judge to whom all replies agree."""
    return same_last_word(request, r"()")


def same_last_word(request, key=r"(\w+)\W*"):
    """A judge to whom two replies agree if they end in the same word."""
    *firsts, new = keys = re.findall(key + r"\n</(?:reply \d+|new reply)>", request.prompt)
    if "<new reply>" not in request.prompt:
        groups = {key: [str(n) for n, other in enumerate(keys, 1) if other == key] for key in keys}
        return Say([(f"Ending {n}: {', '.join(group)}\n", 5.0, "content") for n, group in enumerate(groups.values())])
    if len(firsts) == 1:
        return Say(words("Yes" if new in firsts else "No"))
    return Say(words(str(firsts.index(new) + 1) if new in firsts else "none"))


def by_attempt(*replies, review=None):
    """Attempt n, known by its seed, gets the nth reply. Reviews state nothing unless scripted."""

    def script(request):
        if request.is_grouping:
            reply = same_last_word(request)
        elif request.is_review:
            reply = review or Say(words("I stand by it."))
        else:
            reply = replies[request.seed % 8192 % len(replies)]
        return reply(request) if callable(reply) else reply

    return script
