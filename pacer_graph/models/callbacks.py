"""Showing the many requests of a run to a user's callbacks, tracers and usage counters, without waiting for them."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, cast

from langchain_core.callbacks import (
    AsyncCallbackHandler,
    AsyncCallbackManager,
    AsyncCallbackManagerForLLMRun,
    BaseCallbackHandler,
    BaseCallbackManager,
    Callbacks,
)
from langchain_core.messages import AIMessageChunk
from langchain_core.messages.ai import UsageMetadata
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, LLMResult
from langchain_core.tracers.base import AsyncBaseTracer, BaseTracer

from pacer_graph import background, private_api
from pacer_graph.answers.thinking import unescaped
from pacer_graph.models.base import CallOptions, Request
from pacer_graph.models.messages import reply_message, usage
from pacer_graph.records import Completion

_SERIALIZED = {"lc": 1, "type": "not_implemented", "id": ["pacer_graph", "PacerChat"], "name": "PacerChat"}
_PARAMETERS = ("model", "max_completion_tokens", "max_tokens", "temperature", "top_p", "top_k", "seed", "top_logprobs")

_NEVER_BLOCK = ("langchain_core.", "langgraph.", "pacer_graph.")


class Traced:
    """The callbacks of one try. Tokens reach a user's handlers through a queue, so that the stream reads on."""

    def __init__(self, model_fields: Mapping[str, Any], options: CallOptions) -> None:
        """`model_fields` are the callbacks, tags and metadata of the user's model."""
        config, model = options.config, options.server["model"]
        described = {"ls_provider": "openai", "ls_model_type": "chat", "ls_model_name": model}
        self._manager = AsyncCallbackManager.configure(
            config.get("callbacks"),
            model_fields.get("callbacks"),
            inheritable_tags=config.get("tags"),
            # The tag keeps these tokens out of a parent graph's message stream.
            local_tags=["nostream", *model_fields.get("tags", ())],
            inheritable_metadata={**config.get("metadata", {}), **described},
            local_metadata=model_fields.get("metadata"),
        )
        self._model, self._quiet = model, options.quiet
        self.has_handlers = bool(self._manager.handlers)
        self.may_block = any(map(may_block, self._manager.handlers))
        self._manager.handlers = list(map(kept_off_loop, self._manager.handlers))
        self._run: AsyncCallbackManagerForLLMRun | None = None
        self._queue: asyncio.Queue[Callable[[], Awaitable[None]] | None] = asyncio.Queue()
        self._relay: asyncio.Task[None] | None = None

    async def start(self, request: Request, body: Mapping[str, Any]) -> None:
        parameters = {field: body[field] for field in _PARAMETERS if field in body}
        (self._run,) = await self._manager.on_chat_model_start(
            _SERIALIZED,
            [list(request.messages)],
            invocation_params={**parameters, "_type": "openai-chat", "stop": None, "stream": False},
            options={"stop": None},
            name=request.name,
            batch_size=1,
        )

    async def tokens(self, cancel: Callable[[], None], text: str, confidences: list[float | None]) -> None:
        if self._run is None or self._quiet:
            return
        chunk = ChatGenerationChunk(message=AIMessageChunk(content=text))
        tell = partial(self._run.on_llm_new_token, text, chunk=chunk, confidences=confidences, cancel=cancel)
        if not self.may_block:
            await tell()
            return
        self._queue.put_nowait(tell)
        self._relay = self._relay or asyncio.create_task(self._pass_on(cancel))

    async def _pass_on(self, cancel: Callable[[], None]) -> None:
        try:
            while tell := await self._queue.get():
                await tell()
        except Exception:  # of a handler with `raise_error`, and `catch_up` raises it
            cancel()
            raise

    async def catch_up(self) -> None:
        if self._relay:
            self._queue.put_nowait(None)
            await self._relay
            self._relay = None

    async def end(self, completion: Completion, finish_reason: str | None) -> None:
        if self._run is None:
            return
        spent = usage(
            0 if completion.shares_request else completion.prompt_tokens, completion.tokens, completion.cached_tokens
        )
        message = reply_message(
            unescaped(completion.text),
            completion.tool_calls,
            {},
            id=private_api.message_id_for(self._run.run_id),
            usage_metadata=None if self._quiet else spent,
            response_metadata={"model_name": self._model, "finish_reason": finish_reason},
        )
        await self._run.on_llm_end(LLMResult(generations=[[ChatGeneration(message=message)]]))

    async def fail(self, error: BaseException) -> None:
        if self._relay:
            self._relay.cancel()
            await asyncio.gather(self._relay, return_exceptions=True)
        if self._run:
            await self._run.on_llm_error(error, response=LLMResult(generations=[[]]))


def may_block(handler: BaseCallbackHandler) -> bool:
    return not type(handler).__module__.startswith(_NEVER_BLOCK)


def kept_off_loop(handler: BaseCallbackHandler) -> BaseCallbackHandler:
    """On the shared loop, a handler that blocks would stall every question."""
    return cast(BaseCallbackHandler, _StandIn(handler)) if may_block(handler) else handler


class _StandIn:
    """Plain methods run on worker threads. Async ones run on one loop for each class, so that their clients work."""

    def __init__(self, handler: BaseCallbackHandler) -> None:
        self._handler = handler

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._handler, name)
        return self._moved(name, found) if name.startswith("on_") else found

    def _moved(self, name: str, method: Callable[..., Any]) -> Callable[..., Awaitable[Any]]:
        inherited = (getattr(base, name, None) for base in (BaseCallbackHandler, AsyncCallbackHandler))
        is_default = getattr(method, "__func__", method) in inherited

        async def call(*args: Any, **kwargs: Any) -> Any:
            if not inspect.iscoroutinefunction(method):
                return method(*args, **kwargs) if is_default else await asyncio.to_thread(method, *args, **kwargs)
            work = method(*args, **kwargs)
            return await (work if is_default else background.run(work, f"handler-{type(self._handler).__qualname__}"))

        return call


class UsageTaker(BaseCallbackHandler):
    """Takes the usage off a reply before the other handlers see it, so that they do not count it twice."""

    run_inline = True
    usage: UsageMetadata | None = None

    def on_llm_end(self, response: LLMResult, **kwargs: Any) -> None:
        message: Any = getattr(response.generations[0][0], "message", None)
        if getattr(message, "usage_metadata", None):
            self.usage, message.usage_metadata = message.usage_metadata, None


def without_tokens(callbacks: Callbacks, first: BaseCallbackHandler | None = None) -> Callbacks:
    """The same callbacks, except that a user's handlers are not shown tokens."""
    given = callbacks.handlers if isinstance(callbacks, BaseCallbackManager) else callbacks or []
    handlers = [*filter(None, [first]), *(cast(Any, _Deaf(one)) if _shows_tokens(one) else one for one in given)]
    if not isinstance(callbacks, BaseCallbackManager):
        return handlers
    manager = callbacks.copy()
    manager.set_handlers(handlers)
    return manager


def unstreamed(callbacks: Callbacks) -> Callbacks:
    """Without the handlers that feed a user's stream of messages or events."""
    if not isinstance(callbacks, BaseCallbackManager):
        return callbacks
    manager = callbacks.copy()
    manager.set_handlers([one for one in callbacks.inheritable_handlers if not private_api.streams_to_user(one)])
    return manager


def _shows_tokens(handler: BaseCallbackHandler) -> bool:
    # LangChain adds a tracer again if it does not find one among the handlers.
    listens = type(handler).on_llm_new_token not in (
        BaseCallbackHandler.on_llm_new_token,
        AsyncCallbackHandler.on_llm_new_token,
    )
    return (
        listens
        and not isinstance(handler, BaseTracer | AsyncBaseTracer)
        and not type(handler).__module__.startswith("pacer_graph.")
    )


class _Deaf:
    def __init__(self, handler: BaseCallbackHandler) -> None:
        self._handler = handler

    def __getattr__(self, name: str) -> Any:
        return getattr(self._handler, name)

    def on_llm_new_token(self, *args: Any, **kwargs: Any) -> None:
        pass
