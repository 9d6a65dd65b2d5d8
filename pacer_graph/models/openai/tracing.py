"""Shows each request to LangChain's callbacks, tracers and usage counters as a call of a chat model."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

from langchain_core.callbacks import AsyncCallbackManager, AsyncCallbackManagerForLLMRun
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, LLMResult

from pacer_graph.answers.thinking import unescaped
from pacer_graph.models.base import CallOptions, Request
from pacer_graph.models.handlers import kept_off_loop, may_block
from pacer_graph.models.messages import reply_message, usage
from pacer_graph.records import Completion

_SERIALIZED = {"lc": 1, "type": "not_implemented", "id": ["pacer_graph", "PacerChat"], "name": "PacerChat"}
_PARAMETERS = ("model", "max_completion_tokens", "max_tokens", "temperature", "top_p", "top_k", "seed", "top_logprobs")


class Traced:
    """The callbacks of one try. Tokens reach a user's handlers through a queue, so that the stream reads on."""

    def __init__(self, model_fields: Mapping[str, Any], options: CallOptions) -> None:
        """`model_fields` are the callbacks, tags and metadata of the user's model."""
        config, model = options.config, options.server["model"]
        described = {"ls_provider": "openai", "ls_model_type": "chat", "ls_model_name": model}
        self._manager = AsyncCallbackManager.configure(
            config.get("callbacks"),
            model_fields.get("callbacks"),
            inheritable_tags=config.get("tags"),
            # The tag keeps these tokens out of a parent graph's message stream.
            local_tags=["nostream", *model_fields.get("tags", ())],
            inheritable_metadata={**config.get("metadata", {}), **described},
            local_metadata=model_fields.get("metadata"),
        )
        self._model, self._quiet = model, options.quiet
        self.has_handlers = bool(self._manager.handlers)
        self.may_block = any(map(may_block, self._manager.handlers))
        self._manager.handlers = list(map(kept_off_loop, self._manager.handlers))
        self._run: AsyncCallbackManagerForLLMRun | None = None
        self._queue: asyncio.Queue[Callable[[], Awaitable[None]] | None] = asyncio.Queue()
        self._relay: asyncio.Task[None] | None = None

    async def start(self, request: Request, body: Mapping[str, Any]) -> None:
        parameters = {field: body[field] for field in _PARAMETERS if field in body}
        (self._run,) = await self._manager.on_chat_model_start(
            _SERIALIZED,
            [list(request.messages)],
            invocation_params={**parameters, "_type": "openai-chat", "stop": None, "stream": False},
            options={"stop": None},
            name=request.name,
            batch_size=1,
        )

    async def tokens(self, cancel: Callable[[], None], text: str, confidences: list[float | None]) -> None:
        if self._run is None or self._quiet:
            return
        chunk = ChatGenerationChunk(message=AIMessageChunk(content=text))
        tell = partial(self._run.on_llm_new_token, text, chunk=chunk, confidences=confidences, cancel=cancel)
        if not self.may_block:
            await tell()
            return
        self._queue.put_nowait(tell)
        self._relay = self._relay or asyncio.create_task(self._pass_on(cancel))

    async def _pass_on(self, cancel: Callable[[], None]) -> None:
        try:
            while tell := await self._queue.get():
                await tell()
        except Exception:  # of a handler with `raise_error`, and `catch_up` raises it
            cancel()
            raise

    async def catch_up(self) -> None:
        if self._relay:
            self._queue.put_nowait(None)
            await self._relay
            self._relay = None

    async def end(self, said: Completion, finish_reason: str | None) -> None:
        if self._run is None:
            return
        spent = usage(0 if said.shares_request else said.prompt_tokens, said.tokens, said.cached_tokens)
        message = reply_message(
            unescaped(said.text),
            said.tool_calls,
            {},
            id=f"lc_run--{self._run.run_id}-0",
            usage_metadata=None if self._quiet else spent,
            response_metadata={"model_name": self._model, "finish_reason": finish_reason},
        )
        await self._run.on_llm_end(LLMResult(generations=[[ChatGeneration(message=message)]]))

    async def fail(self, error: BaseException) -> None:
        if self._relay:
            self._relay.cancel()
            await asyncio.gather(self._relay, return_exceptions=True)
        if self._run:
            await self._run.on_llm_error(error, response=LLMResult(generations=[[]]))
