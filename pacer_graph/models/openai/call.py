"""One attempt or review as a model call: its place among the streams, its tries, and what each failure leads to."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from langchain_core.runnables import RunnableConfig

from pacer_graph.errors import (
    ContextFull,
    ContextOverflow,
    Denied,
    PromptCut,
    ServerError,
    Transient,
    Unavailable,
    Unreachable,
)
from pacer_graph.models.openai.gate import Lane
from pacer_graph.models.openai.lessons import LIMIT, SMALLEST_LIMIT, limit_of
from pacer_graph.models.openai.link import Link
from pacer_graph.models.openai.prompt_size import was_cut
from pacer_graph.models.openai.stream import Stream
from pacer_graph.models.openai.tracing import Traced
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.models.openai.transcript import Transcript
from pacer_graph.records import NATURAL_ENDINGS, Completion, ServerKind, Status

FIRST_BACKOFF = 0.5
_SLOW_CALLBACK_SECONDS = 0.05
_SINGLED_OUT = 6


def backoff(error: Transient, failures: int, longest: float = 30.0) -> float:
    pause = min(longest, FIRST_BACKOFF * 2.0 ** min(failures, 20)) * random.uniform(0.5, 1)
    return max(error.retry_after or 0.0, pause)


@dataclass(frozen=True)
class Terms:
    """How a run wants its calls to be made."""

    kind: ServerKind = "other"
    patience: float = 0.0
    """Seconds to wait for a server that is away."""
    needs_logprobs: bool = True
    """If not, a server that refuses them is asked again without."""
    budgeted: bool = False
    """Under a token budget, the limit holds for all tries together, to the token."""
    quiet: bool = False
    """Whether callbacks are spared the tokens and the usage, because a chat model reports the whole run's."""
    notify: Callable[[str], None] = lambda message: None


async def wait_out_outage(link: Link, error: Transient, terms: Terms, listener: object) -> None:
    sure = not (isinstance(error, Unavailable) and error.rate_limited)
    if message := link.outage.notice(str(error), terms.patience, listener, sure=sure):
        terms.notify(message)
    await link.outage.wait(terms.patience, partial(backoff, error, longest=2.0))


@dataclass(eq=False)
class Call:
    link: Link
    lane: Lane
    body: dict[str, Any]
    """The request before `Lessons` adapt it."""
    batch: int | None
    terms: Terms
    new_transcript: Callable[[], Transcript] = Transcript
    on_try: Callable[[], None] = lambda: None
    on_tokens: Callable[[list[float | None]], None] = lambda confidences: None

    transcript: Transcript = field(default_factory=Transcript)
    """Of the latest try."""
    error: ServerError | None = None
    """Why the latest try failed."""
    cancelled: bool = False
    accepted_tries: int = 0
    holds_stream: bool = False
    known_prompt_tokens: Callable[[], int] = lambda: 0
    """A stream that is closed early may never be told its usage, but other calls with the same prompt are."""
    _crowded_out: bool = False
    _waited_in_vain: bool = False
    _turned_away: int = 0
    _first_turned_away: float = 0.0
    _lost_tokens: int = 0
    _served_before: int = 0
    _stream: Stream | None = None
    _waiting: asyncio.Timeout | None = None

    @property
    def tokens(self) -> int:
        return self._lost_tokens + self.transcript.tokens

    @property
    def status(self) -> Status:
        if self.cancelled:
            return "cancelled"
        if self.error:
            return "failed"
        return "finished" if self.transcript.finish_reason in NATURAL_ENDINGS else "truncated"

    @property
    def reason(self) -> str | None:
        return {"failed": str(self.error), "truncated": self.transcript.finish_reason}.get(self.status)

    @property
    def streaming(self) -> bool:
        return self._stream is not None and not self.transcript.finish_reason

    @property
    def server_is_gone(self) -> bool:
        return isinstance(self.error, Denied | Unreachable) or (self.error is not None and self._waited_in_vain)

    def completion(self) -> Completion:
        said = self.transcript
        return Completion(
            self.status,
            self.reason,
            said.text,
            said.tokens,
            said.prompt_tokens,
            said.token_lengths,
            said.confidences,
            self.accepted_tries,
            self._lost_tokens,
            said.tool_calls,
            said.other_confidences,
        )

    def cancel(self) -> None:
        self.cancelled = True
        if self._waiting and not self._waiting.expired():
            self._waiting.reschedule(0)
        if self._stream:
            self._stream.cancel()

    async def run(self, config: RunnableConfig, name: str) -> None:
        """A failure is left in `error`: whether it sinks the run is for the caller to say."""
        failures, self._served_before = 0, self.link.served
        while sent := await self._try(config, name):
            error, last_try = self.error, failures >= self.link.endpoint.retries
            if error is None or self.cancelled or not self._has_tokens_left():
                return
            if not isinstance(error, Transient):
                if not self._ask_otherwise(error, sent):
                    return
            elif self._is_singled_out():
                return
            elif self._crowded_out:
                await self._wait_for(partial(asyncio.sleep, backoff(error, max(0, self._turned_away - 1))))
            elif await self._waits_for_return(error, last_try=last_try):
                failures = 0
            elif last_try:
                return
            else:
                await self._wait_for(partial(asyncio.sleep, backoff(error, failures)))
                failures += 1

    async def _try(self, config: RunnableConfig, name: str) -> dict[str, Any] | None:
        """Send the request once, and give back what was sent. None if the call was cancelled first."""
        if limiter := self.link.endpoint.chat_fields.get("rate_limiter"):
            await self._wait_for(partial(limiter.aacquire, blocking=True))
        try:
            await self._take_stream()
            if self.cancelled:
                return None
            sent, traced = (
                self._adapted(),
                Traced(self.link.endpoint.chat_fields, config, self.body["model"], self.terms.quiet),
            )
            await self._start(traced, sent, name)
            await self._read(traced, sent)
            return sent
        finally:
            self._give_back_stream()

    async def _start(self, traced: Traced, sent: dict[str, Any], name: str) -> None:
        """A slow callback must not sit on a stream that another question could use."""
        timer = asyncio.get_running_loop().call_later(_SLOW_CALLBACK_SECONDS, self._give_back_stream)
        if not traced.may_block:
            timer.cancel()
        try:
            await traced.start(sent, name)
        finally:
            timer.cancel()

    async def _read(self, traced: Traced, sent: dict[str, Any]) -> None:
        # One token past the limit proves that the server ignores it. A budget cannot spare that token.
        exact = self.terms.budgeted and not TRAITS[self.terms.kind].obeys_limit
        stream = Stream(self.link, sent, self.new_transcript(), self.batch, limit_of(sent) + (not exact))
        self._lost_tokens, self.transcript, self.error = self.tokens, stream.transcript, None
        self.on_try()
        try:
            await self._take_stream()
            await self._receive(stream, traced)
            self._give_back_stream()
            await traced.catch_up()
        except BaseException as error:
            self._give_back_stream()
            await traced.fail(error)
            raise
        self.cancelled |= stream.cancelled
        if self.cancelled and self.transcript.tokens:
            self.transcript.prompt_tokens = self.transcript.prompt_tokens or self.known_prompt_tokens()
        self.accepted_tries += self.transcript.tokens > 0
        await (traced.fail(self.error) if self.error else traced.end(stream))

    async def _receive(self, stream: Stream, traced: Traced) -> None:
        link, said, narrowings = self.link, stream.transcript, self.link.gate.narrowings

        async def deliver(text: str, confidences: list[float | None]) -> None:
            if len(said.confidences) == len(confidences):
                link.saw_first_token()
            self.on_tokens(confidences)
            await traced.tokens(stream, text, confidences)

        self._stream, stream.cancelled = stream, self.cancelled
        try:
            await stream.read(deliver)
        except ServerError as error:
            if isinstance(error, Unavailable):
                self._turned_away += 1
                self._first_turned_away = self._first_turned_away or time.monotonic()
            self._crowded_out = link.make_room(error, narrowings, once_more=self._turned_away > 1)
            if isinstance(error, ContextFull) and said.tokens and not self._crowded_out:
                said.finish_reason = "length"  # it filled the context all by itself
            else:
                self.error = error.with_traceback(None)
            return
        finally:
            self._stream = None
        link.gate.stream_ended_well()
        if stream.closed_at_limit and said.tokens > limit_of(stream.body):
            link.lessons.limit_was_ignored(stream.body)
        if was_cut(self.body["messages"], said.prompt_tokens, self.terms.kind):
            self.error = cut = PromptCut(f"it silently cut the prompt to its last {said.prompt_tokens:,} tokens")
            cut.context_length = said.prompt_tokens

    def _adapted(self) -> dict[str, Any]:
        return self.link.lessons.adapt(self.body, needs_logprobs=self.terms.needs_logprobs)

    def _has_tokens_left(self) -> bool:
        if self.terms.budgeted:
            self.body[LIMIT] -= self.transcript.tokens
        return bool(self.body[LIMIT] > 0)

    def _ask_otherwise(self, error: ServerError, sent: dict[str, Any]) -> bool:
        """Learn from a refusal, and say whether there is now another request to try."""
        self.link.lessons.learn(error, sent)
        if isinstance(error, PromptCut):
            return False
        if self._adapted() != sent:
            return True
        if not isinstance(error, ContextOverflow):
            return False
        asked, context = limit_of(sent), error.context_length
        if context and error.prompt_tokens and context - error.prompt_tokens <= asked:
            self.body[LIMIT] = context - error.prompt_tokens - 1
        else:
            self.body[LIMIT] = context * 3 // 4 if context and context < asked else asked // 4
        return bool(self.body[LIMIT] >= SMALLEST_LIMIT)

    def _is_singled_out(self) -> bool:
        """Whether the server keeps turning this request away while it serves others."""
        waited = time.monotonic() - self._first_turned_away
        serving = self.link.outage.since is None and self.link.served > self._served_before
        return self._turned_away >= _SINGLED_OUT and waited >= self.terms.patience and serving

    async def _waits_for_return(self, error: Transient, *, last_try: bool) -> bool:
        link = self.link
        others_served = link.served - self._served_before > self.accepted_tries
        if not self.terms.patience or not await link.is_away(
            error, self, others_served=others_served, last_try=last_try
        ):
            return False
        self._waited_in_vain = self.link.outage.has_lasted(self.terms.patience)
        if not self._waited_in_vain:
            await self._wait_for(partial(wait_out_outage, self.link, error, self.terms, self.lane))
        return not self._waited_in_vain

    async def _take_stream(self) -> None:
        async def acquire() -> None:
            await self.lane.acquire()
            self.holds_stream = True

        if not self.holds_stream:
            await self._wait_for(acquire)

    def _give_back_stream(self) -> None:
        if self.holds_stream:
            self.holds_stream = False
            self.lane.release()

    async def _wait_for(self, what: Callable[[], Awaitable[object]]) -> None:
        """Wait, unless the call is cancelled first."""
        if self.cancelled:
            return
        try:
            async with asyncio.timeout(None) as self._waiting:
                await what()
        except TimeoutError:
            pass
        finally:
            self._waiting = None
