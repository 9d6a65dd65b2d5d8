"""The fast path: a model behind a chat completions server, whose streams we read ourselves."""

import asyncio
import json
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from cachetools import TTLCache
from langchain_core.messages import BaseMessage

from pacer_graph.background import now
from pacer_graph.method.schedule import MOST_TOGETHER
from pacer_graph.models.base import DEFAULT_MAX_TOKENS, CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.call import StreamingModel, server_at
from pacer_graph.models.errors import OutOfFiles, Refused, ServerError, Transient, Unreachable
from pacer_graph.models.gate import backoff
from pacer_graph.models.openai.adapter import Lessons, choices_key, context_key
from pacer_graph.models.openai.body import TRAITS, as_chat, chat_body, without_ours
from pacer_graph.models.openai.call import OpenAICall
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.http import explained, fetch
from pacer_graph.prompts.messages import overhead_tokens, text_blocks
from pacer_graph.records import Server, ServerKind

_CARD_SECONDS = 10.0
_MOST_LESSONS = 512
_LESSON_SECONDS = 900.0  # servers are upgraded

_OWNERS: dict[str, ServerKind] = {
    "vllm": "vllm",
    "llamacpp": "llamacpp",
    "sglang": "sglang",
    "library": "ollama",
    "ollama": "ollama",
    "deepseek": "deepseek",
}
_OLLAMA_PORT = 11434

Card = dict[str, Any]


class OpenAIModel(StreamingModel):
    """Finds out what its server is, and sends each request as an `OpenAICall`."""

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


async def list_models(connection: Connection) -> list[Card]:
    try:
        found = json.loads(await fetch(connection, "models"))
        cards = found if isinstance(found, list) else found["data"]  # Together sends a bare list
        return [card for card in cards if isinstance(card["id"], str)]
    except (ValueError, LookupError, TypeError):
        raise Refused("its list of models is not OpenAI's format; check that the base URL ends in /v1") from None


def read_card(listed: list[Card], connection: Connection) -> tuple[Server, int | None]:
    """What the model's card says of it, and the most tokens that it may generate."""
    cards = {card["id"]: card for card in listed}
    if connection.model is None and len(cards) != 1:
        found = ", ".join(list(cards)[:10]) or "no model"
        remedy = "name one with --model or PACER_MODEL, or as `model` in its entry of a models file"
        raise Refused(f"The server at {connection.address} lists {found}: {remedy}.")
    model = connection.model or next(iter(cards))
    card = cards.get(model) or cards.get(f"{model}:latest") or (listed[0] if len(cards) == 1 else {})
    sizes = ("max_model_len", "meta.n_ctx", "context_length", "max_input_tokens")
    # The card of a LoRA leaves the context to its parent.
    context = _size(card, *sizes) or _size(cards.get(str(card.get("parent")), {}), *sizes)
    output_cap = _size(card, "max_output_tokens", "top_provider.max_completion_tokens")
    return {"model": model, "kind": _kind(card, connection), "context_length": context}, output_cap


def _kind(card: Card, connection: Connection) -> ServerKind:
    url = urlsplit(connection.base_url)
    if "top_provider" in card or url.hostname == "openrouter.ai":
        return "openrouter"
    return _OWNERS.get(str(card.get("owned_by")), "ollama" if url.port == _OLLAMA_PORT else "other")


def _size(card: Card, *paths: str) -> int | None:
    for path in paths:
        found: Any = card
        for name in path.split("."):
            found = found.get(name) if isinstance(found, dict) else None
        if isinstance(found, int) and found > 0:
            return found
    return None


async def count_prompt(
    connection: Connection, options: CallOptions, messages: Sequence[BaseMessage], tools: Any
) -> int | None:
    server = options.server
    chat = {"model": server["model"], "messages": as_chat(messages, connection.writer, options)}
    if tools:
        chat["tools"] = tools
    if "chat_template_kwargs" in connection.body:
        chat["chat_template_kwargs"] = connection.body["chat_template_kwargs"]
    try:
        if server["kind"] == "vllm":
            return int(json.loads(await fetch(connection, "/tokenize", chat))["count"])
        if server["kind"] == "sglang":
            # It counts bare text, so the chat template gets an allowance.
            text = {"model": server["model"], "prompt": "\n".join(filter(None, text_blocks(messages)))}
            counted = int(json.loads(await fetch(connection, "/tokenize", text))["count"])
            return counted + overhead_tokens(messages) + len(str(tools or "")) // 3
        if server["kind"] == "llamacpp":
            prompt = json.loads(await fetch(connection, "/apply-template", chat))["prompt"]
            tokens = await fetch(connection, "/tokenize", {"content": prompt, "add_special": True})
            return len(json.loads(tokens)["tokens"])
    except (ServerError, ValueError, LookupError, TypeError):
        pass
    return None
