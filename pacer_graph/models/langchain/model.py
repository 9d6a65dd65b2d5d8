"""A `Model` that is any LangChain chat model: calling it, and reading its chunks."""

import asyncio
import json
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import aclosing, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import openai
from cachetools import LRUCache
from langchain_core.exceptions import ContextOverflowError, ModelConnectionError, ModelError
from langchain_core.globals import get_llm_cache
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage, ToolMessage
from langchain_core.messages.ai import UsageMetadata, add_ai_message_chunks
from langchain_core.runnables import Runnable, RunnableConfig
from langchain_core.runnables.config import merge_configs
from langchain_openai.chat_models.base import BaseChatOpenAI
from pydantic import SecretStr

from pacer_graph import background, private_api
from pacer_graph.background import on_new_thread
from pacer_graph.errors import InputError, TraceCancelled
from pacer_graph.models.base import DEFAULT_MAX_TOKENS, CallOptions, Generation, Model, OnTokens, Request
from pacer_graph.models.call import Call, StreamingModel
from pacer_graph.models.callbacks import UsageTaker, without_tokens
from pacer_graph.models.errors import (
    ContextOverflow,
    LogprobsRefused,
    Refused,
    ServerError,
    Transient,
    Unreachable,
    classified,
    is_unsupported,
    redacted,
    secrets_in,
)
from pacer_graph.models.fields import SAMPLING_FIELDS, is_greedy
from pacer_graph.models.gate import Activity
from pacer_graph.models.langchain.arguments import (
    Bound,
    ask_through,
    first_choice,
    name_of,
    own_fields,
    own_limit,
    prepare,
    sampling_of,
    server_of,
    url_of,
)
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.models.transcript import (
    Alternative,
    Choice,
    ChoiceLogprobs,
    Delta,
    Event,
    PromptDetails,
    Token,
    Transcript,
    Usage,
)
from pacer_graph.records import Completion, Server, ToolCall

_MOST_COPIES = 64

Take = Callable[[Any], Coroutine[Any, Any, bool]]
"""Takes in a chunk on our loop, and says whether to read on."""

_LONGEST_COMPLAINT = 600

_FINISH_KEYS = ("normalized_finish_reason", "finish_reason", "stop_reason", "stopReason", "done_reason")
_ENDINGS = {
    **dict.fromkeys(("tool_call", "complete", "completed", "function_call"), "stop"),
    **dict.fromkeys(("max_tokens", "max_output_tokens", "model_context_window_exceeded"), "length"),
    **dict.fromkeys(("safety", "recitation", "guardrail_intervened", "content_filtered"), "content_filter"),
}
# With these, a stream that ends with no reason was cut. Other classes may never give one.
_ALWAYS_GIVE_A_REASON = ("langchain_openai", "langchain_anthropic", "langchain_ollama", "langchain_google")


class LangChainModel(StreamingModel):
    """Streams through the model's own methods, with whatever wrappers it has."""

    may_hide_tools = True
    holds_votes = False
    """Whether it is one of `create_model`."""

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
            self.holds_votes = private_api.llm_type(first.model) == "pacer"
        super().__init__(self.name or "the configured model", concurrency, server)

    def is_set_up_like(self, other: Model) -> bool:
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
            copy = model.model_copy(update=changes)
            if isinstance(copy, BaseChatOpenAI):  # only its id tells a reply from a cache
                private_api.keep_response_ids(copy)
            self._copies[key] = model, copy  # holding the model keeps its id unique
        return self._copies[key][1]


def _set_up_of(model: Runnable[Any, Any]) -> object:
    """A provider's model is told by its plain fields. Any other may hide what it does, and so is only itself."""
    package = type(model).__module__.partition(".")[0]
    if not (isinstance(model, BaseChatModel) and package.startswith("langchain_") and package != "langchain_core"):
        return id(model)
    values = {name: getattr(model, name) for name in type(model).model_fields}
    return type(model), {name: value for name, value in values.items() if isinstance(value, str | int | float | dict)}


class LangChainCall(Call):
    """The model's own retries and fallbacks apply. We only add waiting for a server that is busy or away."""

    def __init__(
        self, model: LangChainModel, request: Request, options: CallOptions, on_tokens: OnTokens | None
    ) -> None:
        super().__init__(model, request, options, on_tokens)
        self._owner = model
        self._secrets: set[str] = set()
        self._dropped: list[str] = []

    async def completion(self) -> Completion:
        return replace(await super().completion(), dropped_fields=self._dropped)

    async def send(self) -> None:
        await self.take_stream()
        if self.cancelled:
            return
        self.begin_try()
        with self.receiving() as activity:
            try:
                bound = self._owner.bound_for(self.options)
                await self.unless_cancelled(partial(ask_through, bound, partial(self._ask, activity)))
            except InputError:
                raise
            except Exception as error:
                raise _as_ours(error, self._secrets) from None

    async def _ask(self, activity: Activity, bound: Bound) -> None:
        name = name_of(bound.model)
        self._secrets |= _secrets_of(bound, self.options)
        request, refuses = replace(self.request, limit=self.limit), name in self._owner.refuse_logprobs
        request, self._dropped = replace(request, logprobs=None) if refuses else request, []
        while True:
            try:
                await self._stream(bound, request, activity)
                break
            except Exception as error:
                if (plainer := self._without_refused(request, bound, _as_ours(error, self._secrets))) is None:
                    raise
                request = plainer
        if self.request.logprobs and not request.logprobs:  # only now is it certain that they were the cause
            self._owner.refuse_logprobs.add(name)

    def _without_refused(self, request: Request, bound: Bound, error: ServerError) -> Request | None:
        """The request without what the model has refused, if it can do without that."""
        if isinstance(error, LogprobsRefused):
            return replace(request, logprobs=None) if request.logprobs else None
        words, fields = str(error) if isinstance(error, Refused) else "", dict(request.fields)
        if name := next((name for name in SAMPLING_FIELDS if name in fields and is_unsupported(name, words)), None):
            del fields[name]
        elif "thinking" in words and "thinking" not in fields and _may_lack_its_thinking(bound, request):
            name, fields["thinking"] = "thinking", None
        else:
            return None
        self._dropped.append(name)
        return replace(request, fields=fields)

    async def _stream(self, bound: Bound, request: Request, activity: Activity) -> None:
        prepared = await asyncio.to_thread(prepare, bound, request, self.options, self._owner.fields)
        model = self._owner.copy_of(prepared.model, prepared.changes, quiet=self.options.quiet)
        config, taker = merge_configs(bound.config, {"run_name": request.name, "tags": ["nostream"]}), UsageTaker()
        if self.options.quiet:
            config["callbacks"] = without_tokens(config.get("callbacks"), first=taker)
        transcript, chunks, is_open = self.begin_try(), list[AIMessage](), True

        async def take(chunk: Any) -> bool:
            if not is_open:
                return False
            chunks.append(chunk if isinstance(chunk, AIMessage) else AIMessage(getattr(chunk, "content", chunk)))
            _add_chunk(transcript, chunks[-1])
            activity.accepted, activity.event_at = True, background.now()
            if transcript.fresh_confidences:
                self.hand_over()
            if transcript.tokens >= request.limit + (not self.options.budgeted):
                transcript.finish_reason = "length"
            return not (self.cancelled or transcript.finish_reason)

        try:
            await _read(model, list(prepared.messages), config, prepared.arguments, take, self.options.callers_loop)
        except TraceCancelled:  # by a guard among the user's callbacks
            self.cancelled = True
        except openai.LengthFinishReasonError:  # under a response format, OpenAI's SDK raises for these two endings
            transcript.finish_reason = "length"
        except openai.ContentFilterFinishReasonError:
            transcript.finish_reason = "content_filter"
        except BaseException:
            _add_usage(transcript, chunks, taker.usage)
            raise
        finally:
            is_open = False
        if self.cancelled or transcript.finish_reason:
            _add_usage(transcript, chunks, taker.usage)
        else:
            _finish(transcript, chunks, taker.usage, model, as_text=prepared.is_structured)
            transcript.response_id = _greedy_id(bound, request.fields) or transcript.response_id


async def _read(
    model: Any,
    messages: list[BaseMessage],
    config: RunnableConfig,
    arguments: dict[str, Any],
    take: Take,
    callers_loop: asyncio.AbstractEventLoop | None,
) -> None:
    """Stream as the caller would have, because an async client breaks if it is used on two event loops."""
    ours = asyncio.get_running_loop()

    def read_sync() -> None:
        with closing(model.stream(messages, config, **arguments)) as stream:
            for chunk in stream:
                if not asyncio.run_coroutine_threadsafe(take(chunk), ours).result():
                    return

    async def read_async() -> None:
        async with aclosing(model.astream(messages, config, **arguments)) as stream:
            async for chunk in stream:
                if not await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(take(chunk), ours)):
                    return

    if _streams_sync(model, callers_loop is None):
        await asyncio.wrap_future(on_new_thread(read_sync))
    else:
        await background.run(read_async(), callers_loop or "models")


def _may_lack_its_thinking(bound: Bound, request: Request) -> bool:
    """Claude cannot think in a tool loop that another model began."""
    return bool(getattr(bound.model, "thinking", None)) and isinstance(request.messages[-1], ToolMessage)


def _secrets_of(bound: Bound, options: CallOptions) -> set[str]:
    own = vars(bound.model)
    places = {**own, **bound.arguments, **options.originals}
    named = (places.get(name) or {} for name in ("default_headers", "default_query", "extra_headers", "extra_query"))
    keys = {value.get_secret_value() for value in own.values() if isinstance(value, SecretStr)}
    return keys | secrets_in(url_of(bound.model) or "", *named)


def _streams_sync(model: object, caller_is_sync: bool) -> bool:
    has_sync, has_async = (getattr(model, name, None) is not None for name in ("http_client", "http_async_client"))
    if has_sync != has_async:  # the user's one client must not be passed by
        return has_sync
    return caller_is_sync and isinstance(model, BaseChatModel) and private_api.has_sync_stream(model)


def _as_ours(error: Exception, secrets: set[str]) -> ServerError:
    if isinstance(error, ServerError):
        return error
    words = redacted(" ".join(f"{type(error).__name__}: {error}".split()), secrets)[:_LONGEST_COMPLAINT]
    status, ours = getattr(error, "status_code", None), ServerError()
    if isinstance(status, int) and status >= 400:
        ours = classified(
            status, words, "", getattr(getattr(error, "response", None), "headers", {}).get("retry-after")
        )
    elif isinstance(error, ModelConnectionError | ConnectionError) or type(error).__name__ == "ConnectError":
        ours = Unreachable(words)
    else:
        ours = Refused(words) if isinstance(error, ModelError) and not error.is_retryable else Transient(words)
    if isinstance(error, ContextOverflowError) and not isinstance(ours, ContextOverflow):
        ours = ContextOverflow(words)
    ours.original = error
    return ours


def completion_of(reply: AIMessage, model: object) -> Completion:
    """A whole reply that the model has already given."""
    _add_chunk(transcript := Transcript(), reply)
    _finish(transcript, [reply], None, model, as_text=False, is_whole=True)
    return transcript.completion()


def _greedy_id(bound: Bound, fields: Mapping[str, Any]) -> str | None:
    """A fallback may be greedy where the first choice is not. Under one response id, its equal replies count once."""
    return f"greedy {name_of(bound.model)}" if is_greedy({**sampling_of(bound), **fields}) else None


def _add_chunk(transcript: Transcript, chunk: AIMessage) -> None:
    blocks = chunk.content_blocks if chunk.additional_kwargs or not isinstance(chunk.content, str) else []
    thought = "".join(block.get("reasoning", "") for block in blocks if block["type"] == "reasoning")
    delta = Delta(content=str(chunk.text), reasoning=thought or chunk.additional_kwargs.get("reasoning_content"))
    listed = chunk.response_metadata.get("logprobs") or ()
    tokens = list(map(_token, (listed.get("content") or ()) if isinstance(listed, Mapping) else listed))
    if not (tokens or delta.content or delta.reasoning) and (_calls(chunk, whole=False) or _refusal(chunk)):
        tokens = [Token()]
    if not isinstance(chunk.content, str):  # an API with blocks never has its thinking inside the text
        transcript.note_that_thinking_is_apart()
    transcript.add(Event(choices=[Choice(delta, ChoiceLogprobs(tokens))]))


def _finish(
    transcript: Transcript,
    chunks: Sequence[AIMessage],
    spent: UsageMetadata | None,
    model: object,
    *,
    as_text: bool,
    is_whole: bool = False,
) -> None:
    """Take in the end of a stream that ran out by itself. With `as_text`, its one call is the object asked for."""
    whole = _merged(chunks)
    reasons = [str(whole.response_metadata[key]).lower() for key in _FINISH_KEYS if whole.response_metadata.get(key)]
    reason = min(reasons, key="other".__eq__, default=None)  # LangChain's word for a reason that it does not know
    if (
        reason is None
        and not is_whole
        and any(base.__module__.startswith(_ALWAYS_GIVE_A_REASON) for base in type(model).__mro__)
    ):
        raise Transient("the stream ended with no finish reason")
    content, calls = whole.content, _calls(whole, whole=True)
    if as_text and calls:
        transcript.replace_reply(calls[0]["arguments"])
        content, calls = [block for block in content if isinstance(block, dict) and not _is_call(block)] or "", []
    transcript.finish_reason, transcript.tool_calls = _ENDINGS.get(reason or "", reason or "stop"), calls
    transcript.response_id = whole.response_metadata.get("id") or (
        None if private_api.is_made_up_id(whole.id) else whole.id
    )
    beside = {key: value for key, value in whole.additional_kwargs.items() if key not in ("parsed", "tool_calls")}
    about = {key: value for key, value in whole.response_metadata.items() if key != "logprobs"}
    transcript.message = {
        **({} if isinstance(content, str) else {"content": content}),
        "additional_kwargs": {**beside, **({"refusal": refusal} if (refusal := _refusal(whole)) else {})},
        "response_metadata": {**about, ASKED_MODEL: name_of(model)},
    }
    _add_usage(transcript, chunks, spent)


def _add_usage(transcript: Transcript, chunks: Sequence[AIMessage], spent: UsageMetadata | None) -> None:
    """Take in the usage that the model reported, which is truer than our count of its chunks."""
    for usage in filter(None, [spent or _merged(chunks).usage_metadata]):
        # A service tier puts its name first, as in `flex_cache_read`. Anthropic splits its writes by their lifetime.
        details = cast(Mapping[str, int], usage.get("input_token_details", {})).items()
        read = sum(count or 0 for name, count in details if name.endswith("cache_read"))
        written = sum(count or 0 for name, count in details if name.endswith("cache_creation") or "ephemeral" in name)
        generated = max(usage["output_tokens"], 0 if transcript.finish_reason else transcript.tokens)
        of_cache = PromptDetails(read, written)
        transcript.add(Event(usage=Usage(usage["input_tokens"], generated, of_cache, usage["total_tokens"])))
    transcript.spread_text_over_tokens()


def _merged(chunks: Sequence[AIMessage]) -> AIMessage:
    streamed = [chunk for chunk in chunks if isinstance(chunk, AIMessageChunk)]
    return add_ai_message_chunks(*streamed) if streamed else chunks[-1] if chunks else AIMessage("")


def _token(listed: Any) -> Token:
    tops = listed.get("top_logprobs") or ()
    return Token(listed.get("token"), [Alternative(top.get("logprob")) for top in tops])


def _calls(message: AIMessage, *, whole: bool) -> list[ToolCall]:
    """With their arguments as written: LangChain would complete JSON that stops half way."""
    if isinstance(message, AIMessageChunk):
        written = [(call["id"], call["name"], call["args"]) for call in message.tool_call_chunks]
    else:
        written = [(call["id"], call["name"], json.dumps(call["args"], default=str)) for call in message.tool_calls]
        written += [(call["id"], call["name"] or "?", call["args"]) for call in message.invalid_tool_calls]
    # The arguments of a provider's built-in tool stream as a call with no name.
    return [
        ToolCall(id=i or "", name=name or "", arguments=args or "") for i, name, args in written if name or not whole
    ]


def _is_call(block: Mapping[str, Any]) -> bool:
    return block.get("type") in ("tool_use", "tool_call", "function_call", "text")


def _refusal(message: AIMessage) -> str | None:
    blocks = [] if isinstance(message.content, str) else message.content
    refusals = (block.get("refusal") for block in blocks if isinstance(block, dict) and block.get("type") == "refusal")
    return message.additional_kwargs.get("refusal") or next(refusals, None)
