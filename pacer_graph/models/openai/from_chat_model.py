"""Reading a `Connection` off a `ChatOpenAI`, if the fast path can do all that it would."""

from collections.abc import Callable
from typing import Any

from langchain_core.runnables import RunnableBinding
from langchain_openai import AzureChatOpenAI
from langchain_openai.chat_models.base import BaseChatOpenAI

from pacer_graph.models.openai.connection import Connection, timeouts
from pacer_graph.models.openai.shapes import response_format_of

_SDK_HEADERS = ("x-stainless", "accept", "content-type", "user-agent", "authorization")


def connection_of(given: object) -> Connection | None:
    model, bound, config = given, {}, {}
    if isinstance(given, RunnableBinding):
        model, bound, config = given.bound, dict(given.kwargs), dict(given.config)
    if not isinstance(model, BaseChatOpenAI) or _has_its_own_transport(model):
        return None
    body = {**model._default_params, **bound}
    body.update(body.pop("extra_body", None) or {})
    if "max_tokens" in bound:
        body["max_completion_tokens"] = body.pop("max_tokens", None)
    name = body.pop("model")
    body.pop("ls_structured_output_format", None)
    if "response_format" in body:
        body["response_format"] = response_format_of(body["response_format"])
    transport = {name: body.pop(name, None) for name in ("extra_headers", "extra_query", "timeout")}
    sdk_headers = model.root_async_client.default_headers.items()
    headers = {k: v for k, v in sdk_headers if isinstance(v, str) and not k.lower().startswith(_SDK_HEADERS)}
    chunk_timeout = model.stream_chunk_timeout or float("inf")
    connection = Connection(
        base_url=str(model.root_async_client.base_url),
        model=name if "model_name" in model.model_fields_set or "model" in bound else None,
        key=_key(model),
        key_source="the api_key of your model",
        headers={**headers, **(model.default_headers or {})},
        query={name: str(value) for name, value in (model.default_query or {}).items()},
        body={name: value for name, value in body.items() if name not in (model.disabled_params or {})},
        proxy=model.openai_proxy,
        retries=Connection.retries if model.max_retries is None else model.max_retries,
        chat_model=model,
        chat_fields={
            "callbacks": [*_handlers(model.callbacks), *_handlers(config.get("callbacks"))],
            "tags": [*(model.tags or ()), *_listed(config.get("tags"))],
            "metadata": model.metadata,
            "rate_limiter": model.rate_limiter,
        },
        **{
            **({"stall_timeout": chunk_timeout} if "stream_chunk_timeout" in model.model_fields_set else {}),
            **timeouts(model.request_timeout),
        },
    ).for_call(transport)
    return None if connection.needs_responses_api({}) else connection


def _has_its_own_transport(model: BaseChatOpenAI) -> bool:
    # With a proxy, ChatOpenAI fills the clients in itself.
    own_client = not model.openai_proxy and (model.http_client is not None or model.http_async_client is not None)
    return (
        isinstance(model, AzureChatOpenAI) or own_client or bool(model.http_socket_options or model.disable_streaming)
    )


def _key(model: BaseChatOpenAI) -> str | Callable[[], Any] | None:
    """The key of the model's own client. A subclass such as ChatXAI may have OpenAI's key in `openai_api_key`."""
    return model.openai_api_key if callable(model.openai_api_key) else model.root_async_client.api_key or None


def _listed(value: Any) -> list[Any]:
    return list(value or ())


def _handlers(callbacks: Any) -> list[Any]:
    return _listed(getattr(callbacks, "handlers", callbacks))
