"""The last point before a tool runs. Every decision is carried out here, whoever made it."""

import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import BaseMessage, ToolCall, ToolMessage
from langchain_core.runnables import ensure_config
from langchain_core.tracers.context import register_configure_hook
from langgraph.prebuilt.tool_node import ToolCallRequest
from langgraph.types import Command

from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.step import OBJECTIONS, Clearance, Ruling, objections_in, rejection, step_id

M = TypeVar("M", bound=BaseMessage)

_NODE = "langgraph_checkpoint_ns"

_log = logging.getLogger("pacer_graph")


class Boundary:
    """For the step of the last reply in `messages`. A clearance of any other step clears nothing."""

    def __init__(
        self, guards: Callable[[str], bool], messages: Sequence[BaseMessage], clearance: Clearance | None
    ) -> None:
        self._guards = guards
        self._rulings, self._objections = dict[str, Ruling](), objections_in(messages)
        if clearance and clearance["step"] == step_id(messages):
            self._rulings, self._objections = clearance["rulings"], [*self._objections, *clearance["objections"]]

    def run(self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
        if refusal := self.refusal_of(request.tool_call):
            return refusal
        with self._watching(request.tool_call):
            return self._with_notes(execute(request), request.tool_call)

    async def arun(self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Awaitable[Any]]) -> Any:
        if refusal := self.refusal_of(request.tool_call):
            return refusal
        with self._watching(request.tool_call):
            return self._with_notes(await execute(request), request.tool_call)

    def refusal_of(self, call: ToolCall) -> ToolMessage | None:
        """What the model reads in place of a result, if the call may not run."""
        ruled = self._ruling_on(call)
        if (ruled["outcome"] in ("approved", "edited")) if ruled else not self._guards(call["name"]):
            return None
        if ruled is None or ruled["outcome"] == "unsure":
            _log.warning("%s did not run: other middleware took the call past the guard's vote or pause.", call["name"])
            ruled = rejection(call, "Neither a vote nor a person had cleared the call.")
        refusal = ToolMessage(ruled["note"], tool_call_id=call["id"], name=call["name"], status="error")
        return self.with_objections(refusal)

    def _ruling_on(self, call: ToolCall) -> Ruling | None:
        ruled = self._rulings.get(call["id"] or "")
        return ruled if ruled and ruled["name"] == call["name"] else None

    def _with_notes(self, result: Any, call: ToolCall) -> Any:
        """The tool's result, which first says what ran if that was not the model's own call."""
        if isinstance(result, list):
            return [self._with_notes(part, call) for part in result]
        if isinstance(result, Command) and isinstance(update := result.update, dict) and "messages" in update:
            return replace(result, update={**update, "messages": self._with_notes(update["messages"], call)})
        if not (isinstance(result, ToolMessage) and result.tool_call_id == call["id"]):
            return result
        if (ruled := self._ruling_on(call)) and ruled["outcome"] == "edited":
            note, content = ruled["note"], result.content
            told = f"{note}\n{content}" if isinstance(content, str) else [{"type": "text", "text": note}, *content]
            result = result.model_copy(update={"content": told})
        return self.with_objections(result)

    def with_objections(self, result: M) -> M:
        about = {**result.response_metadata, OBJECTIONS: self._objections}
        return result.model_copy(update={"response_metadata": about}) if self._objections else result

    @contextmanager
    def _watching(self, call: ToolCall) -> Iterator[None]:
        token = _tool_watch.set(_ToolWatch(self._guards, call["name"] if self._ruling_on(call) else None))
        try:
            yield
        finally:
            _tool_watch.reset(token)


class _ToolWatch(BaseCallbackHandler):
    """Sees every tool that starts inside one tool call, however deep. An agent's middleware does not reach those."""

    raise_error = run_inline = True
    ignore_llm = ignore_chat_model = ignore_chain = True

    def __init__(self, guards: Callable[[str], bool], cleared: str | None) -> None:
        self.guards, self.cleared = guards, cleared
        self.has_started = False
        """Whether the cleared tool has. What it then calls itself is part of what was cleared."""
        self.node = ensure_config().get("metadata", {}).get(_NODE)

    def on_tool_start(self, serialized: dict[str, Any], *_: Any, metadata: Any = None, **__: Any) -> None:
        name, nearest = serialized["name"], _tool_watch.get()
        if nearest and name == nearest.cleared:
            nearest.has_started = True
        if not self.guards(name):
            return
        if nearest is None or nearest.node != (metadata or {}).get(_NODE) or not nearest.guards(name):
            raise InputError(
                f"A subagent called {name} with no vote, so it did not run. Give the subagent a PacerMiddleware too, "
                "or take that tool from it. In deepagents, that includes the subagent general-purpose."
            )
        if not nearest.has_started:
            raise InputError(
                f"{name} was reached through the call of another tool, so nobody had cleared it and it did not run. "
                "Guard that tool too, and let no middleware put one tool in the place of another."
            )


_tool_watch: ContextVar[_ToolWatch | None] = ContextVar("pacer_tool_watch", default=None)
register_configure_hook(_tool_watch, inheritable=True)
