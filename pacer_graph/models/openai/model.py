"""The fast path: a model behind a chat completions server, whose streams we read ourselves."""

import asyncio
from collections.abc import Sequence
from typing import Any

from langchain_core.messages import BaseMessage

from pacer_graph.models.base import DEFAULT_MAX_TOKENS, CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.errors import OutOfFiles, ServerError, Transient, Unreachable
from pacer_graph.models.openai.bodies import chat_body, without_ours
from pacer_graph.models.openai.call import OpenAICall
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.explain import explained
from pacer_graph.models.openai.http import fetch
from pacer_graph.models.openai.learned_limits import LearnedLimits
from pacer_graph.models.openai.probe import Card, count_prompt, list_models, read_card
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.models.outage import backoff
from pacer_graph.models.streaming import StreamingModel
from pacer_graph.records import Server


class OpenAIModel(StreamingModel):
    owes_logprobs = True

    def __init__(self, connection: Connection, concurrency: int, responses_api: Model | None = None) -> None:
        """`responses_api` takes the requests that the user's `ChatOpenAI` would send to that API."""
        self.connection = connection
        self.name, self.retries, self.profile = connection.model, connection.retries, connection.profile
        self.fields = without_ours(dict(connection.body))
        own_limit = connection.body.get("max_tokens") or connection.body.get("max_completion_tokens")
        self.limit = own_limit or DEFAULT_MAX_TOKENS
        self._responses_api = responses_api
        super().__init__(connection.address, concurrency)

    def start_afresh(self) -> None:
        super().start_afresh()
        self.learned = LearnedLimits()
        self._lists_models = False
        self._lookups = asyncio.Semaphore(8)  # the small requests generate nothing, so the limiter does not see them

    @property
    def learned_context_length(self) -> int | None:  # type: ignore[override]
        return self.learned.context_length

    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        if self._responses_api and self.connection.needs_responses_api(request.fields):
            return self._responses_api.start(request, options, on_tokens)
        return OpenAICall(self, self.connection, self.learned, request, options, on_tokens)

    def identity(self, request: Request, options: CallOptions) -> dict[str, Any]:
        body = chat_body(self.connection, request, options)
        return {name: value for name, value in body.items() if not name.startswith("stream")}

    def enforces_schemas(self, server: Server) -> bool:
        return TRAITS[server["kind"]].enforces_schemas

    def explain(self, error: ServerError) -> ServerError:
        return explained(error, self.connection)

    async def describe(self, options: CallOptions) -> Server:
        first_time = not self.has_answered
        try:
            listed = await self._list_models(options)
            self.has_answered = self._lists_models = True
        except ServerError as error:
            # Some gateways serve chat but no list.
            if self.connection.model is None or isinstance(error, Unreachable | OutOfFiles):
                raise self.explain(error) from None
            listed = []
        server, output_cap = read_card(listed, self.connection)
        if first_time:
            self.learned.begin(output_cap, TRAITS[server["kind"]])
        return server

    async def count_prompt(self, messages: Sequence[BaseMessage], tools: Any, options: CallOptions) -> int | None:
        async with self._lookups:
            return await count_prompt(self.connection, options.server, messages, tools)

    async def is_known_to_be_down(self) -> bool:
        try:
            if self._lists_models:
                async with self._lookups:
                    await fetch(self.connection, "models")
        except ServerError as error:
            return isinstance(error, Transient)
        return False

    async def _list_models(self, options: CallOptions) -> list[Card]:
        failures = 0
        while True:
            try:
                async with self._lookups:
                    return await list_models(self.connection)
            except Transient as error:
                known = self.has_answered if isinstance(error, Unreachable) else self._lists_models
                if known and not isinstance(error, OutOfFiles) and not self.outage.has_lasted(options.patience):
                    await self.outage.wait(error, options)
                elif isinstance(error, Unreachable) or failures >= self.retries:
                    raise
                else:
                    await asyncio.sleep(backoff(error, failures))
                    failures += 1
