"""Stopping a subagent from running a named tool with no vote. An agent's middleware does not reach its subagents."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.runnables import ensure_config
from langchain_core.tracers.context import register_configure_hook

from pacer_graph.errors import InputError

_NODE = "langgraph_checkpoint_ns"


class _ToolWatch(BaseCallbackHandler):
    """Sees every tool that starts inside one tool call of an agent, however deep."""

    raise_error = run_inline = True
    ignore_llm = ignore_chat_model = ignore_chain = True

    def __init__(self, guards: Callable[[str], bool]) -> None:
        self.guards = guards
        self.node = ensure_config().get("metadata", {}).get(_NODE)

    def on_tool_start(self, serialized: dict[str, Any], *_: Any, metadata: Any = None, **__: Any) -> None:
        name, nearest = serialized["name"], _nearest.get()
        is_voted_on = nearest and nearest.guards(name) and nearest.node == (metadata or {}).get(_NODE)
        if self.guards(name) and not is_voted_on:
            raise InputError(
                f"A subagent called {name} with no vote, so it did not run. Give the subagent a PacerMiddleware too, "
                "or take that tool from it. In deepagents, that includes the subagent general-purpose."
            )


_nearest: ContextVar[_ToolWatch | None] = ContextVar("pacer_tool_watch", default=None)
register_configure_hook(_nearest, inheritable=True)


@contextmanager
def watching_subagents(guards: Callable[[str], bool]) -> Iterator[None]:
    token = _nearest.set(_ToolWatch(guards))
    try:
        yield
    finally:
        _nearest.reset(token)
