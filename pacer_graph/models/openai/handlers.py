"""Keeps a user's callback handlers off the shared loop, where one that blocks would stall every question."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any, cast

from langchain_core.callbacks import AsyncCallbackHandler, BaseCallbackHandler

from pacer_graph.runtime import background
from pacer_graph.runtime.workers import off_loop

_NEVER_BLOCK = ("langchain_core.", "langgraph.", "pacer_graph.")


def may_block(handler: BaseCallbackHandler) -> bool:
    return not type(handler).__module__.startswith(_NEVER_BLOCK)


def kept_off_loop(handler: BaseCallbackHandler) -> BaseCallbackHandler:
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
                return method(*args, **kwargs) if is_default else await off_loop(method, *args, **kwargs)
            work = method(*args, **kwargs)
            return await (work if is_default else background.run(work, f"handler-{type(self._handler).__qualname__}"))

        return call
