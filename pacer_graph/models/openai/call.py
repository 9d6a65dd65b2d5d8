"""One request on the fast path: what is sent at each try, and what is changed after a refusal."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.messages import BaseMessage

from pacer_graph.models.base import CallOptions, OnTokens, Request
from pacer_graph.models.call import Call
from pacer_graph.models.errors import ContextOverflow, PromptCut, ServerError
from pacer_graph.models.messages import ASKED_MODEL, asking_for_json
from pacer_graph.models.openai.bodies import chat_body
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.learned_limits import LIMIT, SMALLEST_LIMIT, LearnedLimits, limit_of
from pacer_graph.models.openai.messages import as_chat
from pacer_graph.models.openai.stream import Stream
from pacer_graph.models.openai.tracing import Traced
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.models.streaming import StreamingModel
from pacer_graph.prompts.size import estimated_tokens, text_blocks
from pacer_graph.records import Completion, ServerKind

_SLOW_CALLBACK_SECONDS = 0.05
_SMALLEST_CONTEXT = 128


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
        self._body = chat_body(connection, request, options)
        self._sent: dict[str, Any] = {}
        self._stream: Stream | None = None

    def cancel(self) -> None:
        super().cancel()
        if self._stream:
            self._stream.cancel()

    async def completion(self) -> Completion:
        said, name = await super().completion(), self._body["model"]
        about = {**said.message.get("response_metadata", {}), "model_name": name, ASKED_MODEL: name}
        return replace(said, message={**said.message, "response_metadata": about})

    async def send(self) -> None:
        if limiter := self._connection.chat_fields.get("rate_limiter"):
            await self.unless_cancelled(partial(limiter.aacquire, blocking=True))
        await self.take_stream()
        if self.cancelled:
            return
        self._sent, traced = self._adapted(), Traced(self._connection.chat_fields, self.options)
        await self._start(traced)
        # One token past the limit proves that the server ignores it. A budget cannot spare that token.
        exact = self.options.budgeted and not TRAITS[self.options.server["kind"]].obeys_limit
        close_at = limit_of(self._sent) + (not exact)
        stream = Stream(self._connection, self._sent, self.begin_try(), self.request.batch, close_at)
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
        await (traced.fail(self.error) if self.error else traced.end(stream))

    def ask_otherwise(self, error: ServerError) -> bool:
        self._learned.learn(error, self._sent)
        if isinstance(error, PromptCut):
            return False
        if self._adapted() != self._sent:
            return True
        if not isinstance(error, ContextOverflow):
            return False
        asked, context = limit_of(self._sent), error.context_length
        if context and error.prompt_tokens and context - error.prompt_tokens <= asked:
            self.limit = context - error.prompt_tokens - 1
        else:
            self.limit = context * 3 // 4 if context and context < asked else asked // 4
        return self.limit >= SMALLEST_LIMIT

    def _adapted(self) -> dict[str, Any]:
        body = {**self._body, LIMIT: self.limit}
        if self._learned.refuses_format(body.get("response_format")):
            messages = asking_for_json(self.request.messages, body.pop("response_format"))
            body["messages"] = as_chat(messages, self._connection.writer, body["model"])
        return self._learned.adapt(body, self.request)

    async def _start(self, traced: Traced) -> None:
        """A slow callback must not sit on a stream that another question could use."""
        timer = asyncio.get_running_loop().call_later(_SLOW_CALLBACK_SECONDS, self.give_back_stream)
        if not traced.may_block:
            timer.cancel()
        try:
            await traced.start(self.request, self._sent)
        finally:
            timer.cancel()

    async def _receive(self, stream: Stream, traced: Traced) -> None:
        async def deliver() -> None:
            await traced.tokens(stream, *self.hand_over())

        self._stream, stream.cancelled, said = stream, self.cancelled, stream.transcript
        try:
            with self.receiving() as activity:
                await stream.read(deliver, self._model.stalls, activity)
        finally:
            self._stream = None
        if self.error:
            return
        if stream.closed_at_limit and said.tokens > limit_of(stream.body):
            self._learned.limit_was_ignored(stream.body)
        if _was_cut(self.request.messages, said.prompt_tokens, self.options.server["kind"]):
            self.error = cut = PromptCut(f"it silently cut the prompt to its last {said.prompt_tokens:,} tokens")
            cut.context_length = said.prompt_tokens


def _was_cut(messages: Sequence[BaseMessage], counted: int, kind: ServerKind) -> bool:
    """Whether the server's count of the prompt is too low to be all of it. Ollama drops the start of a long prompt."""
    if counted < _SMALLEST_CONTEXT or not TRAITS[kind].may_cut_prompts:
        return False
    # A word is a token or more. Chat templates may leave out parts of the assistant's turns.
    shown = text_blocks([message for message in messages if message.type != "ai"])
    if counted < 0.9 * sum(len(text.split()) for text in shown if text):
        return True
    fills_a_usual_context = min(counted % 1024, -counted % 1024) <= 4
    return kind == "ollama" and fills_a_usual_context and estimated_tokens(messages, bytes_per_token=3) > counted
