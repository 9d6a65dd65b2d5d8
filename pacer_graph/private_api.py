"""Every private or unstable name of our dependencies that we rely on. Check these before widening a version bound."""

import asyncio
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatGenerationChunk
from langchain_core.runnables import Runnable, RunnableConfig
from langgraph._internal._config import ensure_config
from langgraph._internal._constants import CONFIG_KEY_RESUMING, CONFIG_KEY_STREAM, CONFIG_KEY_TASK_ID
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.constants import CONFIG_KEY_CHECKPOINTER
from langgraph.pregel._read import ChannelRead
from langgraph.pregel.protocol import StreamProtocol
from langgraph.runtime import get_runtime

if TYPE_CHECKING:
    from langchain_openai.chat_models.base import BaseChatOpenAI

# Python


def before_thread_pools_close(work: Callable[[], object]) -> None:
    """They close before `atexit` runs, in a hook of this kind, and the last hook to be registered runs first."""
    import_module("concurrent.futures.thread")
    threading._register_atexit(work)  # type: ignore[attr-defined]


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


# langgraph


def channel_values(config: RunnableConfig, names: Iterable[str]) -> dict[str, Any]:
    """The graph's state, for a node that was only given its `Send`."""
    values: dict[str, Any] = ChannelRead.do_read(config, select=list(names))
    return values


def checkpointer_of(config: RunnableConfig) -> BaseCheckpointSaver[Any] | None:
    saver = config.get("configurable", {}).get(CONFIG_KEY_CHECKPOINTER)
    return saver if isinstance(saver, BaseCheckpointSaver) else None


async def finished_writes(config: RunnableConfig, channel: str) -> list[Any]:
    """What the other tasks of this node's step had written before the run was stopped."""
    given, execution = config.get("configurable", {}), get_runtime().execution_info
    if not ((saver := checkpointer_of(config)) and execution):
        return []
    graphs_namespace = given.get("checkpoint_ns", "").rpartition("|")[0]
    place = {**given, "checkpoint_ns": graphs_namespace, "checkpoint_id": execution.checkpoint_id}
    try:
        stored = await asyncio.to_thread(saver.get_tuple, {"configurable": place})
    except NotImplementedError:  # a saver that is only async
        return []
    return [value for _, name, value in (stored and stored.pending_writes) or () if name == channel]


def is_in_a_node(config: RunnableConfig) -> bool:
    """Whether a graph that is given this config runs as a node of another."""
    return CONFIG_KEY_TASK_ID in config.get("configurable", {})


def inherited_configurable(config: RunnableConfig) -> dict[str, Any]:
    """As a graph that is given this config will see it, with what comes from the node that calls it."""
    return ensure_config(config).get("configurable", {})


def is_resuming(configurable: Mapping[str, Any]) -> bool:
    """Whether this is the first step of a parent that was resumed or forked."""
    return bool(configurable.get(CONFIG_KEY_RESUMING))


def filtered_parent_stream(config: RunnableConfig, shown: Callable[[str, Any], Any]) -> dict[str, Any]:
    """The `configurable` under which a parent streams each `shown(mode, chunk)` of a subgraph that is not None."""
    if (stream := inherited_configurable(config).get(CONFIG_KEY_STREAM)) is None:
        return {}

    def send(part: tuple[tuple[str, ...], str, Any]) -> None:
        namespace, mode, chunk = part
        if (chunk := shown(mode, chunk)) is not None:
            stream((namespace, mode, chunk))

    return {CONFIG_KEY_STREAM: StreamProtocol(send, stream.modes)}
