"""PACER as a LangChain chat model, so that any agent can use it in place of the model that it had."""

import json
from collections.abc import AsyncIterator, Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from langchain_core.callbacks import (
    AsyncCallbackManager,
    AsyncCallbackManagerForLLMRun,
    CallbackManager,
    CallbackManagerForLLMRun,
)
from langchain_core.language_models import BaseChatModel, LangSmithParams, LanguageModelInput, LanguageModelLike
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage
from langchain_core.messages.tool import tool_call_chunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.prompts import BasePromptTemplate
from langchain_core.runnables import Runnable, RunnableBinding, RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from pydantic import BaseModel, PrivateAttr

from pacer_graph.answers.custom import Check, Effect, OwnFunctions
from pacer_graph.engine.reply import Result
from pacer_graph.engine.run_settings import as_overrides
from pacer_graph.hosts.binding import RETURNS_UNUSABLE, format_arguments, parsed_from, tool_arguments
from pacer_graph.hosts.model_call import (
    aanswer,
    answer,
    model_call,
    reply_of,
    settings_of_a_host,
    with_value,
)
from pacer_graph.invocation import GraphSpec
from pacer_graph.models.base import Model, Roles
from pacer_graph.models.callbacks import unstreamed
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.models.team import Voters, team_of
from pacer_graph.private_api import streams_to_user
from pacer_graph.prompts.templates import prompt_field
from pacer_graph.settings import Settings

# LangChain does not hand a call's config on to `_generate`, and a configurable model needs it.
_config_of_call: ContextVar[RunnableConfig | None] = ContextVar("config_of_call", default=None)


def create_model(
    model: Voters = None,
    settings: Settings | None = None,
    *,
    review_prompt: str | BasePromptTemplate[Any] | None = None,
    name: str = "pacer",
    check: Check | None = None,
    effect: Effect | None = None,
    key: Callable[[str], Hashable] | None = None,
    same: Callable[[str, str], bool] | None = None,
    extract: Callable[[str], str | None] | None = None,
    escalate_to: LanguageModelLike | None = None,
    reviewer: LanguageModelLike | None = None,
) -> BaseChatModel:
    """A chat model that answers each call with one PACER run of `model`, and gives back only the winning reply.

    It votes on tool calls, on objects, or on prose, whichever the call asks for. A reply's
    `response_metadata["pacer"]` has its `confidence`, `candidates`, `votes`, `tokens` and `warnings`.

    Args:
        model: Any LangChain chat model, or a list of them that vote together. Left out, the setting `voters` or
            `PACER_BASE_URL` says which model to ask.
        settings: By default, `PACER_SETTINGS` over `Settings.adaptive()`. Unless they name an `answer_format`,
            it is `auto`.
        review_prompt: Template text, a built-in name or a LangChain template, in place of the setting.
        check: Your own test of an answer, which returns True if it passes. It may be async.
        effect: Says what a tool call would do, as a hashable value. Calls with equal effects vote together.
        key: Turns an answer into a hashable value. Answers with equal keys vote together.
        same: Says whether two answers are the same.
        extract: Reads the answer, or None, from the text after the thinking.
        escalate_to: A stronger model, which answers a contested question in place of the reviews.
        reviewer: The model that does the reviews. Left out, each trace is reviewed by the model that made it.
    """
    settings = settings_of_a_host(settings, prompt_field(review_prompt))
    team = team_of(settings, model, escalate_to, reviewer)
    inner = model.bound if isinstance(model, RunnableBinding) else model
    version = "v1" if isinstance(inner, BaseChatModel) and inner.output_version == "v1" else None
    spec = GraphSpec(team, settings, OwnFunctions(extract, same, key, check=check, effect=effect))
    return PacerModel(spec, name=name, profile=_shared_profile(_models_of(spec)), output_version=version)


def _roles_of(spec: GraphSpec) -> Roles:
    """Empty if each call has to name its own voters."""
    return spec.team.roles(spec.settings) if spec.team.known_voters(spec.settings) else Roles([])


def _models_of(spec: GraphSpec) -> list[Model]:
    return _roles_of(spec).everyone


def _may_be_cached(model: Model) -> bool:
    return isinstance(model, OpenAIModel) and getattr(model.connection.chat_model, "cache", None) is not False


def _shared_profile(models: Sequence[Model]) -> dict[str, Any] | None:
    """What all the models can do, as far as they say: the least of their limits, and the abilities that none lacks."""
    profiles = [model.profile for model in models if model.profile]
    shared = {}
    for name, value in (profiles[0] if profiles else {}).items():
        values = [profile.get(name, False if isinstance(value, bool) else value) for profile in profiles]
        shared[name] = min(values) if isinstance(value, int) else value
    return shared or None


class PacerModel(BaseChatModel):
    _spec: GraphSpec = PrivateAttr()

    def __init__(self, spec: GraphSpec, **fields: Any) -> None:
        # A cache could not tell two of the user's functions apart, or two models on the LangChain path.
        models = _models_of(spec)
        is_known = spec.own == OwnFunctions() and models and all(map(_may_be_cached, models))
        super().__init__(**{"cache": None if is_known else False, **fields, "disable_streaming": True})
        self._spec = spec

    @property
    def _llm_type(self) -> str:
        return "pacer"

    @property
    def model_name(self) -> str | None:
        """Agents choose their prompts and their way to get structured output by it."""
        return next((model.name for model in _models_of(self._spec)), None)

    @property
    def _identifying_params(self) -> dict[str, Any]:
        roles = _roles_of(self._spec)
        return {
            "model": self.model_name,
            "models": [[model.name, model.address, dict(model.fields), model.limit] for model in roles.everyone],
            "roles": [len(roles.voters), bool(roles.escalation)] if roles.voters else None,
            "settings": self._spec.settings.model_dump(exclude_defaults=True),
            "overrides": as_overrides(_configurable().get("pacer")),
        }

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        # With the inner model's provider, summarisation would take a whole vote's usage for the size of the history.
        name = kwargs.get("model") or self.model_name or "pacer"
        return {**super()._get_ls_params(stop, **kwargs), "ls_provider": "pacer", "ls_model_name": name}

    def _get_invocation_params(self, stop: list[str] | None = None, **kwargs: Any) -> dict[str, Any]:
        shown = {name: value for name, value in kwargs.items() if not name.startswith("pacer_")}
        return super()._get_invocation_params(stop, **shown)

    def invoke(self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any) -> AIMessage:
        with with_value(_config_of_call, config):
            return super().invoke(input, config, **kwargs)

    async def ainvoke(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> AIMessage:
        with with_value(_config_of_call, config):
            return await super().ainvoke(input, config, **kwargs)

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        reply = self._vote(messages, {**kwargs, "stop": stop}, run_manager)
        if run_manager:
            run_manager.on_llm_new_token(reply.text, chunk=ChatGenerationChunk(message=as_chunk(reply)))
        return ChatResult(generations=[ChatGeneration(message=reply)])

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        reply = await self._avote(messages, {**kwargs, "stop": stop}, run_manager)
        if run_manager:
            await run_manager.on_llm_new_token(reply.text, chunk=ChatGenerationChunk(message=as_chunk(reply)))
        return ChatResult(generations=[ChatGeneration(message=reply)])

    def _vote(self, messages: list[BaseMessage], arguments: dict[str, Any], run: Any) -> AIMessage:
        lenient, call = arguments.pop(RETURNS_UNUSABLE, False), model_call(messages, arguments, _configurable())
        return _reply(answer(self._spec, call, self._under(run, CallbackManager)), lenient=lenient)

    async def _avote(self, messages: list[BaseMessage], arguments: dict[str, Any], run: Any) -> AIMessage:
        lenient, call = arguments.pop(RETURNS_UNUSABLE, False), model_call(messages, arguments, _configurable())
        return _reply(await aanswer(self._spec, call, self._under(run, AsyncCallbackManager)), lenient=lenient)

    def _under(
        self,
        run: CallbackManagerForLLMRun | AsyncCallbackManagerForLLMRun | None,
        manager: type[CallbackManager | AsyncCallbackManager],
    ) -> RunnableConfig:
        """Tracers see the graph's nodes under this call. What streams to the user sees only the reply."""
        config = RunnableConfig(run_name=self.name or "pacer")
        if run:
            handlers = list(run.inheritable_handlers)
            given = manager(handlers, list(handlers), run.run_id, inheritable_tags=list(run.inheritable_tags))
            config["callbacks"] = unstreamed(given)
        return config

    # Nothing can be streamed before the vote. These go through `invoke`, because `_stream` gets no run to trace under.
    def stream(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> Iterator[AIMessageChunk]:
        yield as_chunk(self.invoke(input, config, **kwargs))

    async def astream(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> AsyncIterator[AIMessageChunk]:
        callbacks: Any = (config or {}).get("callbacks") or []
        if config and any(map(streams_to_user, getattr(callbacks, "handlers", callbacks))):
            # `astream_events` ignores the tokens of the run whose id it chose, and our chunk comes after its end.
            config = {**config, "run_id": None}
        yield as_chunk(await self.ainvoke(input, config, **kwargs))

    # Only `stream_events` reaches these two.
    def _stream(
        self, messages: list[BaseMessage], stop: list[str] | None = None, run_manager: Any = None, **kwargs: Any
    ) -> Iterator[ChatGenerationChunk]:
        yield ChatGenerationChunk(message=as_chunk(self._vote(messages, {**kwargs, "stop": stop}, run_manager)))

    async def _astream(
        self, messages: list[BaseMessage], stop: list[str] | None = None, run_manager: Any = None, **kwargs: Any
    ) -> AsyncIterator[ChatGenerationChunk]:
        yield ChatGenerationChunk(message=as_chunk(await self._avote(messages, {**kwargs, "stop": stop}, run_manager)))

    def bind_tools(
        self,
        tools: Sequence[dict[str, Any] | type | Callable[..., Any] | BaseTool],
        *,
        tool_choice: dict[str, Any] | str | bool | None = None,
        strict: bool | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """As `ChatOpenAI.bind_tools`. No tool runs while sampling."""
        return self.bind(
            **tool_arguments(_models_of(self._spec), tools, tool_choice=tool_choice, strict=strict, **kwargs)
        )

    def with_structured_output(
        self,
        schema: dict[str, Any] | type | None = None,
        *,
        method: str | None = None,
        include_raw: bool = False,
        strict: bool | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, dict[str, Any] | BaseModel]:
        """As the inner model's `with_structured_output`. Only replies that are valid under `schema` vote."""
        output = schema if isinstance(schema, type) and issubclass(schema, BaseModel) else None
        arguments = format_arguments(_models_of(self._spec), schema, output, method=method, strict=strict, **kwargs)
        as_call = "response_format" not in arguments
        return parsed_from(self.bind(**arguments), output, as_call=as_call, include_raw=include_raw)


def _reply(result: Result, *, lenient: bool) -> AIMessage:
    try:
        return reply_of(result)
    except NoAnswer as error:
        if lenient and error.reply:
            return error.reply
        raise


def _configurable() -> dict[str, Any]:
    return ensure_config(_config_of_call.get()).get("configurable", {})


def as_chunk(reply: AIMessage) -> AIMessageChunk:
    calls = [
        tool_call_chunk(name=call["name"], args=json.dumps(call["args"]), id=call["id"], index=index)
        for index, call in enumerate(reply.tool_calls)
    ]
    same = reply.model_dump(include={"content", "id", "additional_kwargs", "response_metadata", "usage_metadata"})
    return AIMessageChunk(**same, tool_call_chunks=calls, chunk_position="last")
