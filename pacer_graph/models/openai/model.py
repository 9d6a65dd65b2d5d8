"""The fast path: a model behind a chat completions server, whose streams we read ourselves."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from cachetools import TTLCache
from langchain_core.messages import BaseMessage

from pacer_graph.background import now
from pacer_graph.method.schedule import MOST_TOGETHER
from pacer_graph.models.base import DEFAULT_MAX_TOKENS, CallOptions, Generation, Model, OnTokens, Request, server_at
from pacer_graph.models.call import StreamingModel
from pacer_graph.models.errors import OutOfFiles, ServerError, Transient, Unreachable
from pacer_graph.models.gate import backoff
from pacer_graph.models.openai.adapter import Lessons, choices_key, context_key
from pacer_graph.models.openai.bodies import chat_body, without_ours
from pacer_graph.models.openai.call import OpenAICall
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.explain import explained
from pacer_graph.models.openai.http import fetch
from pacer_graph.models.openai.probe import Card, count_prompt, list_models, read_card
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.records import Server

_CARD_SECONDS = 10.0
_MOST_LESSONS = 512
_LESSON_SECONDS = 900.0  # servers are upgraded


class OpenAIModel(StreamingModel):
    owes_logprobs = has_server_defaults = True

    def __init__(self, connection: Connection, concurrency: int, responses_api: Model | None = None) -> None:
        """`responses_api` takes the requests that the user's `ChatOpenAI` would send to that API."""
        self.connection = connection
        self.name, self.retries, self.profile = connection.model, connection.retries, connection.profile
        self.fields = without_ours(dict(connection.body))
        own_limit = connection.body.get("max_tokens") or connection.body.get("max_completion_tokens")
        self.limit = own_limit or DEFAULT_MAX_TOKENS
        self._responses_api = responses_api
        super().__init__(connection.address, concurrency, server_at(connection.base_url))

    def start_afresh(self) -> None:
        super().start_afresh()
        self.lessons: Lessons = TTLCache(_MOST_LESSONS, _LESSON_SECONDS)
        self.published_cap: int | None = None
        """The most tokens that the model's card lets it generate."""
        self._lists_models = False
        self._described: tuple[Server, float] | None = None
        self._lookups = asyncio.Semaphore(8)  # the small requests generate nothing, so the limiter does not see them

    def learned_context_length(self, *, has_tools: bool) -> int | None:
        length: int | None = self.lessons.get(context_key(has_tools=has_tools))
        return length

    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        if self._responses_api and self.connection.needs_responses_api(request.fields):
            return self._responses_api.start(request, options, on_tokens)
        return OpenAICall(self, [request], options, [on_tokens]).choices[0]

    def most_together(self, fields: Mapping[str, Any], options: CallOptions) -> int:
        if options.server.get("one_choice") or self.connection.needs_responses_api(fields):
            return 1
        return min(self.lessons.get(choices_key({**self.fields, **fields})) or MOST_TOGETHER, self.gate.widest_request)

    def start_together(
        self, requests: Sequence[Request], options: CallOptions, listeners: Sequence[OnTokens | None]
    ) -> Sequence[Generation]:
        if len(requests) == 1:  # it may need the Responses API
            return [self.start(requests[0], options, listeners[0])]
        return OpenAICall(self, requests, options, listeners).choices

    def identity(self, request: Request, options: CallOptions) -> dict[str, Any]:
        body = chat_body(self.connection, request, options)
        return {name: value for name, value in body.items() if not name.startswith("stream")}

    def enforces_schemas(self, server: Server) -> bool:
        return TRAITS[server["kind"]].enforces_schemas

    def rereads_prompts_in_use(self, server: Server) -> bool:
        return TRAITS[server["kind"]].caches_by_slot

    def explain(self, error: ServerError) -> ServerError:
        return explained(error, self.connection)

    async def describe(self, options: CallOptions) -> Server:
        """A run that follows close on another need not ask again, unless the server has to tell the model's name."""
        if self._described is None or self.connection.model is None or now() >= self._described[1]:
            self._described = await self._ask_for_card(options), now() + _CARD_SECONDS
        return self._described[0].copy()

    async def _ask_for_card(self, options: CallOptions) -> Server:
        try:
            listed = await self._list_models(options)
            self.gate.has_answered = self._lists_models = True
        except ServerError as error:
            # Some gateways serve chat but no list.
            if self.connection.model is None or isinstance(error, Unreachable | OutOfFiles):
                raise self.explain(error) from None
            listed = []
        server, self.published_cap = read_card(listed, self.connection)
        self.ignores_name = server["kind"] == "llamacpp" and len(listed) == 1
        if not TRAITS[server["kind"]].takes_n or self.connection.body.get("n") == 1:
            server["one_choice"] = True
        return server

    async def count_prompt(self, messages: Sequence[BaseMessage], tools: Any, options: CallOptions) -> int | None:
        async with self._lookups:
            return await count_prompt(self.connection, options, messages, tools)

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
                has_worked = self.gate.has_answered if isinstance(error, Unreachable) else self._lists_models
                if has_worked and not isinstance(error, OutOfFiles) and await self.gate.wait_for_return(error, options):
                    continue
                if isinstance(error, Unreachable) or failures >= self.retries:
                    raise
                await asyncio.sleep(backoff(error, failures))
                failures += 1
