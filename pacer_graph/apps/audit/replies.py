"""The voters' replies on disk, so that each is paid for once, whatever set-up or role asks for it."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
from langchain_core.messages import BaseMessage

from pacer_graph.apps.audit.source import Logged, digest
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.engine.line_up import undescribed
from pacer_graph.errors import InputError, PacerError
from pacer_graph.files import create_private
from pacer_graph.models.base import CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.cached import CachedModel
from pacer_graph.models.errors import ContextOverflow, ServerError
from pacer_graph.records import Completion, Server, Status, ToolCall

STOPPED = "the audit had stopped"

_FORMAT = 1
_FAILED_CONVERSATIONS_TO_STOP = 5


class _Reply(msgspec.Struct):
    """The fields from `status` on are those of a `Completion`."""

    format: int
    key: str
    seconds: float
    refusal: str | None
    status: Status
    reason: str | None
    text: str
    tool_calls: list[ToolCall]
    tokens: int
    prompt_tokens: int
    cached_tokens: int
    cache_write_tokens: int


_OF_A_COMPLETION = _Reply.__struct_fields__[_Reply.__struct_fields__.index("status") :]


@dataclass
class Ledger:
    """What this run has paid for, and whether it should go on paying."""

    replies: int = 0
    cost: float = 0.0
    stopped_by: PacerError | None = None
    _working: set[Model] = field(default_factory=set)
    _failed_in: defaultdict[Model, set[str]] = field(default_factory=lambda: defaultdict(set))

    def paid(self, model: Model, reply: Completion) -> None:
        self.replies += 1
        if model.prices:
            counts = reply.prompt_tokens, reply.cached_tokens, reply.cache_write_tokens, reply.tokens
            self.cost += model.prices.cost(*counts)

    def worked(self, model: Model) -> None:
        self._working.add(model)
        self._failed_in[model].clear()

    def failed(self, model: Model, reply: Completion, conversation: str) -> None:
        """A server may refuse one conversation, and that must not keep the audit from ever reaching the others."""
        if isinstance(reply.error, ServerError) and not isinstance(reply.error, ContextOverflow):
            self._failed_in[model].add(conversation)
            never_worked = reply.model_is_gone and model not in self._working
            if never_worked or len(self._failed_in[model]) >= _FAILED_CONVERSATIONS_TO_STOP:
                why = f"The audit stopped, because {name_of(model)} fails. {model.explain(reply.error)}"
                self.stopped_by = self.stopped_by or PacerError(why)


def name_of(model: Model) -> str:
    return model.label or model.name or "the model"


class StepReplies:
    """The file of one step."""

    def __init__(self, folder: Path, logged: Logged, ledger: Ledger) -> None:
        self.conversation, self.ledger = logged.conversation, ledger
        self._path = folder / f"{logged.key}.jsonl"
        self._log = Log(self._path, _Reply)
        self.stored = {reply.key: reply for _, reply in self._log.scan()}
        self.used: set[str] = set()
        """The keys of those that a vote has read."""
        if any(reply.format > _FORMAT for reply in self.stored.values()):
            raise InputError(f"{self._path}: written by a newer pacer-graph; upgrade to open it.")

    def add(self, key: str, seconds: float, completion: Completion) -> None:
        fields = {name: getattr(completion, name) for name in _OF_A_COMPLETION}
        self.stored[key] = reply = _Reply(_FORMAT, key, seconds, completion.refusal, **fields)
        create_private(self._path)
        self._log.append(reply)


class StoredVoter(CachedModel):
    """A model for one step, and its own `Store`. A failure is not stored, so the next audit asks again."""

    def __init__(self, inner: Model, replies: StepReplies) -> None:
        super().__init__(inner, self)
        self.seconds = 0.0
        """How long its reply took when it was paid for."""
        self.lacks_reply = False
        self._replies = replies
        self._failure: Completion | None = None
        self._started = 0.0

    async def describe(self, options: CallOptions) -> Server:
        """Once nothing more is paid for, its server is left alone."""
        return undescribed(self) if self._replies.ledger.stopped_by and self.name else await super().describe(options)

    async def count_prompt(self, messages: Sequence[BaseMessage], tools: Any, options: CallOptions) -> int | None:
        return None if self._replies.ledger.stopped_by else await super().count_prompt(messages, tools, options)

    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        self._started = time.monotonic()
        # No agent is waiting, so a busy server gets its retries.
        return super().start(replace(request, may_wait=lambda: True), options)

    def key(self, request: Request, identity: dict[str, Any]) -> str:
        """It has nothing that depends on the set-up, or on what the server says of itself today."""
        asked = {**self.fields, **request.fields, "tools": None, "max_tokens": None}
        limit = request.limit if "max_tokens" in request.fields else self.limit
        return digest([self.label, self.name or identity.get("model"), asked, limit])

    def get(self, key: str) -> Completion | None:
        ledger = self._replies.ledger
        self.lacks_reply = key not in self._replies.stored
        if (reply := self._replies.stored.get(key)) is None:
            return self._failure or (Completion("failed", STOPPED, requests=0) if ledger.stopped_by else None)
        ledger.worked(self.inner)
        self._replies.used.add(key)
        self.seconds, fields = reply.seconds, {name: getattr(reply, name) for name in _OF_A_COMPLETION}
        return Completion(**fields, message={"additional_kwargs": {"refusal": reply.refusal}})

    def put(self, key: str, request: Request, reply: Completion) -> None:
        if reply.status in ("finished", "truncated"):
            self._replies.add(key, time.monotonic() - self._started, reply)
            self._replies.ledger.paid(self.inner, reply)
        else:
            self._failure = reply
            self._replies.ledger.failed(self.inner, reply, self._replies.conversation)
