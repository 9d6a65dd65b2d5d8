"""The guard that the middleware and the tool node share: its tools, its models, and how it starts a vote."""

import asyncio
import contextvars
import difflib
import uuid
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

from langchain_core.language_models import LanguageModelLike
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool
from langgraph.types import StreamWriter

from pacer_graph import background
from pacer_graph.answers.kinds.custom import Check, Effect, OwnFunctions
from pacer_graph.answers.kinds.guarded import GuardedCalls
from pacer_graph.background import together
from pacer_graph.engine.line_up import described, line_up_for_a_poll, undescribed
from pacer_graph.engine.question import Question
from pacer_graph.engine.run import Caller, Run
from pacer_graph.errors import InputError
from pacer_graph.events import ProgressEvent
from pacer_graph.hosts.guard.step import Clearance, Drafter, Step
from pacer_graph.hosts.guard.vote import BallotBox, clearance_after, metadata_of, same_name, shown_answer
from pacer_graph.hosts.model_call import settings_of_a_host
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.callbacks import unstreamed, without_tokens
from pacer_graph.models.fields import SHAPING_FIELDS
from pacer_graph.models.langchain.arguments import Bound, server_of
from pacer_graph.models.team import Team, model_of, priced, team_of
from pacer_graph.records import Server
from pacer_graph.settings import Settings, merged

Tools = Sequence[str | BaseTool | Callable[..., Any]]

_DEADLINE = 120.0
# Voters get the agent's own prompt and nothing more, whatever task the settings were written for.
_AS_THE_AGENT_ASKED = {"answer_format": "auto", "solve_prompt": "auto", "labels": None, "answer_schema": None}
_MOST_DRAFTERS = 16


class Voted(NamedTuple):
    clearance: Clearance
    metadata: dict[str, Any]
    """For the draft's `response_metadata`."""


class Guard:
    def __init__(
        self,
        tools: Tools | None,
        voters: Sequence[LanguageModelLike],
        settings: Settings | None,
        escalate_to: LanguageModelLike | None,
        check: Check | None,
        effect: Effect | None,
        min_confidence: float | None,
    ) -> None:
        self.named = None if tools is None else _by_name(tools)
        """The guarded tools as they were given, by their names. None means all."""
        settings = settings_of_a_host(settings, {} if min_confidence is None else {"min_confidence": min_confidence})
        self._settings = merged(settings, {**_AS_THE_AGENT_ASKED, "deadline": settings.deadline or _DEADLINE})
        self._own = OwnFunctions(check=check, effect=effect)
        self.electorate = Electorate(team_of(self._settings, voters or None, escalate_to), self._settings)

    def guards(self, name: str) -> bool:
        return self.named is None or name in self.named

    def vote(self, step: Step, writer: StreamWriter) -> Voted:
        return background.wait(self._vote(step, ensure_config(), in_this_context(writer), None))

    async def avote(self, step: Step, writer: StreamWriter) -> Voted:
        loop = asyncio.get_running_loop()
        return await background.run(self._vote(step, ensure_config(), in_this_context(writer), loop))

    async def _vote(
        self, step: Step, agents: RunnableConfig, write: StreamWriter, loop: asyncio.AbstractEventLoop | None
    ) -> Voted:
        def emit(event: ProgressEvent) -> None:
            if event["type"] == "pacer.trace_ended" and event["status"] == "finished":
                answer = event["answer"] and shown_answer(event["answer"], box.kind)
                event = {**event, "answer": answer, "reason": None}  # no prose of a voter's is streamed
            write(event)

        # In this task alone, so that no voter inherits the agent's streams.
        var_child_runnable_config.set({"callbacks": without_tokens(unstreamed(agents.get("callbacks")))})
        caller, arguments = Caller(uuid.uuid4().hex, emit, loop), {"configurable": agents.get("configurable", {})}
        question = Question.of(None, step.conversation, native=True, request=step.tool_fields, arguments=arguments)
        options = caller.options(question, self._settings)
        roles = await self.electorate.roles_beside(step.drafter, options)
        line_up, settings = await line_up_for_a_poll(roles, self._settings, options)
        if len(roles.voters) == 1 and isinstance(roles.voters[0], NoModel):
            settings = merged(settings, {"attempts": 1})
        kind = GuardedCalls(
            step.tool_fields, step.guarded, settings.free_text, self._own.effect, question.tools_just_run()
        )
        box = BallotBox(Run.of(question, roles, line_up, settings, self._own, caller, kind=kind), kind, step)
        poll = await box.collect()
        metadata = await metadata_of(box, poll)
        metadata["pacer"]["outcome"], clearance = await clearance_after(
            step, box, poll, metadata["pacer"]["candidates"]
        )
        return Voted(clearance, metadata)


def refuse_unknown(names: Collection[str], known: Collection[str]) -> None:
    """A misspelt name would guard nothing."""
    for name in sorted(set(names) - set(known)):
        close = "".join(f" Did you mean {one}?" for one in similar_names(name, known))
        raise InputError(
            f"The guard names {name}, but there is no such tool.{close} "
            "If the tool is added only later, or belongs to a subagent, give the tool itself in place of its name."
        )


def similar_names(name: str, known: Collection[str]) -> list[str]:
    spellings = {one.lower(): one for one in known}
    return [spellings[one] for one in difflib.get_close_matches(name.lower(), spellings, 1, 0.8)]


def _by_name(tools: Tools) -> dict[str, Any]:
    given = tools if isinstance(tools, list | tuple | set | frozenset) else [tools]
    named = {
        tool if isinstance(tool, str) else getattr(tool, "name", getattr(tool, "__name__", None)): tool
        for tool in given
    }
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError("The guarded tools must be a list of tools or of their names, or None for all of them.")
    return {str(name): tool for name, tool in named.items()}


def in_this_context(writer: StreamWriter) -> StreamWriter:
    """A graph's writer finds its place among the subgraphs in the context."""
    context = contextvars.copy_context()
    return lambda event: context.copy().run(partial(writer, event))


class Identity(NamedTuple):
    server: str | None
    name: str | None
    """Either is None if it could be any."""

    def may_be(self, other: "Identity") -> bool:
        is_one_server = self.server is None or other.server is None or self.server == other.server
        return is_one_server and (self.name is None or other.name is None or same_name(self.name, other.name))


class _UnaskedDrafter(NoModel):
    """Stands for the drafter where it is not asked again."""

    def __init__(self, name: str, twin: Model | None) -> None:
        self.name = name
        if twin:
            self.label, self.prices = twin.label, twin.prices

    async def describe(self, options: CallOptions) -> Server:
        return undescribed(self)


class Electorate:
    """The models of one guard."""

    def __init__(self, team: Team, settings: Settings) -> None:
        self._team, self._concurrency = team, settings.concurrency
        self.voters: Sequence[Model] = team.roles(settings).voters if team.given.voters or settings.voters else ()
        self._escalation = team.escalation(settings)
        self._drafters: dict[tuple[int, str], tuple[object, Model]] = {}

    async def roles_beside(self, drafter: Drafter, options: CallOptions) -> Roles:
        """The drafter is the first voter. If it is the only one it races itself, as far as it can be asked again."""
        drafters = [Identity(server_of(one.model), drafter.name) for one in drafter.choices] or [
            Identity(None, drafter.name)
        ]
        known = [*drafters]
        others, twin = list[Model](), None
        for voter, identity in zip(
            self.voters, await together(_identity(v, options) for v in self.voters), strict=True
        ):
            if any(map(identity.may_be, drafters)):
                twin = twin or voter
            elif not any(map(identity.may_be, known)):
                others.append(voter)
                known.append(identity)
        strong = self._escalation
        if strong and any(map((await _identity(strong, options, known)).may_be, known)):
            strong = None
        if others or not (twin or drafter.choices):
            return Roles([priced(_UnaskedDrafter(drafter.name, twin), self._team.listed), *others], strong)
        # A listed twin has the sampling values with which it was evaluated.
        return Roles([twin or await asyncio.to_thread(self._model_of, drafter.choices[0])], strong)

    def _model_of(self, choice: Bound) -> Model:
        """Kept, with what it has learned of its server. Other middleware may change the model from step to step."""
        arguments = {name: value for name, value in choice.arguments.items() if name not in (*SHAPING_FIELDS, "strict")}
        if (known := self._drafters.get(key := (id(choice.model), repr(arguments)))) is None:
            if len(self._drafters) >= _MOST_DRAFTERS:
                self._drafters = {}
            model = priced(
                model_of(choice.model.bind(**arguments) if arguments else choice.model, self._concurrency),
                self._team.listed,
            )
            known = self._drafters[key] = choice.model, model  # holding the model keeps its id from reuse
        return known[1]


async def _identity(model: Model, options: CallOptions, beside: Sequence[Identity] | None = None) -> Identity:
    """With `beside`, a server that none of those share is not asked about itself."""
    if beside is not None and model.name and all(other.server != model.server for other in beside):
        return Identity(model.server, model.name)
    name = (await described(model, options, is_needed=False))["model"]
    return Identity(model.server, None if model.ignores_name else name or None)
