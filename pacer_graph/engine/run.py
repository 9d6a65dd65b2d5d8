"""Everything that a step needs to work on one question."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from langchain_core.messages import BaseMessage

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.check import Checker
from pacer_graph.engine.conversation import Conversation
from pacer_graph.engine.line_up import repeats_itself, sampling_values
from pacer_graph.events import ProgressEvent
from pacer_graph.method.recipe import Recipe
from pacer_graph.models.base import CallOptions, Generation, Model, Purpose, Request
from pacer_graph.models.fields import is_greedy
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.prompts.size import usual_tokens
from pacer_graph.prompts.wording import Wording
from pacer_graph.records import Completion, LineUp, Problem, Trace
from pacer_graph.settings import Settings


class Participant(NamedTuple):
    """A model as one run uses it."""

    name: str
    model: Model
    options: CallOptions
    has_tools: bool = False
    hosted_tools: Sequence[Any] = ()
    """They are kept out of the problem, which is stored, and which every model of the run gets."""

    @property
    def context_length(self) -> int | None:
        """The least of what the user and the server have said."""
        learned = self.model.learned_context_length(has_tools=self.has_tools)
        known = (self.options.context_length, self.options.server["context_length"], learned)
        return min(filter(None, known), default=None)

    def start(self, request: Request) -> Generation:
        return self.model.start(self.own(request), self.options)

    def own(self, request: Request) -> Request:
        """The request as this model is to get it."""
        return replace(request, fields=self.with_hosted(request.fields))

    def with_hosted(self, fields: Mapping[str, Any]) -> Mapping[str, Any]:
        if tools := [*fields.get("tools", ()), *self.hosted_tools]:
            return {**fields, "tools": tools}
        return {name: value for name, value in fields.items() if name not in ("tool_choice", "parallel_tool_calls")}


@dataclass(frozen=True)
class Run:
    """`engine/start.py` puts one together."""

    voters: Sequence[Participant]
    escalation: Participant | None
    reviewer: Participant | None
    line_up: LineUp
    settings: Settings
    conversation: Conversation
    kind: AnswerKind
    judge: Judge
    own: OwnFunctions
    checker: Checker
    emit: Callable[[ProgressEvent], None] = lambda event: None
    resumable: bool = False
    """If so, losing the server raises. If not, raising would lose the work, so the run answers with it."""
    stands_in: bool = False
    """Whether the reply must look like one model call's: whole, and with no word of a review."""
    both_measures: bool = False

    @property
    def problem(self) -> Problem:
        return self.conversation.problem

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe.of(self.settings, self.line_up)

    @cached_property
    def wording(self) -> Wording:
        return Wording.of(self.settings, self.kind, own_extract=self.own.extract is not None)

    @cached_property
    def attempt_messages(self) -> list[BaseMessage]:
        return self.conversation.for_attempts(self.wording)

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The sampling values, tools and the like that every request has beside the model's own."""
        return {**sampling_values(self.settings), **self.problem.get("request", {}), **self.kind.request}

    @cached_property
    def prompt_size(self) -> int:
        """An estimate of an attempt's prompt, in tokens."""
        return usual_tokens(self.attempt_messages, self.fields.get("tools", ""))

    @property
    def asks_as_written(self) -> bool:
        """Whether the attempts get the user's conversation, with no word of ours."""
        return self.wording.adds_nothing and bool(self.problem.get("native"))

    @property
    def keeps_replies(self) -> bool:
        return self.kind.is_whole_reply or self.stands_in

    @property
    def budget(self) -> int | None:
        """What attempts and reviews may generate. A tenth of `token_budget` is kept back if prose has to be grouped."""
        budget = self.settings.token_budget
        return budget and budget - (budget // 10 if self.settings.answer_format in ("free", "auto") else 0)

    @property
    def is_greedy(self) -> bool:
        return repeats_itself(((voter.model, voter.options.server) for voter in self.voters), self.settings)

    def may_share_requests(self, voter: Participant) -> bool:
        """Choices that are all the same would pass for agreement, where separate replies show that they are copies."""
        return not is_greedy({**voter.model.fields, **self.fields})

    def without_repeats(self, traces: Sequence[Trace]) -> list[Trace]:
        """A model that gives the same reply every time has one say, however often and in whatever role it is asked."""
        servers = {one.name: (one.model, one.options.server) for one in filter(None, [self.escalation, *self.voters])}
        kept: list[Trace] = []
        first_makers: dict[tuple[str, str | None], str] = {}
        for trace in traces:
            maker = self.maker_of(trace)
            said = servers[maker][1]["model"] if maker in servers else maker, trace["answer"]
            earlier = servers.get(first_makers.get(said, "")) if trace["answer"] is not None else None
            if not (earlier and repeats_itself([earlier], self.settings)):
                kept.append(trace)
            first_makers.setdefault(said, maker)
        return kept

    def depends_on(self, asked: Participant) -> bool:
        """Whether no other model can do its part of the reviews and groupings, so that it is worth waiting for."""
        return asked is self.reviewer or (len(self.voters) == 1 and self.escalation is None)

    def voter_of(self, attempt: int) -> Participant:
        return self.voters[attempt % len(self.voters)]

    def reviewer_of(self, attempt: int) -> Participant:
        return self.reviewer or self.voter_of(attempt)

    def who_said(self, said: Completion, asked: Participant) -> Participant:
        """The voter that was asked, unless it fell back to the model of another."""
        name = said.message.get("response_metadata", {}).get(ASKED_MODEL)
        return next((voter for voter in (asked, *self.voters) if name and voter.model.name == name), asked)

    def maker_of(self, trace: Trace) -> str:
        return trace.get("model") or self.voter_of(trace["attempt"]).name

    def attempt_limit(self, voter: Participant) -> int:
        return self.settings.max_tokens or voter.model.limit

    def request(
        self, purpose: Purpose, messages: Sequence[BaseMessage], limit: int, window: int | None = None, **more: Any
    ) -> Request:
        """`window` decides how many tokens are handled at once. It is None while "auto" has not chosen one."""
        # The server's batch and ours together stay within a sixteenth of the window.
        batch = None if window is None else max(1, min(window // 32, 128))
        if self.budget is not None:
            batch = min(batch or 4, 4)  # a budget is checked at each batch, so it wants small ones
        fields = self.fields
        if self.settings.max_tokens and purpose in ("attempt", "escalation", "clean reply"):
            fields = {**fields, "max_tokens": limit}  # tells a model that this is the user's limit, and not our default
        return Request(purpose, messages, limit, fields=fields, batch=batch, **more)
