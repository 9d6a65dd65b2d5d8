"""The chat model through which LangChain's callbacks, tracers and usage counters see each call."""

from typing import Any

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage
from langchain_core.messages.ai import UsageMetadata
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_openai import ChatOpenAI
from pydantic import Field

from pacer_graph.server.stream import Stream

_TRACED_PARAMETERS = (
    "model",
    "max_completion_tokens",
    "temperature",
    "top_p",
    "top_k",
    "seed",
    "top_logprobs",
)


def usage(prompt_tokens: int, tokens: int) -> UsageMetadata:
    return {"input_tokens": prompt_tokens, "output_tokens": tokens, "total_tokens": prompt_tokens + tokens}


class PacerChat(ChatOpenAI):
    """Serves one Stream. The stock streaming keeps every chunk and merges them at the end."""

    source: Stream = Field(exclude=True, repr=False)

    @classmethod
    def reading(cls, source: Stream, **fields: Any) -> "PacerChat":
        # Not validated: that would build the SDK's HTTP clients, which are never used.
        return cls.model_construct(
            source=source,
            model_name=source.body["model"],
            cache=False,
            disable_streaming=True,
            output_version=None,
            openai_proxy=None,
            **fields,
        )

    @property
    def _serialized(self) -> dict[str, Any]:
        return {"lc": 1, "type": "not_implemented", "id": ["pacer_graph", "PacerChat"], "name": "PacerChat"}

    @property
    def _identifying_params(self) -> dict[str, Any]:
        return {name: self.source.body[name] for name in _TRACED_PARAMETERS if name in self.source.body}

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        source = self.source

        async def on_tokens(text: str, confidences: list[float | None]) -> None:
            if run_manager:
                chunk = ChatGenerationChunk(message=AIMessageChunk(content=text))
                await run_manager.on_llm_new_token(text, chunk=chunk, confidences=confidences, cancel=source.cancel)

        await source.read(on_tokens)
        said = source.transcript
        message = AIMessage(
            content=said.text,
            usage_metadata=usage(said.prompt_tokens, said.tokens),
            response_metadata={
                "model_name": self.model_name,
                "finish_reason": "cancelled" if source.cancelled else said.finish_reason,
            },
        )
        return ChatResult(generations=[ChatGeneration(message=message)])
