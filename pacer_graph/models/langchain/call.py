"""One request to a LangChain chat model."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import aclosing, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import openai
from langchain_core.exceptions import ContextOverflowError, ModelConnectionError, ModelError
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import merge_configs
from pydantic import SecretStr

from pacer_graph import background
from pacer_graph.background import on_new_thread
from pacer_graph.errors import InputError, TraceCancelled
from pacer_graph.models.base import SAMPLING_FIELDS, CallOptions, OnTokens, Request
from pacer_graph.models.call import Call
from pacer_graph.models.errors import ContextOverflow, LogprobsRefused, Refused, ServerError, Transient, Unreachable
from pacer_graph.models.faults import classified, is_unsupported, redacted, secrets_in
from pacer_graph.models.gate import Activity
from pacer_graph.models.handlers import UsageTaker, without_tokens
from pacer_graph.models.langchain.arguments import name_of, prepare, url_of
from pacer_graph.models.langchain.chunks import add_chunk, count, finish, greedy_id
from pacer_graph.models.langchain.wrappers import Bound, ask_through
from pacer_graph.records import Completion

if TYPE_CHECKING:
    from pacer_graph.models.langchain.model import LangChainModel

Take = Callable[[Any], Coroutine[Any, Any, bool]]
"""Takes in a chunk on our loop, and says whether to read on."""

_LONGEST_COMPLAINT = 600


class LangChainCall(Call):
    """The model's own retries and fallbacks apply. We only add waiting for a server that is busy or away."""

    def __init__(
        self, model: "LangChainModel", request: Request, options: CallOptions, on_tokens: OnTokens | None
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
            add_chunk(transcript, chunks[-1])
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
            count(transcript, chunks, taker.usage)
            raise
        finally:
            is_open = False
        if self.cancelled or transcript.finish_reason:
            count(transcript, chunks, taker.usage)
        else:
            finish(transcript, chunks, taker.usage, model, as_text=prepared.is_structured)
            transcript.response_id = greedy_id(bound, request.fields) or transcript.response_id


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
    return caller_is_sync and isinstance(model, BaseChatModel) and type(model)._stream is not BaseChatModel._stream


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
