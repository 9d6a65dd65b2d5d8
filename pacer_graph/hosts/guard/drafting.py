"""Finding out which model wrote an agent's draft, and what it was really sent, after all other middleware."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any
from uuid import UUID

from langchain.agents.middleware import ModelRequest
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import LLMResult
from langchain_core.runnables import ensure_config
from langchain_core.tracers.context import register_configure_hook

from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.step import Drafter
from pacer_graph.models.langchain.arguments import Bound, all_choices, name_of, tools_of
from pacer_graph.models.team import HIDES_DISAGREEMENT


@dataclass
class SeenCall:
    """One call of a chat model."""

    messages: list[BaseMessage]
    parameters: dict[str, Any]
    model_name: str
    reply_id: str | None = None

    @property
    def tool_options(self) -> dict[str, Any]:
        """The tools, and how to choose among them, as OpenAI's API spells that."""
        return {**tools_of(self.parameters), "parallel_tool_calls": self.parameters.get("parallel_tool_calls")}


class DraftWatch(BaseCallbackHandler):
    """A callback sees what a model is sent, however middleware rebuilt the request. Only a request holds the model."""

    run_inline = True
    ignore_chain = ignore_agent = True

    def __init__(self) -> None:
        self.requests: list[ModelRequest[Any]] = []
        """The guard's own, and those that later middleware made of it."""
        self.is_enforced = False
        """Whether a guard that is not in shadow mode is among those that watch."""
        self._sent: dict[UUID, SeenCall] = {}

    def on_chat_model_start(
        self, serialized: dict[str, Any], messages: list[list[BaseMessage]], *, run_id: UUID, **more: Any
    ) -> None:
        name = (more.get("metadata") or {}).get("ls_model_name") or serialized["id"][-1]
        self._sent[run_id] = SeenCall(list(messages[0]), more.get("invocation_params") or {}, name)

    def on_llm_end(self, response: LLMResult, *, run_id: UUID, **_: Any) -> None:
        if sent := self._sent.get(run_id):
            sent.reply_id = getattr(response.generations[0][0], "message").id or ""  # noqa: B009

    def call_for(self, draft: AIMessage) -> SeenCall | None:
        """Middleware may have asked other models too, and may have rebuilt the reply without its id."""
        answered = [sent for sent in reversed(self._sent.values()) if sent.reply_id is not None]
        own = (sent for sent in answered if sent.reply_id == draft.id)
        return next(own, None) or next((sent for sent in answered if sent.parameters.get("tools")), None)

    def drafter_of(self, sent: SeenCall) -> Drafter:
        given = (Bound(request.model, request.model_settings, ensure_config()) for request in reversed(self.requests))
        choices = [choice for bound in given for choice in all_choices(bound)]
        if any(getattr(choice.model, "_llm_type", None) == "pacer" for choice in choices):
            raise InputError(HIDES_DISAGREEMENT)
        return Drafter(sent.model_name, [one for one in choices if name_of(one.model).endswith(sent.model_name)])


class _WatchedRequest(ModelRequest[Any]):
    """`override` and `dataclasses.replace` both make another of these, so every version is noted."""

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if drafting := _drafting.get():
            drafting.requests.append(self)


_drafting: ContextVar[DraftWatch | None] = ContextVar("pacer_drafting", default=None)
register_configure_hook(_drafting, inheritable=False)


@contextmanager
def watching(request: ModelRequest[Any], *, shadow: bool) -> Iterator[tuple[ModelRequest[Any], DraftWatch]]:
    """Gives the request to pass on, and what is seen of it. Guards of one agent share the watch."""
    drafting = (isinstance(request, _WatchedRequest) and _drafting.get()) or DraftWatch()
    was_enforced = drafting.is_enforced
    if was_enforced and not shadow:
        raise InputError("An agent takes one PacerMiddleware, beside any in shadow mode: name all the tools in it.")
    drafting.is_enforced = was_enforced or not shadow
    token = _drafting.set(drafting)
    try:
        yield _WatchedRequest(**{field.name: getattr(request, field.name) for field in fields(request)}), drafting
    finally:
        drafting.is_enforced = was_enforced
        _drafting.reset(token)
