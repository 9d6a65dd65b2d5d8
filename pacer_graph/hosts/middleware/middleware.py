"""Voting on the steps of an agent that call a costly tool, and asking a person about the unsure ones."""

import asyncio
import contextvars
import warnings
from collections.abc import Awaitable, Callable, Sequence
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
from pacer_graph.hosts.middleware.asking import Unsure, ask_a_person, can_pause, mark_unsure, unsure_of
from pacer_graph.hosts.middleware.step import Step, Tracked
from pacer_graph.hosts.middleware.subagents import watching_subagents
from pacer_graph.hosts.model_call import for_model_calls, model_call_config, reply_of
from pacer_graph.hosts.voting import Voting
from pacer_graph.models.choose import model_of, priced, team_of
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.handlers import without_tokens
from pacer_graph.models.langchain.chunks import completion_of
from pacer_graph.models.langchain.wrappers import Bound, first_choice
from pacer_graph.nodes.step import MODEL_CALL, Setup
from pacer_graph.records import Report, why_no_answer
from pacer_graph.settings import Settings

_MOST_DRAFTERS = 16


class PacerState(AgentState[Any]):
    pacer_unsure: NotRequired[Annotated[Unsure | None, PrivateStateAttr]]
    """Kept apart from the message, which other middleware may rebuild without its metadata."""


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

    @property
    def name(self) -> str:
        """Distinct for other tools, because deepagents silently keeps only one of two that share a name."""
        return "_".join(["PacerMiddleware", *sorted(filter(str.isidentifier, self._names or ()))])

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> Response:
        tracked = Tracked.of(request)
        response = handler(tracked)
        if (step := self._step_to_vote_on(tracked, response)) is None:
            return response
        return self._response(step, self._voting(step).invoke(step.messages, self._config(step)))

    async def awrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]]
    ) -> Response:
        tracked = Tracked.of(request)
        response = await handler(tracked)
        if (step := self._step_to_vote_on(tracked, response)) is None:
            return response
        voting = await asyncio.to_thread(self._voting, step)
        return self._response(step, await voting.ainvoke(step.messages, self._config(step)))

    def after_model(self, state: PacerState, runtime: Runtime[Any]) -> dict[str, Any] | None:
        """The vote is in the state by now, so resuming from the pause samples nothing again."""
        if not (unsure := state.get("pacer_unsure")):
            return None
        reply = next((message for message in reversed(state["messages"]) if isinstance(message, AIMessage)), None)
        if reply is None or not any(call["id"] in unsure["call_ids"] for call in reply.tool_calls):  # an earlier step's
            return {"pacer_unsure": None}
        named = [call for call in reply.tool_calls if self._guards(call["name"])]
        decided = ask_a_person(state["messages"], reply, named or reply.tool_calls, unsure["description"])
        return {**decided, "pacer_unsure": None}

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

    def _step_to_vote_on(self, tracked: Tracked, response: ModelResponse[Any]) -> Step | None:
        draft = next((message for message in response.result if isinstance(message, AIMessage)), None)
        if draft is None:
            return None
        step = Step(tracked.latest(), draft, response)
        if missing := self._unoffered - step.tool_names:
            # Not an error, because other middleware may offer a tool only at some steps.
            warnings.warn(
                f"PacerMiddleware names {', '.join(sorted(missing))}, but the model was offered no such tool.",
                stacklevel=2,
            )
        self._unoffered = set()
        runs = (call["name"] for call in draft.tool_calls if call["name"] not in step.output_tools)
        return step if any(map(self._guards, runs)) else None

    def _voting(self, step: Step) -> Voting:
        """One for each model that drafts, which other middleware may change from step to step."""
        key = id(step.request.model), repr(step.request.model_settings)
        if (known := self._votings.get(key)) is None:
            if len(self._votings) >= _MOST_DRAFTERS:
                self._votings = {}
            own = priced(model_of(step.own_model, self._settings.concurrency), self._team.listed)
            # A fallback or a router may have made one of the voters the drafter, and it must not second itself.
            others = [voter for voter in self._others if not voter.is_same_as(own)]
            strong = self._team.given.escalation
            strong = own if strong and strong.is_same_as(own) else strong
            team = replace(self._team, given=self._team.given._replace(voters=[own, *others], escalation=strong))
            voting = Voting(Setup(team, self._settings, self._own))
            known = self._votings[key] = step.request.model, voting  # holding the model keeps its id from reuse
        return known[1]

    def _config(self, step: Step) -> RunnableConfig:
        agents, context = ensure_config(), contextvars.copy_context()
        config = model_call_config(tool_arguments([], step.tools, **step.tool_options), agents.get("configurable", {}))
        config["callbacks"] = without_tokens(unstreamed(agents.get("callbacks")))
        drafter = first_choice(Bound(step.request.model, {}, agents)).model
        config["configurable"][MODEL_CALL] = replace(
            config["configurable"][MODEL_CALL],
            draft=completion_of(step.draft, drafter),
            # The agent's writer finds its place among the subgraphs in the context.
            emit=lambda event: context.copy().run(step.request.runtime.stream_writer, event),
        )
        return config

    def _response(self, step: Step, out: dict[str, Any]) -> Response:
        report: Report = out["pacer"]
        if out["answer"] is None:
            raise NoAnswer(why_no_answer(report))
        reply = reply_of(out)
        if reply.tool_calls and (why := _why_unchecked(report, has_check=self._own.check is not None)):
            if self._settings.min_confidence is None or not can_pause():
                raise PacerError(why)
            mark_unsure(reply, why)
        response = step.response_with(reply)
        return ExtendedModelResponse(response, Command(update={"pacer_unsure": unsure_of(response.result[0])}))


def _why_unchecked(report: Report, *, has_check: bool) -> str | None:
    """Why the draft had no second opinion. With several voters, that has to come from another model."""
    draft, *others = report["traces"]
    fell_back = next((one["message"] for one in report["warnings"] if one["code"] == "voter_fell_back"), None)
    if fell_back or any(trace["model"] != draft["model"] and trace["phase"] != "escalation" for trace in others):
        others = [trace for trace in others if trace["model"] != draft["model"]]
    if any(trace["answer"] is not None or "rejected" in trace for trace in others) or (
        has_check and len(report["traces"]) == 1
    ):
        return None
    why = fell_back or "it was the only attempt: add voters, or raise attempts or the temperature"
    if last := next((trace for trace in others if trace["status"] != "cancelled"), next(iter(others), None)):
        ended = "failed" if last["status"] == "failed" else "gave no answer"
        why = f"{last['model']} {ended}: {last['reason'] or 'its reply was empty'}"
    return f"No vote could be held on the agent's call, because {why}"


def _names_of(tools: Sequence[str | BaseTool | Callable[..., Any]]) -> frozenset[str]:
    given = tools if isinstance(tools, list | tuple | set | frozenset) else [tools]
    names = [
        tool if isinstance(tool, str) else getattr(tool, "name", getattr(tool, "__name__", None)) for tool in given
    ]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("tools must be a list of tools or of their names, or None for all of them.")
    return frozenset(map(str, names))
