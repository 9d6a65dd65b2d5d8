"""Every private or unstable name of our dependencies that we rely on. Check these before widening a version bound."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatGenerationChunk
from langchain_core.runnables import Runnable, RunnableConfig

if TYPE_CHECKING:
    from langchain_openai.chat_models.base import BaseChatOpenAI

# langchain-core

STRUCTURED_OUTPUT_NOTE = "ls_structured_output_format"
"""The argument that `with_structured_output` binds for tracers. No server takes it."""


def llm_type(model: object) -> str | None:
    return getattr(model, "_llm_type", None)


def traced_provider(model: BaseChatModel) -> str | None:
    """The provider's name as the model gives it to tracers."""
    return model._get_ls_params().get("ls_provider")


def has_sync_stream(model: BaseChatModel) -> bool:
    return type(model)._stream is not BaseChatModel._stream


def streams_to_user(handler: object) -> bool:
    """Whether a callback handler feeds a user's stream of messages or events."""
    return hasattr(handler, "tap_output_iter")


def message_id_for(run_id: object) -> str:
    """The id that LangChain gives a reply that came without one."""
    return f"lc_run--{run_id}-0"


def is_made_up_id(message_id: str | None) -> bool:
    """Whether LangChain gave a message its id, and not the server."""
    return str(message_id).startswith("lc_")


# langchain, which we do not depend on


def configured_model(model: Any, config: RunnableConfig) -> Runnable[Any, Any] | None:
    """What a configurable model of `init_chat_model` stands for under `config`. None for any other model."""
    return model._model(config) if type(model).__name__ == "_ConfigurableModel" else None


# langchain-openai


def default_params(model: "BaseChatOpenAI") -> dict[str, Any]:
    """The fields that the model puts into every request."""
    return model._default_params


def uses_responses_api(model: "BaseChatOpenAI", fields: Mapping[str, Any]) -> bool:
    return model._use_responses_api(dict(fields))


def written_messages(model: "BaseChatOpenAI", messages: Sequence[BaseMessage]) -> list[dict[str, Any]]:
    """The messages as the model would send them."""
    written: list[dict[str, Any]] = model._get_request_payload(messages)["messages"]
    return written


def keep_response_ids(model: "BaseChatOpenAI") -> None:
    """Change `model` so that the last chunk of a stream has the response's id, which `ChatOpenAI` drops."""
    convert = model._convert_chunk_to_generation_chunk

    def with_id(chunk: dict[str, Any], *more: Any, **named: Any) -> ChatGenerationChunk | None:
        converted = convert(chunk, *more, **named)
        if converted and (converted.generation_info or {}).get("finish_reason") and chunk.get("id"):
            converted.message.response_metadata["id"] = chunk["id"]
        return converted

    vars(model)["_convert_chunk_to_generation_chunk"] = with_id
