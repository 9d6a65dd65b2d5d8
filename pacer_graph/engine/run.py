"""One question while it is being answered: its models, its kind of answer, and how to make a request for it."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeVar

from langchain_core.messages import BaseMessage, HumanMessage, SystemMessage
from langchain_core.runnables.config import var_child_runnable_config

from pacer_graph.answers.choosing import choose_kind
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.answers.judge import Judge, Unjudged
from pacer_graph.answers.kind import AnswerKind
from pacer_graph.engine.check import Checker
from pacer_graph.engine.line_up import names_of, recipe_for, repeating_voters, sampling_values, undescribed
from pacer_graph.engine.question import Question
from pacer_graph.events import ProgressEvent
from pacer_graph.method.recipe import Recipe
from pacer_graph.models.base import CallOptions, Generation, Model, NoModel, Purpose, Request, Roles
from pacer_graph.models.errors import QuestionTooLong, ServerError
from pacer_graph.models.fields import hosted_in, is_greedy, refuse_those_that_act, without_hosted
from pacer_graph.prompts.messages import estimated_tokens, usual_tokens
from pacer_graph.prompts.wording import Wording
from pacer_graph.records import Completion, LineUp, Prices, Problem, Server, Trace, Verdict
from pacer_graph.settings import Settings

if TYPE_CHECKING:
    from pacer_graph.engine.reply import Result
    from pacer_graph.engine.reviews import ReviewRound

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, Any]]

LEAST_ROOM = 16
_WAIT_FOR_SERVER = 300.0
# A verdict is a few words. The rest is room for a model whose thinking cannot be turned off.
_JUDGE_TOKENS = 4096
_JUDGE_TOKENS_UNDER_BUDGET = 96


@dataclass(frozen=True)
class Caller:
    """What a run needs from whoever drives it."""

    run_key: str = ""
    emit: Callable[[ProgressEvent], None] = lambda event: None
    loop: asyncio.AbstractEventLoop | None = None
    """Set if the run was called asynchronously."""
    on_server_lost: Literal["raise", "answer"] = "answer"
    """Raising suits a run that can be resumed. Any other would lose its work, so it answers from what it has."""
    saved: Callable[[str, Work], Awaitable[Any]] = lambda name, work: work()
    """Does some work and saves its result. After a resume, it gives that result instead."""
    finishes_reviews: bool = False
    """Whether even the reviews that cannot change the winner are wanted, as when prompts are compared."""

    def options(self, question: Question, settings: Settings) -> CallOptions:
        return CallOptions(
            run_key=self.run_key,
            concurrency=settings.concurrency,
            patience=_WAIT_FOR_SERVER if settings.wait_for_server is None else settings.wait_for_server,
            budgeted=settings.token_budget is not None,
            quiet=question.wants == "whole_reply",
            config=var_child_runnable_config.get() or {},
            notify=lambda message: self.emit({"type": "pacer.notice", "code": "server_away", "message": message}),
            callers_loop=self.loop,
            originals=question.arguments,
        )


@dataclass(frozen=True)
class Participant:
    """A model as one run uses it."""

    name: str
    model: Model
    _options: CallOptions
    has_tools: bool = False
    hosted_tools: Sequence[Any] = ()

    @property
    def options(self) -> CallOptions:
        """With LangChain's config of this moment, so that a tracer sees a request under the node that made it."""
        return replace(self._options, config=var_child_runnable_config.get() or {})

    def with_options(self, **changes: Any) -> Self:
        return replace(self, _options=replace(self._options, **changes))

    @property
    def context_length(self) -> int | None:
        """The least of what the user and the server have said."""
        learned = self.model.learned_context_length(has_tools=self.has_tools)
        known = (self._options.context_length, self._options.server["context_length"], learned)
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


class Room(NamedTuple):
    tokens: int
    """What may be generated: as much as was wanted, or the rest of the context."""
    exact: bool


@dataclass
class Run:
    question: Question
    settings: Settings
    line_up: LineUp
    voters: Sequence[Participant]
    escalation: Participant | None
    reviewer: Participant | None
    kind: AnswerKind
    judge: Judge
    checker: Checker
    own: OwnFunctions
    caller: Caller
    review_round: "ReviewRound | None" = field(default=None, init=False)
    result: "Result | None" = field(default=None, init=False)

    @classmethod
    def of(
        cls,
        question: Question,
        roles: Roles,
        line_up: LineUp,
        settings: Settings,
        own: OwnFunctions,
        caller: Caller,
        verdicts: Iterable[Verdict] = (),
        checked: Mapping[str, str | None] = {},
        kind: AnswerKind | None = None,
    ) -> Self:
        """`verdicts` and `checked` are what the judge and the user's check had said before a resume."""
        voters, escalation, reviewer = _participants(question, roles, line_up, settings, caller)
        is_enforced = all(voter.model.enforces_schemas(voter.options.server) for voter in voters)
        judge = Judge(question.for_judge(), verdicts)
        kind = kind or choose_kind(
            settings,
            question.problem.get("request", {}),
            own,
            judge,
            parse=question.output and question.output.model_validate_json,
            parses_calls=question.output_is_call,
            enforces_schemas=is_enforced and not (escalation or reviewer),
            may_hide_tools=any(model.may_hide_tools for model in roles.voters),
            already_run=question.tools_just_run(),
        )
        checker = Checker(own, question, kind, checked, caller.loop)
        return cls(question, settings, line_up, voters, escalation, reviewer, kind, judge, checker, own, caller)

    def amend(self, settings: Settings, line_up: LineUp, roles: Roles | None = None) -> None:
        """Go on with other settings, or with more known about a model."""
        cast = _participants(self.question, roles or self.roles, line_up, settings, self.caller)
        self.settings, self.line_up, (self.voters, self.escalation, self.reviewer) = settings, line_up, cast
        for derived in ("recipe", "wording", "fields"):
            vars(self).pop(derived, None)

    @property
    def roles(self) -> Roles:
        helpers = (one.model if one else None for one in (self.escalation, self.reviewer))
        return Roles([voter.model for voter in self.voters], *helpers)

    @property
    def problem(self) -> Problem:
        return self.question.problem

    @property
    def prices(self) -> dict[str, Prices | None]:
        return {one.name: one.model.prices for one in filter(None, [*self.voters, self.escalation, self.reviewer])}

    @cached_property
    def recipe(self) -> Recipe:
        return recipe_for(self.roles, self.line_up, self.settings)

    @cached_property
    def wording(self) -> Wording:
        return Wording.of(self.settings, self.kind, own_extract=self.own.extract is not None)

    @cached_property
    def attempt_messages(self) -> list[BaseMessage]:
        return self.question.for_attempts(self.wording)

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
        return self.kind.is_whole_reply or self.question.wants == "whole_reply"

    @property
    def budget(self) -> int | None:
        """What attempts and reviews may generate. A tenth of `token_budget` is kept back if prose has to be grouped."""
        budget = self.settings.token_budget
        return budget and budget - (budget // 10 if self.settings.answer_format in ("free", "auto") else 0)

    def emit(self, event: ProgressEvent) -> None:
        self.caller.emit(event)

    async def count(self, pure: Callable[..., T], *arguments: Any) -> T:
        """Call a function that compares answers, such as `tally`. The model is asked about any prose that it needs."""
        while True:
            try:
                return await asyncio.to_thread(pure, *arguments)
            except Unjudged as unjudged:
                await unjudged.place(self._ask_judge if self.judges else None)

    @property
    def judges(self) -> list[Participant]:
        """The first says which prose agrees, and the next if that fails."""
        return [voter for voter in self.voters if not isinstance(voter.model, NoModel)]

    async def _ask_judge(self, prompt: str) -> Completion:
        completion, judges = Completion("failed", "token_budget was spent"), self.judges
        for judge in judges:
            limit = min(_JUDGE_TOKENS, (judge.context_length or 10**9) // 4)
            if self.settings.token_budget and self.budget:
                spent = sum(verdict["tokens"] for verdict in self.judge.verdicts.values())
                limit = min(_JUDGE_TOKENS_UNDER_BUDGET, self.settings.token_budget - self.budget - spent)
            if limit < 1:
                break
            request = self.request("grouping", [HumanMessage(prompt)], limit, seed=self.recipe.spare_seed)
            if judge is judges[-1]:
                completion = await self.completion_of(judge, judge.start(request))
            else:
                completion = await judge.start(replace(request, may_wait=lambda: False)).completion()
            completion = replace(completion, model=judge.name)
            if completion.status != "failed":
                break
        return completion

    async def completion_of(self, asked: Participant, generation: Generation) -> Completion:
        """A failure is returned, unless the model is gone and the run can be resumed when it is back."""
        completion = await generation.completion()
        is_lost = completion.model_is_gone and self.depends_on(asked)
        if isinstance(completion.error, ServerError) and is_lost and self.caller.on_server_lost == "raise":
            raise asked.model.explain(completion.error)
        return completion

    async def find_repeating_voters(self, traces: Sequence[Trace]) -> None:
        """Note those that always give the same reply. A server whose replies were all alike may be asked to show it."""
        for voter in self.voters:
            own = (trace for trace in traces if self.recipe.maker_of(trace) == voter.name)
            digests = [trace["digest"] for trace in own if trace["status"] == "finished"]
            if len(set(digests)) == 1 < len(digests):
                await voter.model.test_if_greedy(self.fields, voter.options)
                if voter.model.is_known_greedy(self.fields):
                    self.learn(voter.name, {**voter.options.server, "is_greedy": True})
        self.amend(
            self.settings, {**self.line_up, "repeating": repeating_voters(self.roles, self.line_up, self.settings)}
        )

    def learn(self, name: str, server: Server) -> None:
        self.amend(self.settings, {**self.line_up, "servers": {**self.line_up["servers"], name: server}})

    def may_share_requests(self, voter: Participant) -> bool:
        """Choices that are all the same would pass for agreement, where separate replies show that they are copies."""
        return not is_greedy({**voter.model.fields, **self.fields})

    def depends_on(self, asked: Participant) -> bool:
        """Whether no other model can do its part of the reviews and groupings, so that it is worth waiting for."""
        return asked == self.reviewer or (len(self.voters) == 1 and self.escalation is None)

    def voter_of(self, attempt: int) -> Participant:
        return self.voters[attempt % len(self.voters)]

    def reviewer_of(self, attempt: int) -> Participant:
        return self.reviewer or self.voter_of(attempt)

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

    async def room_after(self, asked: Participant, messages: Sequence[BaseMessage], wanted: int) -> Room:
        context, tools = asked.context_length, self.fields.get("tools")
        sized = [*messages, SystemMessage(str(tools))] if tools else messages
        # No token is shorter than a byte, so most prompts fit without asking.
        if context is None or estimated_tokens(sized, bytes_per_token=1) + wanted <= context:
            return Room(wanted, exact=True)
        counted = await asked.model.count_prompt(messages, tools, asked.options)
        return Room(min(wanted, context - (counted or estimated_tokens(sized, bytes_per_token=3))), counted is not None)

    async def fitted_attempt_limit(self, asked: Participant) -> int:
        wanted = self.attempt_limit(asked)
        room = await self.room_after(asked, self.attempt_messages, wanted)
        context = asked.context_length or 0
        if not room.exact and (limit := max(room.tokens, context // 8)) > 0:
            return min(wanted, limit)  # on a guess, let the server be the judge
        if room.tokens < min(wanted, LEAST_ROOM):
            raise QuestionTooLong(
                f"The question takes {context - room.tokens:,} tokens and the server's context holds {context:,}: "
                "shorten it, or serve the model with a longer context."
            )
        return room.tokens


def _participants(
    question: Question, roles: Roles, line_up: LineUp, settings: Settings, caller: Caller
) -> tuple[list[Participant], Participant | None, Participant | None]:
    """The conversation is the first voter's, and a question's headers and hosted tools are for its server alone."""
    names, first, options = names_of(roles, line_up), roles.voters[0], caller.options(question, settings)
    has_tools = bool(question.problem.get("request", {}).get("tools"))

    def participant(model: Model, name: str, context_length: int | None = None) -> Participant:
        server = line_up["servers"].get(name) or undescribed(model)
        own = replace(options, server=server, context_length=context_length, is_guest=model is not first)
        hosted = hosted_in(model.fields)
        if model.server == first.server:
            hosted = hosted_in(question.request) or hosted or hosted_in(first.fields)
        else:
            shared = without_hosted(own.originals).items()
            own = replace(
                own, originals={key: one for key, one in shared if key not in ("extra_headers", "extra_query")}
            )
        refuse_those_that_act(hosted)
        return Participant(name, model, own, has_tools, hosted)

    voters = [participant(*pair, settings.context_length) for pair in zip(roles.voters, line_up["voters"], strict=True)]
    escalation, reviewer = (participant(one, names[one]) if one else None for one in (roles.escalation, roles.reviewer))
    return voters, escalation, reviewer
