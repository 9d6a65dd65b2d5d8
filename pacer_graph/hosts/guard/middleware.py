"""The guard as middleware of `create_agent`."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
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
from langchain_core.messages import AIMessage, BaseMessage, ToolCall, ToolMessage
from langchain_core.tools import BaseTool
from langgraph.runtime import Runtime
from langgraph.types import Command

from pacer_graph.answers.custom import Check, Effect
from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.boundary import Boundary
from pacer_graph.hosts.guard.decisions import OnDecision
from pacer_graph.hosts.guard.drafting import DraftWatch, watching
from pacer_graph.hosts.guard.guard import Guard, Tools, Voted, refuse_unknown, similar_names
from pacer_graph.hosts.guard.pause import Answered, ask_a_person, pause_text
from pacer_graph.hosts.guard.step import (
    Clearance,
    Ruling,
    Step,
    objections_in,
    place_of_reply,
    ruling,
    step_id,
    tool_fields_of,
    tool_names,
    with_distinct_ids,
    with_edits,
    without_last_replies,
)
from pacer_graph.settings import Settings
from pacer_graph.stored.migrations import was_paused_by_0_3

_EDITS_OF_A_PERSON = "hitl_edited_tool_calls"
"""Where `HumanInTheLoopMiddleware` keeps the calls that a person has put in the place of the model's, by their ids."""
_NO_VOTE = (
    "No vote was held on this call, because other middleware made or changed it out of the guard's sight. "
    "List PacerMiddleware before that middleware."
)
_MISSES_A_TOOL = "Shadow mode cannot watch a tool"
_WITHDRAWN = "This response was not accepted, because the call beside it did not run as you wrote it. Give it again."


class PacerState(AgentState[Any]):
    pacer_clearance: NotRequired[Annotated[Clearance | None, PrivateStateAttr]]
    pacer_direct_tools: NotRequired[Annotated[list[str], PrivateStateAttr]]
    """The step's tools that have `return_direct`."""


Response = ModelResponse[Any] | ExtendedModelResponse[Any]


class PacerMiddleware(AgentMiddleware[PacerState, Any, Any]):
    """Lets a call of one of `tools` run only if a majority of models backs it, or a person does.

    The agent's own model drafts every step, and a step that calls none of the tools costs nothing more. Otherwise the
    voters approve, edit or reject the call. If they cannot, the agent pauses as it does for `HumanInTheLoopMiddleware`.

        create_agent(model, tools, checkpointer=saver, middleware=[PacerMiddleware(["refund"], voters=[other])])

    Args:
        tools: The tools to guard, or their names. None means all.
        voters: Models that vote beside the agent's own. With none, that model is asked again.
        settings: By default, `PACER_SETTINGS` over `Settings.adaptive()`.
        escalate_to: A stronger model, which casts one more ballot if the voters have no majority.
        check: Your own test of a reply's guarded calls, which passes them by returning True.
        effect: Says what a call would do, as a hashable value, so that calls that do the same agree.
        min_confidence: A majority with a lower confidence is not enough.
        shadow: Only watch. The guard votes in the background, and never delays, changes or stops a step.
        on_decision: Is given the `Decision` of each vote, and of each answer of a person. It may be async.
    """

    state_schema = PacerState

    def __init__(
        self,
        tools: Tools | None = None,
        *,
        voters: Sequence[LanguageModelLike] = (),
        settings: Settings | None = None,
        escalate_to: LanguageModelLike | None = None,
        check: Check | None = None,
        effect: Effect | None = None,
        min_confidence: float | None = None,
        shadow: bool = False,
        on_decision: OnDecision | None = None,
    ) -> None:
        super().__init__()
        self._guard = Guard(
            tools,
            voters=voters,
            settings=settings,
            escalate_to=escalate_to,
            check=check,
            effect=effect,
            min_confidence=min_confidence,
            shadow=shadow,
            on_decision=on_decision,
        )
        self._objects = {name: one for name, one in (self._guard.named or {}).items() if not isinstance(one, str)}
        self._unseen = (self._guard.named or {}).keys() - self._objects.keys()

    @property
    def name(self) -> str:
        """Distinct for other tools or another mode, because deepagents silently drops one of two that share a name."""
        mode = "PacerShadow" if self._guard.shadow else "PacerMiddleware"
        return "_".join([mode, *sorted(filter(str.isidentifier, self._guard.named or ()))])

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> Response:
        with watching(request, shadow=self._guard.shadow) as (watched, drafting):
            response = handler(watched)
        step = self._step(request, response, drafting)
        voted = self._guard.vote(step, request.runtime.stream_writer) if step else None
        return response if self._guard.shadow else _decided(request, response, drafting, step, voted)

    async def awrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]]
    ) -> Response:
        with watching(request, shadow=self._guard.shadow) as (watched, drafting):
            response = await handler(watched)
        step = self._step(request, response, drafting)
        voted = await self._guard.avote(step, request.runtime.stream_writer) if step else None
        return response if self._guard.shadow else _decided(request, response, drafting, step, voted)

    def after_model(self, state: PacerState, runtime: Runtime[Any]) -> dict[str, Any] | None:
        """The vote is in the state by now, so resuming from the pause asks no voter again."""
        update, answered = self._after_model(state)
        self._guard.report(answered)
        return update

    async def aafter_model(self, state: PacerState, runtime: Runtime[Any]) -> dict[str, Any] | None:
        update, answered = self._after_model(state)
        await self._guard.areport(answered)
        return update

    def _after_model(self, state: PacerState) -> tuple[dict[str, Any] | None, Answered | None]:
        messages = state["messages"]
        place = place_of_reply(messages)
        if self._guard.shadow or not (messages and isinstance(written := messages[place], AIMessage)):
            return None, None
        reply, since = with_distinct_ids(written), messages[place + 1 :]
        unanswered = _unanswered(reply, since)
        calls = [call for call in unanswered if self._guard.guards(call["name"])]
        if not (calls := calls or (unanswered if was_paused_by_0_3(reply) else [])):
            return None, None
        clearance, answered = ask_a_person(_clearance_for(reply, calls, state))
        boundary, rulings = Boundary(self._guard.guards, messages, clearance), clearance["rulings"]
        # A refusal at the tool would end the agent's turn before the model has read it.
        early = (boundary.refusal_of(call) for call in calls if call["name"] in state.get("pacer_direct_tools", ()))
        edited, withdrawn = with_edits(reply, rulings), _withdrawn(state.get("structured_response"), since, rulings)
        if clearance["objections"]:  # a tool that raises leaves no result to hold them
            edited = boundary.with_objections(edited)
        changed = [*([] if edited == written else [edited]), *withdrawn, *filter(None, early)]
        update: dict[str, Any] = {"structured_response": None} if withdrawn else {}
        return {"pacer_clearance": clearance, **update, **({"messages": changed} if changed else {})}, answered

    def wrap_tool_call(self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]) -> Any:
        boundary = self._boundary(request)
        return boundary.run(request, handler) if boundary else handler(request)

    async def awrap_tool_call(self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]) -> Any:
        boundary = self._boundary(request)
        return await (boundary.arun(request, handler) if boundary else handler(request))

    def _boundary(self, request: ToolCallRequest) -> Boundary | None:
        """Shadow mode has none."""
        # Only here are all the agent's tools known, since other middleware may hide some from the model.
        with self._guard.harmless_in_shadow(_MISSES_A_TOOL):
            refuse_unknown(self._unseen, [tool.name for tool in request.runtime.tools])
            self._unseen = set()
            for tool in request.runtime.tools:
                function = getattr(tool, "func", None) or getattr(tool, "coroutine", None)
                if not self._guard.guards(tool.name) and any(function is one for one in self._objects.values()):
                    raise InputError(
                        f"The agent has a guarded function as the tool {tool.name}: give the guard that name."
                    )
        if self._guard.shadow:
            return None
        return Boundary(self._guard.guards, request.state["messages"], request.state.get("pacer_clearance"))

    def _step(self, request: ModelRequest[Any], response: ModelResponse[Any], drafting: DraftWatch) -> Step | None:
        """None if there is nothing to vote on, or if no model was seen to write the reply."""
        with self._guard.harmless_in_shadow(_MISSES_A_TOOL):
            offered = _offered(drafting)
            self._unseen = self._unseen - offered.keys()
            refuse_unknown([name for name in self._unseen if similar_names(name, offered)], offered)
        with self._guard.harmless_in_shadow():
            return self._drafted_step(request, response, drafting)
        return None

    def _drafted_step(
        self, request: ModelRequest[Any], response: ModelResponse[Any], drafting: DraftWatch
    ) -> Step | None:
        place = place_of_reply(response.result)
        if not (response.result and isinstance(written := response.result[place], AIMessage)):
            return None
        draft = with_distinct_ids(written)
        calls = [call for call in _unanswered(draft, response.result[place + 1 :]) if self._guard.guards(call["name"])]
        if not calls:
            return None
        if (sent := drafting.call_for(draft)) is None:
            if self._guard.shadow:  # otherwise a person is asked
                raise InputError(_NO_VOTE)
            return None
        options, known = sent.tool_options, self._objects | _offered(drafting)
        # A tool search, or a provider's own form of a tool, can let the model call one that its request does not list.
        called = [known[call["name"]] for call in calls if call["name"] in known]
        listed = tool_names(tool_fields_of(options.get("tools", ())))
        tool_fields = tool_fields_of(
            [*options.get("tools", ()), *(one for one in called if _name_of(one) not in listed)], options
        )
        # The request also lists the tools through which a structured response is given, and those run nothing.
        runnable = known.keys() if any(one.response_format for one in drafting.requests) else listed | known.keys()
        guarded = {*filter(self._guard.guards, runnable), *(call["name"] for call in calls)}
        messages = [*request.state["messages"], *response.result]
        conversation = without_last_replies(sent.messages)
        return Step(
            step_id(messages),
            draft,
            calls,
            drafting.drafter_of(sent),
            conversation,
            tool_fields,
            guarded,
            objections_in(messages),
        )


def _offered(drafting: DraftWatch) -> dict[str, Any]:
    return {name: tool for request in drafting.requests for tool in request.tools if (name := _name_of(tool))}


def _name_of(tool: Any) -> str | None:
    if isinstance(tool, dict):
        return tool.get("function", tool).get("name")  # type: ignore[no-any-return]
    return tool.name if isinstance(tool, BaseTool) else getattr(tool, "__name__", None)


def _unanswered(reply: AIMessage, since: Sequence[BaseMessage]) -> list[ToolCall]:
    answered = {message.tool_call_id for message in since if isinstance(message, ToolMessage)}
    return [call for call in reply.tool_calls if call["id"] not in answered]


def _decided(
    request: ModelRequest[Any],
    response: ModelResponse[Any],
    drafting: DraftWatch,
    step: Step | None,
    voted: Voted | None,
) -> Response:
    """The response with the vote's edits. What an earlier step left in the state goes."""
    state: Mapping[str, Any] = request.state
    update: dict[str, Any] = {key: empty for key, empty in _EMPTIED.items() if state.get(key)}
    if step and voted:
        place, rulings = place_of_reply(response.result), voted.clearance["rulings"]
        about = {**step.draft.response_metadata, **voted.metadata}
        reply, since = (
            with_edits(step.draft.model_copy(update={"response_metadata": about}), rulings),
            response.result[place + 1 :],
        )
        withdrawn = _withdrawn(response.structured_response, since, rulings)
        result = [*response.result[:place], reply, *withdrawn, *since[len(withdrawn) :]]
        response = ModelResponse(result, None if withdrawn else response.structured_response)
        update["pacer_clearance"] = voted.clearance
        if direct := [name for name, tool in _offered(drafting).items() if getattr(tool, "return_direct", False)]:
            update["pacer_direct_tools"] = direct
    return ExtendedModelResponse(response, Command(update=update)) if update else response


_EMPTIED: Mapping[str, Any] = {"pacer_clearance": None, _EDITS_OF_A_PERSON: {}}


def _clearance_for(reply: AIMessage, calls: Sequence[ToolCall], state: Mapping[str, Any]) -> Clearance:
    """A ruling for each call. One that the vote did not see is unsure."""
    step, clearance = step_id(state["messages"]), state.get("pacer_clearance")
    if not clearance or clearance["step"] != step:
        clearance = Clearance(step=step, rulings={}, objections=[])
    # Middleware that asks the model twice may keep a draft of which the last vote was not.
    is_held = reply.response_metadata.get("pacer", {}).get("outcome") in ("unsure", "rejected")
    edits = state.get(_EDITS_OF_A_PERSON) or {}

    def ruling_on(call: ToolCall) -> Ruling:
        ruled = clearance["rulings"].get(call["id"] or "")
        if ruled is None or ruled["name"] != call["name"] or (is_held and ruled["outcome"] in ("approved", "edited")):
            return ruling("unsure", call, pause_text([_NO_VOTE]))
        # Other middleware may have changed the arguments, and a person has to see those that would run.
        is_replaced = edits.get(call["id"], {}).get("name") == call["name"]
        if ruled["outcome"] == "unsure" and is_replaced:
            return ruling("approved", call)
        return ruling(ruled["outcome"], call, ruled["note"])

    return {**clearance, "rulings": {call["id"] or "": ruling_on(call) for call in calls}}


def _withdrawn(structured: object, since: Sequence[BaseMessage], rulings: Mapping[str, Ruling]) -> list[BaseMessage]:
    """A structured response reports on the calls beside it, so it cannot outlive them. Its result follows the reply."""
    if structured is None or all(ruled["outcome"] in ("approved", "unsure") for ruled in rulings.values()):
        return []
    return [message.model_copy(update={"content": _WITHDRAWN, "status": "error"}) for message in since[:1]]
