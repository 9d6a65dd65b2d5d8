"""Everything that a step needs to work on one question."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from langchain_core.runnables import RunnableConfig

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.session import Session
from pacer_graph.events import ProgressEvent
from pacer_graph.method.recipe import Recipe
from pacer_graph.models.openai.bodies import chat_body, token_batch
from pacer_graph.models.openai.call import Call, Terms
from pacer_graph.models.openai.gate import Lane
from pacer_graph.models.openai.transcript import Transcript
from pacer_graph.prompts.wording import Wording
from pacer_graph.records import ChatMessage, Problem, Server
from pacer_graph.settings import Settings


@dataclass(frozen=True)
class Run:
    """`engine/start.py` puts one together."""

    session: Session
    lane: Lane
    server: Server
    settings: Settings
    problem: Problem
    kind: AnswerKind
    judge: Judge
    own: OwnFunctions
    config: RunnableConfig = field(default_factory=RunnableConfig)
    emit: Callable[[ProgressEvent], None] = lambda event: None
    resumable: bool = False
    """If so, losing the server raises. If not, raising would lose the work, so the run answers with it."""
    both_measures: bool = False

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe.of(self.settings)

    @cached_property
    def wording(self) -> Wording:
        return Wording.of(self.settings, self.kind, own_extract=self.own.extract is not None)

    @cached_property
    def _terms(self) -> Terms:
        quiet = self.problem.get("for_chat_model", False)
        return replace(terms_of(self.settings, self.emit), kind=self.server["kind"], quiet=quiet)

    @property
    def request(self) -> dict[str, Any]:
        """The fields, such as tools, that attempts and reviews have beside the model's own."""
        return {**self.problem.get("request", {}), **self.kind.request}

    @property
    def keeps_replies(self) -> bool:
        return self.kind.is_whole_reply or self.problem.get("for_chat_model", False)

    @property
    def budget(self) -> int | None:
        """What attempts and reviews may generate. A tenth of `token_budget` is kept back if prose has to be grouped."""
        budget = self.settings.token_budget
        return budget and budget - (budget // 10 if self.settings.answer_format in ("free", "auto") else 0)

    @property
    def context_length(self) -> int | None:
        """The least of what the user and the server have said."""
        known = (self.settings.context_length, self.server["context_length"], self.session.link.lessons.context_length)
        return min(filter(None, known), default=None)

    def call(
        self,
        messages: list[ChatMessage],
        *,
        limit: int,
        seed: int | None,
        logprobs: bool,
        window: int | None,
        fields: Mapping[str, Any] | None = None,
    ) -> Call:
        """`window` decides how many tokens are handled at once. It is None while "auto" has not chosen one."""
        endpoint, settings, terms = self.session.endpoint, self.settings, self._terms
        batch = None if window is None else token_batch(window)
        if terms.budgeted:
            batch = min(batch or 4, 4)  # a budget is checked at each batch, so it wants small ones
        per_event = batch or (8 if logprobs else 32)
        body = chat_body(
            endpoint,
            self.server,
            settings,
            messages,
            limit=limit,
            seed=seed,
            logprobs=logprobs,
            per_event=per_event,
            fields={**self.request, **(fields or {})},
        )
        if logprobs and self.both_measures:
            body["top_logprobs"] = settings.top_logprobs
        if terms.budgeted and "stream_interval" in body:
            body["stream_interval"] = batch
        return Call(
            self.session.link,
            self.lane,
            body,
            batch,
            terms,
            partial(Transcript, settings.confidence_measure, both=self.both_measures),
        )


def terms_of(settings: Settings, emit: Callable[[ProgressEvent], None]) -> Terms:
    return Terms(
        patience=settings.wait_for_server,
        needs_logprobs=Recipe.of(settings).needs_logprobs,
        budgeted=settings.token_budget is not None,
        notify=lambda message: emit({"type": "pacer.notice", "code": "server_away", "message": message}),
    )
