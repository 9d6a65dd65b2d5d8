"""Voting on the steps of an agent that call a costly tool, and asking a person about the unsure ones."""

import asyncio
import contextvars
import warnings
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, NotRequired

from langchain.agents.middleware import (
    AgentMiddleware,
    AgentState,
    ExtendedModelResponse,
    ModelRequest,
    ModelResponse,
    ToolCallRequest,
)
from langchain.agents.middleware.types import PrivateStateAttr
from langchain_core.language_models import LanguageModelLike
from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langgraph.runtime import Runtime
from langgraph.types import Command

from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.check import Check
from pacer_graph.errors import InputError, PacerError
from pacer_graph.hosts.binding import tool_arguments
from pacer_graph.hosts.chat_model import unstreamed
from pacer_graph.hosts.middleware.asking import EDITS, ask_a_person, can_pause, mark_unsure, why_unsure
from pacer_graph.hosts.middleware.second_opinion import roles_beside, why_unchecked
from pacer_graph.hosts.middleware.step import Step, Tracked, name_of_drafter
from pacer_graph.hosts.middleware.subagents import watching_subagents
from pacer_graph.hosts.model_call import for_model_calls, model_call_config, reply_of
from pacer_graph.hosts.voting import Voting
from pacer_graph.models.choose import model_of, priced, team_of
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.handlers import without_tokens
from pacer_graph.nodes.step import MODEL_CALL, Setup
from pacer_graph.records import Report, why_no_answer
from pacer_graph.settings import Settings

_MOST_DRAFTERS = 16
_MOST_FAILED_STEPS = 64
_NO_MAJORITY = 0.5


class PacerState(AgentState[Any]):
    pacer_unsure: NotRequired[Annotated[str | None, PrivateStateAttr]]
    """What to show a person. It is kept here too, because other middleware may rebuild a reply without its metadata."""


Response = ModelResponse[Any] | ExtendedModelResponse[Any]


class PacerMiddleware(AgentMiddleware[PacerState, Any, Any]):
    """Votes before an agent calls one of `tools`, and pauses for a person if the vote is unsure.

    The agent's own model drafts every step, and a step that calls none of the tools costs nothing more.

        create_agent(model, tools, checkpointer=saver, middleware=[
            PacerMiddleware(["refund"], voters=[other], escalate_to=strong, min_confidence=0.7),
        ])

    Args:
        tools: The tools to vote on, or their names. None means all.
        voters: Models that vote beside the agent's own.
        settings: By default, `PACER_SETTINGS` over `Settings.adaptive()`.
        escalate_to: A stronger model, which decides if the voters disagree.
        check: Your own test of a reply's calls, which rejects them by returning false or by raising.
        min_confidence: Under this, the agent pauses as it does for `HumanInTheLoopMiddleware`. It needs a checkpointer.
    """

    state_schema = PacerState

    def __init__(
        self,
        tools: Sequence[str | BaseTool | Callable[..., Any]] | None = None,
        *,
        voters: Sequence[LanguageModelLike] = (),
        settings: Settings | None = None,
        escalate_to: LanguageModelLike | None = None,
        check: Check | None = None,
        min_confidence: float | None = None,
    ) -> None:
        super().__init__()
        self._names = None if tools is None else _names_of(tools)
        self._settings = for_model_calls(settings, {} if min_confidence is None else {"min_confidence": min_confidence})
        self._own = OwnFunctions(check=check, checks_only_calls=True)
        self._team = team_of(self._settings, voters or None, escalate_to)
        roles, named = self._team.given, self._settings.voters or ()
        self._others = roles.voters or [self._team.named(name, "voters") for name in named]
        self._votings: dict[tuple[int, str], tuple[object, Voting]] = {}
        self._unoffered = set(self._names or ())
        self._failed_steps: deque[object] = deque(maxlen=_MOST_FAILED_STEPS)
        """The states of the steps whose own model has just failed, and which a fallback may ask for again."""

    @property
    def name(self) -> str:
        """Distinct for other tools, because deepagents silently keeps only one of two that share a name."""
        return "_".join(["PacerMiddleware", *sorted(filter(str.isidentifier, self._names or ()))])

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> Response:
        with self._drafting(request) as tracked:
            response = handler(tracked)
        if (step := self._step_to_vote_on(tracked, response)) is None:
            return _with_mark(response, request.state, None)
        has_voters = self._has_voters(tracked)
        out = self._voting(step, has_voters).invoke(step.messages, self._config(step))
        return self._response(step, out, has_voters)

    async def awrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]]
    ) -> Response:
        with self._drafting(request) as tracked:
            response = await handler(tracked)
        if (step := self._step_to_vote_on(tracked, response)) is None:
            return _with_mark(response, request.state, None)
        has_voters = self._has_voters(tracked)
        voting = await asyncio.to_thread(self._voting, step, has_voters)
        return self._response(step, await voting.ainvoke(step.messages, self._config(step)), has_voters)

    def after_model(self, state: PacerState, runtime: Runtime[Any]) -> dict[str, Any] | None:
        """The vote is in the state by now, so resuming from the pause samples nothing again."""
        reply = next((message for message in reversed(state["messages"]) if isinstance(message, AIMessage)), None)
        # A cache in front of this middleware gives the reply back with no mark in the state.
        if reply is None or not (description := state.get("pacer_unsure") or why_unsure(reply)):
            return None
        named = [call for call in reply.tool_calls if self._guards(call["name"])]
        return {**ask_a_person(state, reply, named or reply.tool_calls, description), "pacer_unsure": None}

    async def aafter_model(self, state: PacerState, runtime: Runtime[Any]) -> dict[str, Any] | None:
        return self.after_model(state, runtime)

    def wrap_tool_call(self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]) -> Any:
        with watching_subagents(self._guards):
            return handler(request)

    async def awrap_tool_call(self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]) -> Any:
        with watching_subagents(self._guards):
            return await handler(request)

    def _guards(self, name: str) -> bool:
        return self._names is None or name in self._names

    @contextmanager
    def _drafting(self, request: ModelRequest[Any]) -> Iterator[Tracked]:
        try:
            yield Tracked.of(request)
        except Exception:
            if not self._team.given.voters and self._has_voters(request):
                self._failed_steps.append(request.state)
            raise

    def _has_voters(self, request: ModelRequest[Any]) -> bool:
        """Whether the voters stand beside the agent's own model. The lone voter of a tuned file is that model."""
        if self._team.given.voters or any(state is request.state for state in [*self._failed_steps]):
            return True
        return any(voter.name not in (None, name_of_drafter(request)) for voter in self._others)

    def _step_to_vote_on(self, tracked: Tracked, response: ModelResponse[Any]) -> Step | None:
        draft = next((message for message in response.result if isinstance(message, AIMessage)), None)
        if draft is None:
            return None
        step = Step(tracked.latest(), draft)
        if missing := self._unoffered - step.tool_names:
            # Not an error, because other middleware may offer a tool only at some steps.
            warnings.warn(
                f"PacerMiddleware names {', '.join(sorted(missing))}, but the model was offered no such tool.",
                stacklevel=2,
            )
        self._unoffered = set()
        runs = (call["name"] for call in draft.tool_calls if call["name"] not in step.output_tools)
        return step if any(map(self._guards, runs)) else None

    def _voting(self, step: Step, has_voters: bool) -> Voting:
        """One for each model that drafts, which other middleware may change from step to step."""
        key = id(step.request.model), repr([step.request.model_settings, has_voters])
        if (known := self._votings.get(key)) is None:
            if len(self._votings) >= _MOST_DRAFTERS:
                self._votings = {}
            own = priced(model_of(step.own_model, self._settings.concurrency), self._team.listed)
            roles = roles_beside(own, self._others, self._team, self._settings, has_voters=has_voters)
            voting = Voting(Setup(replace(self._team, given=roles), self._settings, self._own))
            known = self._votings[key] = step.request.model, voting  # holding the model keeps its id from reuse
        return known[1]

    def _config(self, step: Step) -> RunnableConfig:
        agents, context = ensure_config(), contextvars.copy_context()
        config = model_call_config(tool_arguments([], step.tools, **step.tool_options), agents.get("configurable", {}))
        config["callbacks"] = without_tokens(unstreamed(agents.get("callbacks")))
        config["configurable"][MODEL_CALL] = replace(
            config["configurable"][MODEL_CALL],
            draft=step.first_attempt(agents),
            # The agent's writer finds its place among the subgraphs in the context.
            emit=lambda event: context.copy().run(step.request.runtime.stream_writer, event),
        )
        return config

    def _response(self, step: Step, out: dict[str, Any], has_voters: bool) -> Response:
        report: Report = out["pacer"]
        if out["answer"] is None:
            raise NoAnswer(why_no_answer(report))
        reply = reply_of(out)
        if reply.tool_calls:
            self._make_sure_of(reply, report, has_voters)
        response = step.response_with(reply)
        return _with_mark(response, step.request.state, why_unsure(response.result[0]))

    def _make_sure_of(self, reply: AIMessage, report: Report, has_voters: bool) -> None:
        """Calls that the vote cannot vouch for go to a person, whatever their confidence."""
        asks_people = self._settings.min_confidence is not None
        warned = {warning["code"]: warning["message"] for warning in report["warnings"]}
        if why := why_unchecked(report, has_voters=has_voters, has_check=self._own.check is not None):
            if not (asks_people and can_pause()):
                raise PacerError(why)
            mark_unsure(reply, why, confidence=None)
        elif asks_people and (why := warned.get("call_does_not_fit")):
            mark_unsure(reply, why, confidence=report["confidence"])
        elif not asks_people and "escalation_failed" in warned and (report["confidence"] or 0) <= _NO_MAJORITY:
            raise PacerError(f"The agent's call did not run, as the voters disagree. {warned['escalation_failed']}")


def _with_mark(response: ModelResponse[Any], state: Mapping[str, Any], unsure: str | None) -> Response:
    """An earlier step's mark and edits go, so that those which `after_model` finds are this step's."""
    update = {"pacer_unsure": unsure} if unsure or state.get("pacer_unsure") else {}
    edits: dict[str, Any] = {EDITS: {}} if state.get(EDITS) else {}
    return ExtendedModelResponse(response, Command(update=update | edits)) if update or edits else response


def _names_of(tools: Sequence[str | BaseTool | Callable[..., Any]]) -> frozenset[str]:
    given = tools if isinstance(tools, list | tuple | set | frozenset) else [tools]
    names = [
        tool if isinstance(tool, str) else getattr(tool, "name", getattr(tool, "__name__", None)) for tool in given
    ]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("tools must be a list of tools or of their names, or None for all of them.")
    return frozenset(map(str, names))
