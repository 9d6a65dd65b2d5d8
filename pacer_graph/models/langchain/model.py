"""A `Model` that is any LangChain chat model, with whatever wrappers it has."""

import asyncio
from contextlib import suppress
from typing import Any

from cachetools import LRUCache
from langchain_core.globals import get_llm_cache
from langchain_core.language_models import BaseChatModel
from langchain_core.outputs import ChatGenerationChunk
from langchain_core.runnables import Runnable, RunnableConfig
from langchain_openai.chat_models.base import BaseChatOpenAI

from pacer_graph.errors import InputError
from pacer_graph.models.base import DEFAULT_MAX_TOKENS, CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.call import StreamingModel
from pacer_graph.models.handlers import without_tokens
from pacer_graph.models.langchain.arguments import name_of, own_fields, own_limit, server_of
from pacer_graph.models.langchain.call import LangChainCall
from pacer_graph.models.langchain.sampling_values import sampling_of
from pacer_graph.models.langchain.wrappers import Bound, first_choice
from pacer_graph.records import Server

_MOST_COPIES = 64


class LangChainModel(StreamingModel):
    may_hide_tools = True

    def __init__(self, runnable: Runnable[Any, Any], concurrency: int) -> None:
        self._runnable = runnable
        self.refuse_logprobs: set[str] = set()
        """The models, by name, that worked only without."""
        self._copies: LRUCache[tuple[int, str], tuple[object, Any]] = LRUCache(_MOST_COPIES)
        server = f"object {id(runnable)}"
        with suppress(TypeError):  # `init_chat_model()` may leave the choice of a model to each call
            first = first_choice(Bound(runnable, {}, {}))
            self.name, self.fields = name_of(first.model), own_fields(first)
            self.profile = getattr(first.model, "profile", None)
            self.limit = own_limit(first) or DEFAULT_MAX_TOKENS
            server, self.has_server_defaults = server_of(first.model), hasattr(first.model, "temperature")
            self.holds_votes = getattr(first.model, "_llm_type", None) == "pacer"
        super().__init__(self.name or "the configured model", concurrency, server)

    def is_same_as(self, other: Model) -> bool:
        """A name does not say where a model is served, or how it is set up."""
        return isinstance(other, LangChainModel) and _set_up_of(self._runnable) == _set_up_of(other._runnable)

    def bound_for(self, options: CallOptions) -> Bound:
        given = options.config
        config = RunnableConfig(
            callbacks=given.get("callbacks"),
            tags=given.get("tags", []),
            metadata=given.get("metadata", {}),
            configurable=dict(options.originals.get("configurable", given.get("configurable", {}))),
        )
        return Bound(self._runnable, {}, config)

    async def describe(self, options: CallOptions) -> Server:
        try:
            first = await asyncio.to_thread(first_choice, self.bound_for(options))
        except (TypeError, ValueError) as error:
            raise InputError(f"The model cannot be built from this call's config: {error}") from error
        model = first.model
        context = getattr(model, "num_ctx", None) or (getattr(model, "profile", None) or {}).get("max_input_tokens")
        server: Server = {"model": name_of(model), "kind": "other", "context_length": context}
        return {**server, "sampling": sampling_of(first), "one_choice": True}

    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        return LangChainCall(self, request, options, on_tokens)

    def copy_of(self, model: Any, changes: dict[str, Any], *, quiet: bool) -> Any:
        """The model with these fields changed and its cache off. Copies are kept, because a model may have state."""
        if getattr(model, "cache", False) is not False and (model.cache is not None or get_llm_cache() is not None):
            changes = {**changes, "cache": False}
        key = id(model), repr([changes, quiet])
        if quiet and getattr(model, "callbacks", None):
            changes = {**changes, "callbacks": without_tokens(model.callbacks)}
        if not (changes or isinstance(model, BaseChatOpenAI)):
            return model
        if key not in self._copies:
            self._copies[key] = model, _keeping_ids(model.model_copy(update=changes))  # holding it keeps its id unique
        return self._copies[key][1]


def _set_up_of(model: Runnable[Any, Any]) -> object:
    """A provider's model is told by its plain fields. Any other may hide what it does, and so is only itself."""
    package = type(model).__module__.partition(".")[0]
    if not (isinstance(model, BaseChatModel) and package.startswith("langchain_") and package != "langchain_core"):
        return id(model)
    values = {name: getattr(model, name) for name in type(model).model_fields}
    return type(model), {name: value for name, value in values.items() if isinstance(value, str | int | float | dict)}


def _keeping_ids(copy: Any) -> Any:
    """`ChatOpenAI` drops the response's id from a stream, and only that id tells a reply from a cache."""

    def with_id(chunk: dict[str, Any], *more: Any, **named: Any) -> ChatGenerationChunk | None:
        converted: ChatGenerationChunk | None = convert(chunk, *more, **named)
        if converted and (converted.generation_info or {}).get("finish_reason") and chunk.get("id"):
            converted.message.response_metadata["id"] = chunk["id"]
        return converted

    if isinstance(copy, BaseChatOpenAI):
        convert = copy._convert_chunk_to_generation_chunk
        vars(copy)["_convert_chunk_to_generation_chunk"] = with_id
    return copy
