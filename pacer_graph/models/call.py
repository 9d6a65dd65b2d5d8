"""What every live model shares. A subclass makes one try of a request, and this queues it and tries it again."""

import asyncio
import os
import re
import uuid
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar
from urllib.parse import urlsplit
from weakref import WeakSet

from cachetools import LRUCache
from langchain_core.messages import HumanMessage

from pacer_graph.background import together
from pacer_graph.models.base import CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.errors import ContextFull, Denied, ServerError, Transient, Unreachable
from pacer_graph.models.fields import SAMPLING_FIELDS
from pacer_graph.models.gate import Activity, Gate, Ticket
from pacer_graph.models.transcript import Transcript
from pacer_graph.records import Completion

T = TypeVar("T")

Variety = Literal["varies", "greedy", "copies"]
"""A server that `copies` gives one sample as all the choices of a request, though separate requests differ."""

VARIETY_QUESTION = "Write eight random numbers between 100 and 999, and nothing else."
_VARIETY_SAMPLES = 3
_VARIETY_TOKENS = 64
_VARIETY_SECONDS = 30.0
_MOST_VARIETIES = 64


class StreamingModel(Model):
    """A model behind a `Gate`. A subclass's `start` makes a `Call`."""

    retries = 0
    has_server_defaults = False
    """Whether a server chooses the temperature if nobody else does."""

    def __init__(self, address: str, concurrency: int, server: str | None = None) -> None:
        self.address, self.server = address, server or address
        self._concurrency = concurrency
        self.start_afresh()
        _models.add(self)

    def start_afresh(self) -> None:
        """Forget all that belongs to an event loop, or that the server has taught."""
        self.gate = Gate(self.address, self._concurrency)
        self.variety = VarietyTest(self)

    @property
    def has_served(self) -> bool:
        return self.gate.served > 0

    @property
    def open_streams(self) -> int:
        return self.gate.admitted

    async def wait_for_turn(self, phase: str, options: CallOptions) -> None:
        await self.gate.wait_for_turn(phase, options)

    def is_known_greedy(self, fields: Mapping[str, Any]) -> bool:
        return self.variety.known(fields) == "greedy"

    async def test_if_greedy(self, fields: Mapping[str, Any], options: CallOptions) -> None:
        if self.has_server_defaults and "temperature" not in {**options.server.get("sampling", self.fields), **fields}:
            await self.variety.run(fields, options)

    async def is_known_to_be_down(self) -> bool:
        """Ask the server how it is, if there is a way that generates nothing."""
        return False


class Call(Generation):
    """One request, over all its tries. A subclass sends it in `send`, and may get past a refusal in `ask_otherwise`."""

    def __init__(
        self, model: StreamingModel, request: Request, options: CallOptions, on_tokens: OnTokens | None
    ) -> None:
        self.request = request
        self.options = options
        self.limit = request.limit
        self.transcript = Transcript()
        """Of the latest try."""
        self.error: ServerError | None = None
        """Why the latest try failed."""
        self._model = model
        self._ticket = Ticket(model.gate, options, model.retries, model.is_known_to_be_down)
        self._on_tokens = on_tokens
        self._lost_tokens = self._earlier_requests = 0
        self._closed_in_flight = False
        self._waiting: asyncio.Timeout | None = None

    @abstractmethod
    async def send(self) -> None:
        """Make one try: `take_stream`, `begin_try`, and then fill the transcript while `receiving`."""

    def ask_otherwise(self, error: ServerError) -> bool:
        """Learn from a refusal, and say whether there is now another request to try."""
        return False

    @property
    def tokens(self) -> int:  # type: ignore[override]
        return self._lost_tokens + self.transcript.tokens

    @property
    def holds_stream(self) -> bool:  # type: ignore[override]
        return self._ticket.is_inside

    @property
    def has_ended(self) -> bool:  # type: ignore[override]
        return self.transcript.finish_reason is not None

    @property
    def has_failed(self) -> bool:  # type: ignore[override]
        return self.error is not None

    def cancel(self) -> None:
        self.cancelled = True
        if self._waiting and not self._waiting.expired():
            self._waiting.reschedule(0)

    async def completion(self) -> Completion:
        await self._try_until_done()
        return self._outcome(self.transcript)

    async def take_stream(self) -> None:
        if not self.holds_stream:
            await self.unless_cancelled(self._ticket.enter)

    def begin_try(self, transcript: Transcript | None = None) -> Transcript:
        self._lost_tokens, self._earlier_requests = self.tokens, self._accepted_tries
        self.transcript, self.error, self.try_id = transcript or self.new_transcript(), None, uuid.uuid4()
        self.confidences = self.transcript.confidences
        return self.transcript

    def new_transcript(self) -> Transcript:
        asked = self.request.logprobs
        return Transcript(asked.measure, both=asked.both_measures) if asked else Transcript()

    @contextmanager
    def receiving(self) -> Iterator[Activity]:
        """A `ServerError` inside ends the try, and is kept in `error`."""
        is_sent = not self.cancelled
        try:
            with self._ticket.streaming() as activity:
                yield activity
        except ServerError as error:
            if isinstance(error, ContextFull) and self.transcript.tokens and not self._ticket.is_crowded_out:
                self.transcript.finish_reason = "length"  # it filled the context all by itself
            else:
                self.error = error.with_traceback(None)
        else:
            self._closed_in_flight = is_sent and self.cancelled  # the server may bill its prompt, even with no token

    def hand_over(self) -> None:
        """Give the transcript's new tokens to the engine, which may cancel the call."""
        if not self.transcript.confidences:
            self._model.gate.saw_first_token()
        fresh = self.transcript.take()
        if self._on_tokens:
            self._on_tokens(*fresh)

    async def unless_cancelled(self, work: Callable[[], Awaitable[T]]) -> T | None:
        """Await `work`, or as much of it as comes before the call is cancelled."""
        if self.cancelled:
            return None
        try:
            async with asyncio.timeout(None) as self._waiting:
                return await work()
        except TimeoutError:
            if not self.cancelled:
                raise
            return None
        finally:
            self._waiting = None

    @property
    def _accepted_tries(self) -> int:
        return self._earlier_requests + (self.transcript.tokens > 0 or self.has_ended or self._closed_in_flight)

    async def _try_until_done(self) -> None:
        while not self.cancelled:
            try:
                await self.send()
            finally:
                self._ticket.leave()
            if self.options.budgeted:
                self.limit -= self.transcript.tokens
            if self.error is None or self.cancelled or self.limit <= 0 or not await self._tries_again(self.error):
                return

    async def _tries_again(self, error: ServerError) -> bool:
        if not isinstance(error, Transient):
            return self.ask_otherwise(error)
        may_wait, accepted = self.request.may_wait(), self._accepted_tries
        wait = partial(self._ticket.wait_to_retry, error, may_wait=may_wait, accepted_tries=accepted)
        return bool(await self.unless_cancelled(wait))

    def _outcome(self, transcript: Transcript) -> Completion:
        """What `transcript` holds, with the cost of all tries and the way in which the last one ended."""
        completion = replace(transcript.completion(), requests=self._accepted_tries, lost_tokens=self._lost_tokens)
        if self.cancelled:
            return replace(completion, status="cancelled", reason=None)
        if self.error is None:
            return completion
        is_gone = isinstance(self.error, Denied | Unreachable) or self._ticket.waited_in_vain
        return replace(completion, status="failed", reason=str(self.error), error=self.error, model_is_gone=is_gone)


_models: WeakSet[StreamingModel] = WeakSet()


def server_at(url: str) -> str:
    """The `Model.server` of an address."""
    parts = urlsplit(url if "//" in url else f"//{url}")
    host = "localhost" if parts.hostname in ("127.0.0.1", "::1", "0.0.0.0") else parts.hostname
    return f"{host}:{parts.port or (80 if parts.scheme == 'http' else 443)}"


def _after_fork() -> None:
    """The child has neither the parent's loop nor its streams, which would otherwise hold their places for ever."""
    for model in _models:
        model.start_afresh()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class VarietyTest:
    """Finds out whether equal replies mean that a model is sure, or only that it could not have said anything else.

    It asks for something random, once for each set of sampling values.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._found: LRUCache[str, Variety] = LRUCache(_MOST_VARIETIES)
        self._turn = asyncio.Lock()

    def known(self, fields: Mapping[str, Any]) -> Variety | None:
        return self._found.get(repr(_sampling(fields)))

    def note(self, fields: Mapping[str, Any], variety: Variety) -> None:
        self._found[repr(_sampling(fields))] = variety

    async def run(self, fields: Mapping[str, Any], options: CallOptions) -> Variety | None:
        """None if the model could not be asked."""
        async with self._turn:
            if self.known(fields) is None and (found := await self._ask(_sampling(fields), options)):
                self.note(fields, found)
        return self.known(fields)

    async def _ask(self, sampling: dict[str, Any], options: CallOptions) -> Variety | None:
        model, options = self._model, replace(options, budgeted=False)
        request = Request(
            "test of variety",
            [HumanMessage(VARIETY_QUESTION)],
            _VARIETY_TOKENS,
            fields=sampling,
            may_wait=lambda: False,
        )
        shared: list[Completion] = []
        if model.most_together(sampling, options) > 1:
            shared = await _ended(
                model.start_together([request] * _VARIETY_SAMPLES, options, [None] * _VARIETY_SAMPLES)
            )
            if _differ(shared):
                return "varies"
        apart = await _ended([model.start(request, options) for _ in range(_VARIETY_SAMPLES)])
        if _differ(apart):
            return "copies" if len(shared) > 1 else "varies"
        if len(apart) < _VARIETY_SAMPLES:
            return None
        # Hidden thinking can use up the tokens, and a filter can give one refusal to all. Those show nothing, and the
        # second does not outweigh a temperature that someone has chosen.
        has_temperature = "temperature" in {**model.fields, **sampling}
        is_telling = len(re.findall(r"\d{3}", apart[0].text)) > 3 if has_temperature else any(wording_of(apart[0]))
        return "greedy" if is_telling else "varies"


def wording_of(completion: Completion) -> tuple[str, ...]:
    """All that a model wrote, without the ids that its server adds."""
    return completion.text, *(call["name"] + call["arguments"] for call in completion.tool_calls)


def _sampling(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: fields[name] for name in SAMPLING_FIELDS if name in fields}


def _differ(replies: Sequence[Completion]) -> bool:
    return len(set(map(wording_of, replies))) > 1


async def _ended(generations: Sequence[Generation]) -> list[Completion]:
    return [
        one
        for one in await completions_within(_VARIETY_SECONDS, generations)
        if one.status in ("finished", "truncated")
    ]


async def completions_within(seconds: float, generations: Sequence[Generation]) -> list[Completion]:
    """Await the generations, and cancel those that take longer."""
    timers = [asyncio.get_running_loop().call_later(seconds, one.cancel) for one in generations]
    try:
        return await together(one.completion() for one in generations)
    finally:
        for timer in timers:
            timer.cancel()
