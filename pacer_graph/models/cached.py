"""A model that wraps another, and answers a request that it has seen before from a store."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from langchain_core.messages import BaseMessage

from pacer_graph.models.base import CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.errors import ServerError
from pacer_graph.records import Completion, Server


class Store(Protocol):
    """Its methods may block."""

    def key(self, request: Request, identity: dict[str, Any]) -> str: ...

    def get(self, key: str) -> Completion | None: ...

    def put(self, key: str, request: Request, reply: Completion) -> None: ...


class CachedModel(Model):
    """Its generations run to their end and show no tokens, so it suits an evaluation's reviews and groupings."""

    def __init__(self, inner: Model, store: Store) -> None:
        self.inner = inner
        self.store = store
        self.asking: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.name, self.address, self.fields, self.limit = inner.name, inner.address, inner.fields, inner.limit
        self.may_hide_tools, self.server = inner.may_hide_tools, inner.server
        self.owes_logprobs, self.label, self.prices = inner.owes_logprobs, inner.label, inner.prices

    def learned_context_length(self, *, has_tools: bool) -> int | None:
        return self.inner.learned_context_length(has_tools=has_tools)

    async def describe(self, options: CallOptions) -> Server:
        server = await self.inner.describe(options)
        self.ignores_name = self.inner.ignores_name
        return server

    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        return _Lookup(self, request, options)

    def enforces_schemas(self, server: Server) -> bool:
        return self.inner.enforces_schemas(server)

    async def count_prompt(self, messages: Sequence[BaseMessage], tools: Any, options: CallOptions) -> int | None:
        return await self.inner.count_prompt(messages, tools, options)

    def explain(self, error: ServerError) -> ServerError:
        return self.inner.explain(error)


class _Lookup(Generation):
    def __init__(self, model: CachedModel, request: Request, options: CallOptions) -> None:
        self._model, self._request, self._options = model, request, options

    async def completion(self) -> Completion:
        inner, store = self._model.inner, self._model.store
        # A request is filed under the conversation as it was written, and not as it is spelled for a guest.
        key = store.key(self._request, inner.identity(self._request, replace(self._options, is_guest=False)))
        async with self._model.asking[key]:
            if stored := await asyncio.to_thread(store.get, key):
                return stored
            reply = await inner.start(self._request, self._options).completion()
            await asyncio.to_thread(store.put, key, self._request, reply)
            # Read back, so that the first run sees exactly what later ones will.
            return await asyncio.to_thread(store.get, key) or reply
