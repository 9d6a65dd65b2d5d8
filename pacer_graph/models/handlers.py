"""Standing between a user's callback handlers and the many requests of a run."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from typing import Any, cast

from langchain_core.callbacks import AsyncCallbackHandler, BaseCallbackHandler, BaseCallbackManager, Callbacks
from langchain_core.messages.ai import UsageMetadata
from langchain_core.outputs import LLMResult
from langchain_core.tracers.base import AsyncBaseTracer, BaseTracer

from pacer_graph import background

_NEVER_BLOCK = ("langchain_core.", "langgraph.", "pacer_graph.")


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
    manager.set_handlers([one for one in callbacks.inheritable_handlers if not streams_to_user(one)])
    return manager


def streams_to_user(handler: object) -> bool:
    return hasattr(handler, "tap_output_iter")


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
