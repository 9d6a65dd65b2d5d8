"""The guard itself: which tools it guards, and one vote from start to end."""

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
from pacer_graph.answers.custom import Check, Effect, OwnFunctions
from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.engine.line_up import line_up_for_a_poll
from pacer_graph.engine.question import Question
from pacer_graph.engine.run import Caller, Run
from pacer_graph.errors import InputError
from pacer_graph.events import ProgressEvent
from pacer_graph.hosts.guard.account import account_of, shown_answer
from pacer_graph.hosts.guard.clearance import Clearance
from pacer_graph.hosts.guard.electorate import Electorate
from pacer_graph.hosts.guard.polling import Polling
from pacer_graph.hosts.guard.step import Step
from pacer_graph.hosts.guard.verdict import verdict_on
from pacer_graph.hosts.model_call import settings_of_a_host
from pacer_graph.models.base import NoModel
from pacer_graph.models.callbacks import unstreamed, without_tokens
from pacer_graph.models.team import team_of
from pacer_graph.settings import Settings, merged

Tools = Sequence[str | BaseTool | Callable[..., Any]]

_DEADLINE = 120.0
# Voters get the agent's own prompt and nothing more, whatever task the settings were written for.
_AS_THE_AGENT_ASKED = {"answer_format": "auto", "solve_prompt": "auto", "labels": None, "answer_schema": None}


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
                answer = event["answer"] and shown_answer(event["answer"], polling.kind)
                event = {**event, "answer": answer, "reason": None}  # no prose of a voter's is streamed
            write(event)

        # In this task alone, so that no voter inherits the agent's streams.
        var_child_runnable_config.set({"callbacks": without_tokens(unstreamed(agents.get("callbacks")))})
        caller, arguments = Caller(uuid.uuid4().hex, emit, loop), {"configurable": agents.get("configurable", {})}
        question = Question.of(None, step.conversation, native=True, request=step.request, arguments=arguments)
        options = caller.options(question, self._settings)
        roles = await self.electorate.roles_beside(step.drafter, options)
        line_up, settings = await line_up_for_a_poll(roles, self._settings, options)
        if len(roles.voters) == 1 and isinstance(roles.voters[0], NoModel):
            settings = merged(settings, {"attempts": 1})
        kind = GuardedCalls(step.request, step.guarded, settings.free_text, self._own.effect, question.tools_just_run())
        polling = Polling(Run.of(question, roles, line_up, settings, self._own, caller, kind=kind), kind, step)
        poll = await polling.held()
        metadata = await account_of(polling, poll)
        metadata["pacer"]["outcome"], clearance = await verdict_on(step, polling, poll, metadata["pacer"]["candidates"])
        return Voted(clearance, metadata)


def refuse_unknown(names: Collection[str], known: Collection[str]) -> None:
    """A misspelt name would guard nothing."""
    for name in sorted(set(names) - set(known)):
        close = "".join(f" Did you mean {one}?" for one in like(name, known))
        raise InputError(
            f"The guard names {name}, but there is no such tool.{close} "
            "If the tool is added only later, or belongs to a subagent, give the tool itself in place of its name."
        )


def like(name: str, known: Collection[str]) -> list[str]:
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
