"""One step of an agent: the request that its model really got, and the response that a winning reply makes."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

from langchain.agents.middleware import ModelRequest, ModelResponse
from langchain.agents.structured_output import (
    AutoStrategy,
    OutputToolBinding,
    ProviderStrategy,
    ProviderStrategyBinding,
    ToolStrategy,
)
from langchain_core.messages import AIMessage, BaseMessage, ToolCall, ToolMessage
from langchain_core.runnables import Runnable, RunnableConfig

from pacer_graph.errors import InputError
from pacer_graph.models.langchain.arguments import name_of
from pacer_graph.models.langchain.chunks import completion_of, greedy_id
from pacer_graph.models.langchain.wrappers import Bound, all_choices, first_choice
from pacer_graph.models.messages import ASKED_MODEL, CALL_EXTRAS, readable_by
from pacer_graph.records import Completion

_FOR_EVERY_VOTER = ("parallel_tool_calls", "strict")


class Tracked(ModelRequest[Any]):
    """A request that remembers what later middleware makes of it, such as another model or a summarised history."""

    _versions: list[ModelRequest[Any]]

    @classmethod
    def of(cls, request: ModelRequest[Any]) -> Self:
        if isinstance(request, Tracked):  # the outer one's winner would run without the inner one's vote
            raise InputError("An agent takes one PacerMiddleware: name all the tools in it.")
        return cls(**{field.name: getattr(request, field.name) for field in fields(request)})._noted_in([])

    def override(self, **overrides: Any) -> Self:
        changed: Any = super().override(**overrides)
        return changed._noted_in(self._versions)  # type: ignore[no-any-return]

    def latest(self) -> ModelRequest[Any]:
        return self._versions[-1]

    def _noted_in(self, versions: list[ModelRequest[Any]]) -> Self:
        versions.append(self)
        object.__setattr__(self, "_versions", versions)  # ModelRequest warns of any assignment
        return self


def name_of_drafter(request: ModelRequest[Any]) -> str:
    return name_of(first_choice(Bound(request.model, {}, {})).model)


@dataclass
class Step:
    request: ModelRequest[Any]
    draft: AIMessage

    @property
    def messages(self) -> list[BaseMessage]:
        """Replies that no vote made are marked as the drafter's, so that no other model gets their signatures."""
        marked = (
            message.model_copy(update={"response_metadata": {ASKED_MODEL: self._drafter, **message.response_metadata}})
            if isinstance(message, AIMessage)
            else message
            for message in self.request.messages
        )
        return [*filter(None, [self.request.system_message]), *marked]

    @cached_property
    def _drafter(self) -> str:
        return name_of_drafter(self.request)

    def first_attempt(self, config: RunnableConfig) -> Completion:
        """Only the name in the draft tells whether a fallback wrote it. A server may add a date to that name."""
        about = self.draft.response_metadata
        reported = str(about.get("model_name") or about.get("model"))
        choices = all_choices(Bound(self.request.model, {}, config))
        maker = max(choices, key=lambda one: len(name_of(one.model)) * reported.startswith(name_of(one.model)))
        said = completion_of(self.draft, maker.model)
        return replace(said, response_id=greedy_id(maker, self.request.model_settings) or said.response_id)

    @property
    def own_model(self) -> Runnable[Any, Any]:
        """Settings such as a provider's prompt caching mean nothing to the other voters."""
        own = {name: value for name, value in self.request.model_settings.items() if name not in _FOR_EVERY_VOTER}
        return self.request.model.bind(**own) if own else self.request.model

    @property
    def tool_names(self) -> set[str]:
        described = (
            tool.get("function", tool).get("name") if isinstance(tool, dict) else tool.name
            for tool in self.request.tools
        )
        return set(filter(None, described))

    @property
    def tools(self) -> list[Any]:
        return [*self.request.tools, *(binding.tool for binding in self.output_tools.values())]

    @property
    def tool_options(self) -> dict[str, Any]:
        given = {name: value for name, value in self.request.model_settings.items() if name in _FOR_EVERY_VOTER}
        if isinstance(self._strategy, ProviderStrategy):
            return {**self._strategy.to_model_kwargs(), **given}
        return {"tool_choice": "any" if self.output_tools else self.request.tool_choice, **given}

    @cached_property
    def output_tools(self) -> dict[str, OutputToolBinding[Any]]:
        """The tools through which the agent gives its structured response. They run nothing."""
        specs = self._strategy.schema_specs if isinstance(self._strategy, ToolStrategy) else ()
        return {spec.name: OutputToolBinding.from_schema_spec(spec) for spec in specs}

    @cached_property
    def _strategy(self) -> object:
        asked: Any = self.request.response_format
        if asked is None or isinstance(asked, ProviderStrategy | ToolStrategy):
            return asked
        schema = asked.schema if isinstance(asked, AutoStrategy) else asked
        is_native = (getattr(self.request.model, "profile", None) or {}).get("structured_output")
        return ProviderStrategy(schema) if is_native else ToolStrategy(schema)

    def response_with(self, winner: AIMessage) -> ModelResponse[Any]:
        reply = self._in_the_drafts_place(winner)
        if isinstance(self._strategy, ProviderStrategy) and not reply.tool_calls:
            return ModelResponse(
                [reply], ProviderStrategyBinding.from_schema_spec(self._strategy.schema_spec).parse(reply)
            )
        for call in reply.tool_calls:
            if call["name"] in self.output_tools:
                parsed = self.output_tools[call["name"]].parse(call["args"])
                told = (
                    getattr(self._strategy, "tool_message_content", None) or f"Returning structured response: {parsed}"
                )
                return ModelResponse([reply, ToolMessage(told, tool_call_id=call["id"], name=call["name"])], parsed)
        return ModelResponse([reply])

    def _in_the_drafts_place(self, winner: AIMessage) -> AIMessage:
        """With the draft's ids, a UI that has shown the draft replaces it, and does not show a second call."""
        about = winner.response_metadata
        if _plain(winner.tool_calls) == _plain(self.draft.tool_calls) and not self.draft.invalid_tool_calls:
            # The draft has the thinking that its model wants back with these calls.
            ours = {name: value for name, value in about.items() if name.startswith("pacer") and name != ASKED_MODEL}
            about = {**self.draft.response_metadata, **ours}
            return self.draft.model_copy(
                update={"response_metadata": about, "tool_calls": _distinct(self.draft.tool_calls)}
            )
        (readable,) = readable_by(self._drafter, [winner])  # the agent's own model gets this message next
        unused, ids = list(self.draft.tool_calls), {}
        for call in winner.tool_calls:
            if twin := next((other for other in unused if other["name"] == call["name"]), None):
                unused.remove(twin)
                ids[call["id"]] = twin["id"]
        if {call["id"] for call in winner.tool_calls if call["id"] not in ids} & set(ids.values()):
            ids = {}  # two calls would share an id
        content, beside = readable.content, dict(readable.additional_kwargs)
        if not isinstance(content, str):
            content = [block if isinstance(block, str) else _with_ids(block, ids) for block in content]
        if CALL_EXTRAS in beside:
            beside[CALL_EXTRAS] = {ids.get(id_, id_): extra for id_, extra in beside[CALL_EXTRAS].items()}
        return AIMessage(
            content,
            id=self.draft.id,
            name=self.draft.name,
            tool_calls=_distinct([_with_ids(call, ids) for call in winner.tool_calls]),
            additional_kwargs=beside,
            response_metadata=about,
            usage_metadata=self.draft.usage_metadata,  # summarisation takes it for the size of the conversation
        )


def _plain(calls: Sequence[ToolCall]) -> str:
    """As text, because Python takes 1 and True for equal."""
    return repr([(call["name"], sorted(call["args"].items())) for call in calls])


def _distinct(calls: Sequence[ToolCall]) -> list[ToolCall]:
    """Some servers give every call one id, and a person's decision on one call would then apply to all."""
    ids = [call["id"] for call in calls]
    return [
        call if call["id"] and ids.index(call["id"]) == n else {**call, "id": f"call_{uuid.uuid4().hex}"}
        for n, call in enumerate(calls)
    ]


def _with_ids(block: Any, ids: dict[Any, Any]) -> Any:
    return {key: ids.get(value, value) if key in ("id", "call_id") else value for key, value in block.items()}
