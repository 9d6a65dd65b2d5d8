"""PACER as a LangChain chat model, so that any agent can use it in place of the model that it had."""

import json
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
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
from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda, RunnableMap, RunnablePassthrough
from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool
from langchain_core.utils.function_calling import convert_to_openai_tool
from pydantic import BaseModel, PrivateAttr

from pacer_graph.engine.session import Session
from pacer_graph.errors import InputError, NoAnswer
from pacer_graph.graph import PacerGraph, prompt_field, wire
from pacer_graph.hosts.model_call import model_call_config, reply_of
from pacer_graph.models.openai.from_model import endpoint_of, response_format_of
from pacer_graph.nodes.overrides import given_or_default, with_overrides
from pacer_graph.nodes.step import Setup
from pacer_graph.settings import Settings


def create_model(
    model: LanguageModelLike | None = None,
    settings: Settings | None = None,
    *,
    review_prompt: str | BasePromptTemplate[Any] | None = None,
    name: str = "pacer",
) -> BaseChatModel:
    """A chat model that answers each call with one PACER run of `model`, and gives back only the winning reply.

    It votes on tool calls, on objects, or on prose, whichever the call asks for. A reply's
    `response_metadata["pacer"]` has its `confidence`, `votes`, `tokens` and `warnings`.

    Args:
        model: A `ChatOpenAI`. Left out, `PACER_BASE_URL`, `PACER_MODEL` and `PACER_API_KEY` say where to connect.
        settings: By default, `PACER_SETTINGS` over `Settings.adaptive()`. Unless they name an `answer_format`,
            it is `auto`.
        review_prompt: Template text, a built-in name or a LangChain template, in place of the setting.
    """
    settings = given_or_default(settings, "adaptive")
    unnamed = {} if "answer_format" in settings.model_fields_set else {"answer_format": "auto"}
    settings = with_overrides(settings, {**unnamed, **prompt_field(review_prompt)})
    return PacerModel(Setup(Session(endpoint_of(model), settings.concurrency), settings), name=name)


class PacerModel(BaseChatModel):
    _setup: Setup = PrivateAttr()
    _graph: PacerGraph = PrivateAttr()

    def __init__(self, setup: Setup, **fields: Any) -> None:
        super().__init__(**fields)
        # A call is one step of its agent, which saves the reply. The run keeps no checkpoints of its own.
        self._setup, self._graph = setup, wire(setup, False, self.name or "pacer")

    @property
    def _llm_type(self) -> str:
        return "pacer"

    @property
    def _identifying_params(self) -> dict[str, Any]:
        endpoint = self._setup.session.endpoint
        chosen = self._setup.settings.model_dump(exclude_defaults=True)
        return {
            "model": endpoint.model,
            "base_url": endpoint.address,
            "request": dict(endpoint.body),
            "settings": chosen,
        }

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        name = kwargs.get("model") or self._setup.session.endpoint.model or "pacer"
        return {**super()._get_ls_params(stop, **kwargs), "ls_provider": "pacer", "ls_model_name": name}

    def _generate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        config = _config({**kwargs, "stop": stop}, run_manager, CallbackManager)
        with _apart_from_parent():
            reply = reply_of(self._graph.invoke(_input(messages), config))
        if run_manager:
            run_manager.on_llm_new_token(reply.text, chunk=ChatGenerationChunk(message=_as_chunk(reply)))
        return ChatResult(generations=[ChatGeneration(message=reply)])

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        config = _config({**kwargs, "stop": stop}, run_manager, AsyncCallbackManager)
        with _apart_from_parent():
            reply = reply_of(await self._graph.ainvoke(_input(messages), config))
        if run_manager:
            await run_manager.on_llm_new_token(reply.text, chunk=ChatGenerationChunk(message=_as_chunk(reply)))
        return ChatResult(generations=[ChatGeneration(message=reply)])

    # Nothing can be streamed before the vote. These go through `invoke`, because `_stream` gets no run to trace under.
    def stream(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> Iterator[AIMessageChunk]:
        yield _as_chunk(self.invoke(input, config, **kwargs))

    async def astream(
        self, input: LanguageModelInput, config: RunnableConfig | None = None, **kwargs: Any
    ) -> AsyncIterator[AIMessageChunk]:
        yield _as_chunk(await self.ainvoke(input, config, **kwargs))

    def bind_tools(
        self,
        tools: Sequence[dict[str, Any] | type | Callable[..., Any] | BaseTool],
        *,
        tool_choice: dict[str, Any] | str | bool | None = None,
        strict: bool | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """As `ChatOpenAI.bind_tools`. No tool runs while sampling."""
        if tool_choice in (True, "any"):
            tool_choice = "required"
        elif isinstance(tool_choice, str) and tool_choice not in ("auto", "none", "required"):
            tool_choice = {"type": "function", "function": {"name": tool_choice}}
        described = [convert_to_openai_tool(tool, strict=strict) for tool in tools]
        return self.bind(tools=described, **({"tool_choice": tool_choice} if tool_choice else {}), **kwargs)

    def with_structured_output(
        self,
        schema: dict[str, Any] | type | None = None,
        *,
        method: str = "json_schema",
        include_raw: bool = False,
        strict: bool | None = None,
        **kwargs: Any,
    ) -> Runnable[LanguageModelInput, dict[str, Any] | BaseModel]:
        """As `ChatOpenAI.with_structured_output`. Only replies that are valid under `schema` vote."""
        if method not in ("json_schema", "json_mode", "function_calling"):
            raise InputError(f"method must be json_schema, json_mode or function_calling, not {method!r}.")
        if schema is None and method != "json_mode":
            raise InputError(f"The method {method} needs a schema.")
        output = schema if isinstance(schema, type) and issubclass(schema, BaseModel) else None
        kwargs |= {
            "pacer_output": output,
            "ls_structured_output_format": {"kwargs": {"method": method}, "schema": schema},
        }
        if method == "function_calling" and schema is not None:
            voting = self.bind_tools([schema], tool_choice="required", strict=strict, **kwargs)
        else:
            asked = {"type": "json_object"} if method == "json_mode" else response_format_of(schema, strict)
            voting = self.bind(response_format=asked, **kwargs)
        parser: Runnable[AIMessage, Any] = RunnableLambda(partial(_parsed, output), name="parse")
        if not include_raw:
            return voting | parser
        parsed = RunnablePassthrough.assign(parsed=itemgetter("raw") | parser, parsing_error=lambda _: None)
        return RunnableMap(raw=voting) | parsed


def _parsed(output: type[BaseModel] | None, reply: AIMessage) -> Any:
    if not (votes := reply.response_metadata["pacer"]["votes"]):
        raise NoAnswer("Every attempt was cut off before its object was complete: raise max_tokens.")
    text = json.dumps(reply.tool_calls[0]["args"]) if reply.tool_calls else votes[0]["answer"]
    return output.model_validate_json(text) if output else json.loads(text)


def _input(messages: Sequence[BaseMessage]) -> dict[str, Any]:
    """Copies without ids, because the graph would give the caller's messages ids, and merge two that share one."""
    return {"messages": [message.model_copy(update={"id": None}) for message in messages]}


def _config(
    arguments: Mapping[str, Any],
    run: CallbackManagerForLLMRun | AsyncCallbackManagerForLLMRun | None,
    manager: type[CallbackManager | AsyncCallbackManager],
) -> RunnableConfig:
    """Tracers see the graph's nodes under this call. What streams to the user sees only the reply."""
    inherited = (var_child_runnable_config.get() or {}).get("configurable", {}).get("pacer")
    config = model_call_config(arguments, inherited)
    if run:
        handlers = [handler for handler in run.inheritable_handlers if not hasattr(handler, "tap_output_iter")]
        config["callbacks"] = manager(handlers, list(handlers), run.run_id, inheritable_tags=list(run.inheritable_tags))
    return config


@contextmanager
def _apart_from_parent() -> Iterator[None]:
    """Inside an agent's node the graph would otherwise run as its subgraph, with its thread and its streams."""
    token = var_child_runnable_config.set(None)
    try:
        yield
    finally:
        var_child_runnable_config.reset(token)


def _as_chunk(reply: AIMessage) -> AIMessageChunk:
    calls = [
        tool_call_chunk(name=call["name"], args=json.dumps(call["args"]), id=call["id"], index=index)
        for index, call in enumerate(reply.tool_calls)
    ]
    same = reply.model_dump(include={"content", "id", "response_metadata", "usage_metadata"})
    return AIMessageChunk(**same, tool_call_chunks=calls, chunk_position="last")
