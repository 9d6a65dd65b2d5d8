"""The guard that the middleware and the tool node share: its tools, its models, and how it starts a vote."""

import asyncio
import contextvars
import difflib
import inspect
import uuid
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

from langchain_core.language_models import LanguageModelLike
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool
from langgraph.types import StreamWriter

from pacer_graph import background
from pacer_graph.answers.custom import Check, Effect, OwnFunctions
from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.engine.line_up import line_up_for_a_poll
from pacer_graph.engine.question import Question
from pacer_graph.engine.run import Caller, Run
from pacer_graph.errors import InputError
from pacer_graph.events import ProgressEvent
from pacer_graph.hosts.guard.decisions import OnDecision, announce, log, logging_faults, on_agents_loop, thread_id_in
from pacer_graph.hosts.guard.electorate import Electorate
from pacer_graph.hosts.guard.pause import Answered
from pacer_graph.hosts.guard.shadow import DROPPED, backlog
from pacer_graph.hosts.guard.step import Clearance, Step
from pacer_graph.hosts.guard.vote import BallotBox, VoteResult, hold_vote, shown_answer
from pacer_graph.hosts.model_call import settings_of_a_host
from pacer_graph.models.base import Model, NoModel
from pacer_graph.models.callbacks import unstreamed, without_tokens
from pacer_graph.models.team import team_of
from pacer_graph.records import in_metadata
from pacer_graph.settings import Settings, merged
from pacer_graph.stored.kept_votes import PersonsAnswer, keep_answer

Tools = Sequence[str | BaseTool | Callable[..., Any]]

_DEADLINE = 120.0
# Voters get the agent's own prompt and nothing more, whatever task the settings were written for.
_AS_THE_AGENT_ASKED = {"answer_format": "auto", "solve_prompt": "auto", "labels": None, "answer_schema": None}


class Voted(NamedTuple):
    clearance: Clearance
    metadata: dict[str, Any]
    """For the draft's `response_metadata`."""


class _Agent(NamedTuple):
    """What a vote needs of the agent's run."""

    config: RunnableConfig
    loop: asyncio.AbstractEventLoop | None = None
    """Set if the agent runs asynchronously."""
    write: StreamWriter = lambda event: None


class Guard:
    """The arguments are those of `PacerMiddleware`. A model may also be a `Model`, such as one of a `Team`."""

    def __init__(
        self,
        tools: Tools | None,
        *,
        voters: Sequence[LanguageModelLike | Model] = (),
        settings: Settings | None = None,
        escalate_to: LanguageModelLike | Model | None = None,
        check: Check | None = None,
        effect: Effect | None = None,
        min_confidence: float | None = None,
        shadow: bool = False,
        on_decision: OnDecision | None = None,
    ) -> None:
        if not isinstance(shadow, bool):  # the text "false" would turn the guard off
            raise InputError(f"shadow must be True or False, not {shadow!r:.80}.")
        if on_decision is not None and not callable(on_decision):
            raise InputError(f"on_decision must be a function, not {on_decision!r:.80}.")
        self.shadow, self._on_decision = shadow, on_decision
        self.named = None if tools is None else _by_name(tools)
        """The guarded tools as they were given, by their names. None means all."""
        settings = settings_of_a_host(settings, {} if min_confidence is None else {"min_confidence": min_confidence})
        self._settings = merged(settings, {**_AS_THE_AGENT_ASKED, "deadline": settings.deadline or _DEADLINE})
        self._own = OwnFunctions(check=check, effect=effect)
        self.electorate = Electorate(team_of(self._settings, voters or None, escalate_to), self._settings)

    def guards(self, name: str) -> bool:
        return self.named is None or name in self.named

    async def observe(self, step: Step, loop: asyncio.AbstractEventLoop | None = None) -> VoteResult:
        """Vote on a step whose calls run whatever the outcome, as in shadow mode or in a log. Await it on any loop.

        The rules about earlier objections are skipped. Nothing is logged, kept or passed to `on_decision`. A voter
        that fails casts no ballot, and its `Ballot` says why. An async `check` runs on `loop` while that lasts.
        """
        own = replace(self._own, check=self._own.check and partial(_checked_on, loop, self._own.check))
        vote = self._vote(replace(step, objections=()), _Agent(ensure_config()), own, shadow=True)
        return await background.run(vote)

    def vote(self, step: Step, writer: StreamWriter) -> Voted | None:
        """Vote on an agent's step, and report the decision. In shadow mode this gives None at once."""
        agent = _Agent(ensure_config(), None, in_this_context(writer))
        if self.shadow:
            self._vote_later(step, agent)
            return None
        return background.wait(self._vote_now(step, agent))

    async def avote(self, step: Step, writer: StreamWriter) -> Voted | None:
        agent = _Agent(ensure_config(), asyncio.get_running_loop(), in_this_context(writer))
        if self.shadow:
            self._vote_later(step, agent)
            return None
        return await background.run(self._vote_now(step, agent))

    def report(self, answered: Answered | None) -> None:
        """Keep and announce a person's answer, if there is one."""
        if answered:
            background.wait(self._report(answered, _Agent(ensure_config())))

    async def areport(self, answered: Answered | None) -> None:
        if answered:
            await background.run(self._report(answered, _Agent(ensure_config(), asyncio.get_running_loop())))

    def harmless_in_shadow(self, what: str = DROPPED) -> AbstractContextManager[None]:
        """In shadow mode, an error inside is logged after `what`, and the agent goes on."""
        return logging_faults(what) if self.shadow else nullcontext()

    async def _vote_now(self, step: Step, agent: _Agent) -> Voted:
        result = await self._vote(step, agent, self._own, shadow=False)
        path = await self._publish(result, agent)
        pacer = {**in_metadata(result.report), "outcome": result.decision["outcome"]}
        return Voted(result.clearance, {"pacer": pacer, **({"pacer_run": path} if path else {})})

    def _vote_later(self, step: Step, agent: _Agent) -> None:
        async def vote() -> None:
            await self._publish(await self.observe(frozen, agent.loop), agent)

        with logging_faults(DROPPED):
            # The agent goes on meanwhile, and its tools or middleware may change these in place.
            conversation = [message.model_copy() for message in step.conversation]
            frozen = replace(step, draft=step.draft.model_copy(), calls=deepcopy(step.calls), conversation=conversation)
            backlog.add(vote)

    async def _publish(self, result: VoteResult, agent: _Agent) -> str | None:
        """The file is written first, so that `on_decision` finds it."""
        path = await result.keep()
        for warning in result.report["warnings"]:
            if warning["code"] == "run_not_kept":
                log.warning("%s", warning["message"])
        await announce(result.decision, self._on_decision, agent.config, agent.loop)
        return path

    async def _report(self, answered: Answered, agent: _Agent) -> None:
        decision = answered.decision
        if answered.follows_a_vote:
            shared = {key: value for key, value in decision.items() if key in PersonsAnswer.__annotations__}
            answer = cast(PersonsAnswer, {**shared, "outcomes": answered.outcomes})
            with logging_faults("A person's answer could not be kept"):
                await asyncio.to_thread(keep_answer, decision["id"], answer)
        await announce(decision, self._on_decision, agent.config, agent.loop)

    async def _vote(self, step: Step, agent: _Agent, own: OwnFunctions, *, shadow: bool) -> VoteResult:
        def emit(event: ProgressEvent) -> None:
            if event["type"] == "pacer.trace_ended" and event["status"] == "finished":
                answer = event["answer"] and shown_answer(event["answer"], kind)
                event = {**event, "answer": answer, "reason": None}  # no prose of a voter's is streamed
            agent.write(event)

        started, config = background.now(), agent.config
        # In this task alone, so that no voter inherits the agent's streams.
        var_child_runnable_config.set({"callbacks": without_tokens(unstreamed(config.get("callbacks")))})
        caller, arguments = Caller(uuid.uuid4().hex, emit, agent.loop), {"configurable": config.get("configurable", {})}
        question = Question.of(None, step.conversation, native=True, request=step.tool_fields, arguments=arguments)
        options = caller.options(question, self._settings)
        roles = await self.electorate.roles_beside(step.drafter, options)
        line_up, settings = await line_up_for_a_poll(roles, self._settings, options)
        if len(roles.voters) == 1 and isinstance(roles.voters[0], NoModel):
            settings = merged(settings, {"attempts": 1})
        kind = GuardedCalls(step.tool_fields, step.guarded, settings.free_text, own.effect, question.tools_just_run())
        box = BallotBox(Run.of(question, roles, line_up, settings, own, caller, kind=kind), kind, step)
        return await hold_vote(step, box, started, thread_id_in(config), shadow=shadow)


def _checked_on(loop: asyncio.AbstractEventLoop | None, check: Check, calls: Any) -> Any:
    result = check(calls)
    return on_agents_loop(result, loop) if inspect.isawaitable(result) else result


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
