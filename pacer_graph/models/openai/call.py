"""One request on the fast path: what is sent at each try, and what is changed after a refusal."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pacer_graph.models.base import CallOptions, OnTokens, Request
from pacer_graph.models.call import Call
from pacer_graph.models.errors import ContextOverflow, PromptCut, ServerError
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.models.openai.adapter import SMALLEST_LIMIT, Adapter
from pacer_graph.models.openai.bodies import chat_body, limit_of
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.cut_prompts import PADDING_TOKENS, looks_cut, padded
from pacer_graph.models.openai.learned_limits import LearnedLimits
from pacer_graph.models.openai.stream import Stream
from pacer_graph.models.openai.tracing import Traced
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.models.streaming import StreamingModel
from pacer_graph.models.transcript import Transcript
from pacer_graph.records import Completion

_SLOW_CALLBACK_SECONDS = 0.05


class OpenAICall(Call):
    def __init__(
        self,
        model: StreamingModel,
        connection: Connection,
        learned: LearnedLimits,
        request: Request,
        options: CallOptions,
        on_tokens: OnTokens | None,
    ) -> None:
        super().__init__(model, request, options, on_tokens)
        self._connection = connection.for_call(options.originals)
        self._learned = learned
        self._traits = TRAITS[options.server["kind"]]
        self._body = chat_body(connection, request, options)
        self.adapter = Adapter(learned, connection, options, request, self._body)
        self.sent: dict[str, Any] = {}
        self._stream: Stream | None = None

    def cancel(self) -> None:
        super().cancel()
        if self._stream:
            self._stream.cancel()

    async def completion(self) -> Completion:
        return self.labelled(await super().completion())

    def labelled(self, said: Completion) -> Completion:
        """With the model's name, and the fields that its request had to go without."""
        name, dropped = self._body["model"], self.adapter.dropped_from(self.sent or self._body)
        about = {**said.message.get("response_metadata", {}), "model_name": name, ASKED_MODEL: name}
        return replace(said, message={**said.message, "response_metadata": about}, dropped_fields=dropped)

    def hand_over(self) -> tuple[str, list[float | None]]:
        if not self.transcript.confidences:
            self.adapter.succeeded()
        return super().hand_over()

    async def send(self) -> None:
        await self.wait_for_room()
        if self.cancelled:
            return
        self.sent, traced = self.adapted(), Traced(self._connection.chat_fields, self.options)
        await self.start_callbacks(traced, self.request)
        # One token past the limit proves that the server ignores it. A budget cannot spare that token.
        exact = self.options.budgeted and not self._traits.obeys_limit
        close_at = limit_of(self.sent) + (not exact)
        stream = Stream(self._connection, self.sent, self.begin_try(), self.request.batch, close_at)
        try:
            await self.take_stream()
            await self._receive(stream, traced)
            self.give_back_stream()
            await traced.catch_up()
        except BaseException as error:
            self.give_back_stream()
            await traced.fail(error)
            raise
        self.cancelled |= stream.cancelled
        if self.cancelled and self.transcript.tokens:
            self.transcript.prompt_tokens = self.transcript.prompt_tokens or self.request.known_prompt_tokens()
        ending = "cancelled" if stream.cancelled else self.transcript.finish_reason
        await (traced.fail(self.error) if self.error else traced.end(self.transcript.completion(), ending))

    async def wait_for_room(self) -> None:
        if limiter := self._connection.chat_fields.get("rate_limiter"):
            await self.unless_cancelled(partial(limiter.aacquire, blocking=True))
        await self.take_stream()

    def adapted(self) -> dict[str, Any]:
        return self.adapter.adapted(self.limit)

    def ask_otherwise(self, error: ServerError) -> bool:
        if isinstance(error, PromptCut):
            return False
        self.adapter.learn(error, self.sent)
        if self.adapted() != self.sent:
            return True
        if not isinstance(error, ContextOverflow):
            return self.adapter.lowers_a_refused_cap(error, self.sent)
        asked, context = limit_of(self.sent), error.context_length
        if context and error.prompt_tokens and context - error.prompt_tokens <= asked:
            self.limit = context - error.prompt_tokens - 1
        else:
            self.limit = context * 3 // 4 if context and context < asked else asked // 4
        return self.limit >= SMALLEST_LIMIT

    async def start_callbacks(self, traced: Traced, request: Request) -> None:
        """A slow callback must not sit on a stream that another question could use."""
        timer = asyncio.get_running_loop().call_later(_SLOW_CALLBACK_SECONDS, self.give_back_stream)
        if not traced.may_block:
            timer.cancel()
        try:
            await traced.start(request, self.sent)
        finally:
            timer.cancel()

    async def _receive(self, stream: Stream, traced: Traced) -> None:
        async def deliver() -> None:
            await traced.tokens(stream.cancel, *self.hand_over())

        self._stream, stream.cancelled, said = stream, self.cancelled, stream.transcript
        try:
            with self.receiving() as activity:
                await stream.read(deliver, self._model.stalls, activity)
        finally:
            self._stream = None
        if self.error:
            return
        if said.finish_reason and not said.confidences:  # an empty reply
            self.adapter.succeeded()
        if stream.closed_at_limit and said.tokens > limit_of(stream.body):
            self.adapter.limit_was_ignored(stream.body)
        await self.check_for_cut(said.prompt_tokens)

    async def check_for_cut(self, counted: int) -> None:
        """Fail if the prompt's length, as the server counted it, shows that its start was dropped."""
        verdict = looks_cut(self.request.messages, counted, self.options)
        if verdict == "yes" or (verdict == "perhaps" and not await self._holds_more_than(counted)):
            self.error = cut = PromptCut(f"it silently cut the prompt to its last {counted:,} tokens")
            cut.context_length = counted

    async def _holds_more_than(self, counted: int) -> bool:
        """Ask for one token after a slightly longer prompt. If that fails, the prompt is not known to be whole."""

        async def ignore() -> None:
            transcript.take()

        if not self._learned.get(key := ("holds more than", counted)):
            body, transcript = {**self.adapter.adapted(1), "messages": padded(self.sent["messages"])}, Transcript()
            with suppress(ServerError), self._model.stalls.watching() as activity:
                read = Stream(self._connection, body, transcript, None, 2).read
                await self.unless_cancelled(partial(read, ignore, self._model.stalls, activity))
            if transcript.prompt_tokens < counted + PADDING_TOKENS // 2:
                return False
            self._learned.keep({key: True})
        return True
