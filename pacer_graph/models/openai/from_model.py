"""Reading an Endpoint off a langchain-openai chat model."""

import re
from collections.abc import Callable
from typing import Any

from langchain_core.runnables import RunnableBinding
from langchain_core.utils.function_calling import convert_to_openai_function
from langchain_openai import AzureChatOpenAI
from langchain_openai.chat_models.base import BaseChatOpenAI
from pydantic import BaseModel

from pacer_graph.errors import InputError
from pacer_graph.models.openai.endpoint import Endpoint

_RESPONSES_API = ("use_responses_api", "reasoning", "include", "truncation", "context_management")
_SDK_HEADERS = ("x-stainless", "accept", "content-type", "user-agent", "authorization")


def endpoint_of(given: object) -> Endpoint:
    if given is None:
        return Endpoint.from_environment()
    model, bound, config = given, {}, {}
    if isinstance(given, RunnableBinding):
        model, bound, config = given.bound, dict(given.kwargs), dict(given.config)
    if not isinstance(model, BaseChatOpenAI) or isinstance(model, AzureChatOpenAI):
        raise InputError(f"model must be a ChatOpenAI for an OpenAI-compatible server, not {type(model).__name__}.")
    _refuse_unusable(model)

    body = {**model._default_params, **bound}
    body.update(body.pop("extra_body", None) or {})
    if "max_tokens" in bound:
        body["max_completion_tokens"] = body.pop("max_tokens", None)
    name = body.pop("model")
    body.pop("ls_structured_output_format", None)
    if "response_format" in body:
        body["response_format"] = response_format_of(body["response_format"])
    sdk_headers = model.root_async_client.default_headers.items()
    headers = {k: v for k, v in sdk_headers if isinstance(v, str) and not k.lower().startswith(_SDK_HEADERS)}
    headers.update({**(model.default_headers or {}), **body.pop("extra_headers", {})})
    query = {**(model.default_query or {}), **body.pop("extra_query", {})}
    timeouts = _timeouts(model, body.pop("timeout", model.request_timeout))
    return Endpoint(
        base_url=str(model.root_async_client.base_url),
        model=name if "model_name" in model.model_fields_set or "model" in bound else None,
        key=_key(model),
        headers=headers,
        query={name: str(value) for name, value in query.items()},
        body={name: value for name, value in body.items() if name not in (model.disabled_params or {})},
        proxy=model.openai_proxy,
        retries=Endpoint.retries if model.max_retries is None else model.max_retries,
        chat_fields={
            "callbacks": [*_handlers(model.callbacks), *_handlers(config.get("callbacks"))],
            "tags": [*(model.tags or ()), *_listed(config.get("tags"))],
            "metadata": model.metadata,
            "rate_limiter": model.rate_limiter,
        },
        **timeouts,
    )


def response_format_of(given: Any, strict: bool | None = None) -> Any:
    """A response format as the API takes it, from that form, a JSON Schema, a pydantic model or a TypedDict."""
    if given is None or (isinstance(given, dict) and given.get("type") in ("json_schema", "json_object", "text")):
        return given
    if isinstance(given, dict) and "schema" in given and "name" in given:
        return {"type": "json_schema", "json_schema": given}
    if isinstance(given, type) and issubclass(given, BaseModel) and not strict:
        described: dict[str, Any] = {"name": given.__name__, "schema": given.model_json_schema()}
    elif isinstance(given, dict) and not strict and not {"parameters", "function"} & given.keys():
        described = {"name": str(given.get("title", "answer")), "schema": given}
    else:
        described = convert_to_openai_function(given, strict=strict)
        described["schema"] = described.pop("parameters")
    return {"type": "json_schema", "json_schema": {**described, "name": re.sub(r"[^\w-]", "_", str(described["name"]))}}


def _key(model: BaseChatOpenAI) -> str | Callable[[], Any] | None:
    """The key of the model's own client. A subclass such as ChatXAI may have OpenAI's key in `openai_api_key`."""
    return model.openai_api_key if callable(model.openai_api_key) else model.root_async_client.api_key or None


def _listed(value: Any) -> list[Any]:
    return list(value or ())


def _handlers(callbacks: Any) -> list[Any]:
    return _listed(getattr(callbacks, "handlers", callbacks))


def _refuse_unusable(model: BaseChatOpenAI) -> None:
    for name in _RESPONSES_API:
        if getattr(model, name):
            raise InputError(f"The model's {name} cannot be honoured: PACER uses the chat completions API.")
    # With a proxy, ChatOpenAI fills these in itself.
    for name in () if model.openai_proxy else ("http_client", "http_async_client"):
        if getattr(model, name) is not None:
            raise InputError(
                f"The model's {name} cannot be honoured: PACER has its own transport. "
                "Use default_headers, openai_proxy, timeout or SSL_CERT_FILE."
            )
    if model.http_socket_options:
        raise InputError("The model's http_socket_options cannot be honoured: PACER has its own transport.")


def _timeouts(model: BaseChatOpenAI, timeout: Any) -> dict[str, Any]:
    connect: float | None
    read: float | None
    if isinstance(timeout, int | float):
        connect, read = min(timeout, Endpoint.connect_timeout), timeout
    elif isinstance(timeout, tuple):
        connect, read = timeout[:2]
    else:
        connect, read = getattr(timeout, "connect", None), getattr(timeout, "read", None)
    if read is None and "stream_chunk_timeout" in model.model_fields_set:
        read = model.stream_chunk_timeout or float("inf")
    return {
        "connect_timeout": connect or Endpoint.connect_timeout,
        "stall_timeout": read or Endpoint.stall_timeout,
    }
