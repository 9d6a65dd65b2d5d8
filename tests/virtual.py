"""The graph with no sockets, threads or real time: a virtual clock, and a scripted model behind the interface."""

import asyncio
import random
import selectors
import time
from collections import Counter
from functools import partial

from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import Settings, background, create_graph
from pacer_graph.background import now
from pacer_graph.models.call import Call, StreamingModel
from pacer_graph.models.errors import http_fault
from pacer_graph.models.transcript import Alternative as Listed
from pacer_graph.models.transcript import Choice, ChoiceLogprobs, Delta, Event, Token
from pacer_graph.settings import MAX_STREAMS
from tests.helpers import QUESTION, SMALL
from tests.scripted import Http, Request, trace

_START = 1000.0  # like a real clock, it is never at 0
_LONGEST_TEST = 24 * 3600.0
_LONGEST_HOLD = 60.0


class _Clock(selectors.DefaultSelector):
    """A loop sleeps in its selector until the next timer is due. This one moves the time there instead."""

    def __init__(self, held):
        super().__init__()
        self.now, self._held, self._moved_at = _START, held, time.monotonic()

    def select(self, timeout=None):
        if timeout != 0 and self._held():
            assert time.monotonic() - self._moved_at < _LONGEST_HOLD, "what the clock waits for never happened"
            return super().select(0.01)
        if not (ready := super().select(0)) and timeout != 0:
            assert timeout is not None and self.now < _START + _LONGEST_TEST, "this would wait for ever"
            self.now, self._moved_at = self.now + timeout, time.monotonic()
        return ready


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, held):
        self._clock = _Clock(held)
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def run_in_executor(self, executor, work, *arguments):
        done = self.create_future()
        try:
            done.set_result(work(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done


def virtually(work, held=lambda: False):
    """Run a coroutine on a virtual clock. While `held()`, the clock stands still, so that real sockets can catch up."""
    state = random.getstate()
    random.seed(0)  # backoffs have jitter
    try:
        with asyncio.Runner(loop_factory=partial(VirtualLoop, held)) as runner, background.on_loop(runner.get_loop()):
            return runner.run(work)
    finally:
        random.setstate(state)


class ScriptedModel(StreamingModel):
    """`script` is given a `Request` of tests/scripted.py, and returns an `Http`, a `Say` or an error to raise.

    Of a `Say` it plays the text, `finish`, `wait` and `delay`. Its `then` is "hang", or an error to raise.
    """

    owes_logprobs = True

    def __init__(self, script=lambda request: trace("43"), *, concurrency=MAX_STREAMS, retries=3):
        super().__init__("the scripted model", concurrency)
        self.script, self.retries = script, retries
        self.requests = []
        self.open = self.peak = self.generated = 0
        self.tries = Counter()

    @property
    def attempts(self):
        return [request for request in self.requests if not (request.is_review or request.is_grouping)]

    @property
    def reviews(self):
        return [request for request in self.requests if request.is_review]

    async def describe(self, options):
        return {"model": "scripted", "kind": "other", "context_length": None, "one_choice": True}

    def start(self, request, options, on_tokens=None):
        return _ScriptedCall(self, request, options, on_tokens)


class _ScriptedCall(Call):
    async def send(self):
        await self.take_stream()
        if not self.cancelled:
            self.begin_try()
            with self.receiving() as activity:
                await self.unless_cancelled(partial(self._exchange, activity))

    async def _exchange(self, activity):
        model, seed, prompt = self._model, self.request.seed, self.request.messages[-1].text
        body = {"seed": seed, "messages": [{"content": prompt}]}
        model.requests.append(request := Request(body, {}, "", model.tries[seed, prompt], now(), self.limit))
        model.tries[seed, prompt] += 1
        reply = model.script(request)
        if isinstance(reply, Http):
            reply = http_fault(reply.status, reply.body, reply.headers.get("Retry-After"))
        if isinstance(reply, Exception):
            await asyncio.sleep(0.001)  # requests that are sent together are all out before one is refused
            raise reply
        activity.accepted = True
        model.open += 1
        model.peak = max(model.peak, model.open)
        try:
            await self._stream(request, reply, activity)
        finally:
            model.open -= 1
            request.closed_early = self.cancelled

    async def _stream(self, request, reply, activity):
        await asyncio.sleep(reply.wait)
        for text, confidence, *_ in reply.tokens[: request.limit]:
            await asyncio.sleep(reply.delay)
            if self.cancelled:
                return
            scored = self.request.logprobs and confidence is not None
            logprobs = (
                ChoiceLogprobs([Token(text, [Listed(-confidence / 2), Listed(-confidence * 1.5)])]) if scored else None
            )
            self.transcript.add(Event(choices=[Choice(Delta(content=text), logprobs)]))
            request.sent += 1
            self._model.generated += 1
            activity.event_at = activity.bytes_at = now()
            self.hand_over()
        if reply.then == "hang":
            await asyncio.Event().wait()
        elif reply.then:
            raise reply.then
        self.transcript.finish_reason = "length" if len(reply.tokens) > request.limit else reply.finish


async def answer(model, question=QUESTION["question"], *, events=None, resumable=False, base=SMALL, **settings):
    """One question through the graph. `events` is given each event, with its time as "at"."""
    graph = create_graph(model, Settings(**{**base, **settings}), checkpointer=InMemorySaver() if resumable else None)
    thread = {"configurable": {"thread_id": "1"}} if resumable else None
    async for mode, part in graph.astream({"question": question}, thread, stream_mode=["custom", "values"]):
        if mode == "values":
            out = part
        elif events is not None:
            events.append({**part, "at": now()})
    return out
