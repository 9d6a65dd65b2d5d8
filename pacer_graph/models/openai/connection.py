"""Where to connect and what to send, read from the user's chat model or the environment."""

import asyncio
import inspect
import os
import urllib.request
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any
from urllib.parse import urlsplit

from langchain_core.runnables import RunnableBinding
from langchain_openai import AzureChatOpenAI, ChatOpenAI
from langchain_openai.chat_models.base import BaseChatOpenAI

from pacer_graph import private_api
from pacer_graph.errors import InputError
from pacer_graph.models.errors import redacted, secrets_in
from pacer_graph.models.fields import response_format_of

DEFAULT_BASE_URL = "http://localhost:8000/v1"

_SDK_HEADERS = ("x-stainless", "accept", "content-type", "user-agent", "authorization")


@dataclass(frozen=True, repr=False)
class Connection:
    """A server's address and key, and the fields that go into every request to it."""

    base_url: str
    model: str | None = None
    key: str | Callable[[], Any] | None = None
    key_source: str = "PACER_API_KEY"
    headers: Mapping[str, str] = field(default_factory=dict)
    query: Mapping[str, str] = field(default_factory=dict)
    body: Mapping[str, Any] = field(default_factory=dict)
    """Request fields such as temperature, with `extra_body` merged in."""
    proxy: str | None = None
    connect_timeout: float = 5.0
    stall_timeout: float = 300.0
    retries: int = 3
    chat_model: BaseChatOpenAI | None = None
    """The user's own, if the connection was read off one."""
    chat_fields: Mapping[str, Any] = field(default_factory=dict)
    """The model's own callbacks, tags, metadata and rate limiter."""
    _secrets: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        try:
            url = urlsplit(self.base_url)
            valid = url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
        except ValueError:
            valid = False
        if not valid:
            shown = self.base_url.rpartition("@")[2]
            raise InputError(f"The base URL {shown!r} is not an address such as {DEFAULT_BASE_URL}.")
        loopback = url.hostname in ("localhost", "127.0.0.1", "::1")
        if self.proxy is None and not loopback and not urllib.request.proxy_bypass(url.netloc.rpartition("@")[2]):
            proxies = urllib.request.getproxies()
            object.__setattr__(self, "proxy", proxies.get(url.scheme) or proxies.get("all"))
        if self.proxy and not self.proxy.startswith(("http://", "https://")):
            raise InputError("The proxy must be an http:// or https:// address; or list the server in NO_PROXY.")
        refuse_unusable(self.body)
        self._secrets.update(secrets_in(self.base_url, self.headers, self.query), secrets_in(self.proxy or ""))

    @classmethod
    def from_environment(
        cls, base_url: str | None = None, model: str | None = None, body: Mapping[str, Any] | None = None
    ) -> "Connection":
        return cls(
            base_url or os.environ.get("PACER_BASE_URL") or DEFAULT_BASE_URL,
            model or os.environ.get("PACER_MODEL") or None,
            os.environ.get("PACER_API_KEY", "").strip() or None,
            body=body or {},
        )

    def for_call(self, arguments: Mapping[str, Any]) -> "Connection":
        """With the `extra_headers`, `extra_query` and `timeout` among a call's arguments."""
        changes = timeouts(arguments.get("timeout"))
        if headers := arguments.get("extra_headers"):
            changes["headers"] = {**self.headers, **headers}
        if query := arguments.get("extra_query"):
            changes["query"] = {**self.query, **{name: str(value) for name, value in query.items()}}
        return replace(self, **changes) if changes else self

    @cached_property
    def writer(self) -> BaseChatOpenAI:
        """Spells messages and tools exactly as the user's model would for chat completions. It sends nothing."""
        return self.chat_model.model_copy(update={"use_responses_api": False}) if self.chat_model else plain_writer()

    @property
    def profile(self) -> Mapping[str, Any] | None:
        return self.chat_model.profile if self.chat_model else None

    def needs_responses_api(self, fields: Mapping[str, Any]) -> bool:
        if (model := self.chat_model) is None:
            return False
        if urlsplit(self.base_url).hostname != "api.openai.com":  # elsewhere, a model's name says nothing of its API
            model = model.model_copy(update={"model_name": ""})
        return private_api.uses_responses_api(model, {**self.body, **fields})

    @property
    def address(self) -> str:
        """The base URL, fit to be shown."""
        url = urlsplit(self.base_url)
        return f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}".rstrip("/")

    def url(self, path: str) -> str:
        """A path with a leading slash lies beside `/v1`, as `/metrics` does."""
        url = urlsplit(self.base_url)
        base = url.path.rstrip("/")
        return url._replace(path=base.removesuffix("/v1") + path if path[0] == "/" else f"{base}/{path}").geturl()

    async def request_headers(self) -> dict[str, str]:
        key = await asyncio.to_thread(self.key) if callable(self.key) else self.key
        key = await key if inspect.isawaitable(key) else key
        own = urlsplit(self.base_url).username or "authorization" in map(str.lower, self.headers)
        if not key or own:
            return dict(self.headers)
        self._secrets.add(key)
        return {**self.headers, "Authorization": f"Bearer {key}"}

    def redact(self, text: str) -> str:
        return redacted(text, self._secrets)


@cache
def plain_writer() -> BaseChatOpenAI:
    return ChatOpenAI.model_construct(model_name="", use_responses_api=False)


def timeouts(timeout: Any) -> dict[str, Any]:
    """The fields of a `Connection` for a timeout as OpenAI's SDK takes it."""
    if isinstance(timeout, int | float):
        connect, read = min(timeout, Connection.connect_timeout), timeout
    elif isinstance(timeout, tuple):
        connect, read = timeout[:2]
    else:
        connect, read = getattr(timeout, "connect", 0), getattr(timeout, "read", 0)
    return {name: value for name, value in {"connect_timeout": connect, "stall_timeout": read}.items() if value}


def refuse_unusable(body: Mapping[str, Any]) -> None:
    for name, unusable, why in [
        ("n", body.get("n") not in (None, 1), "a vote gives back one reply; use attempts"),
        ("functions", bool(body.get("functions")), "it is the old form of tools; use those"),
        ("include_reasoning", body.get("include_reasoning") is False, "it removes the logprobs"),
        ("messages", "messages" in body, "the conversation comes from the graph's input"),
    ]:
        if unusable:
            raise InputError(f"The model's {name} cannot be honoured: {why}.")


def connection_of(given: object) -> Connection | None:
    """The connection of a `ChatOpenAI`, if the fast path can do all that it would."""
    model, bound, config = given, {}, {}
    if isinstance(given, RunnableBinding):
        model, bound, config = given.bound, dict(given.kwargs), dict(given.config)
    if not isinstance(model, BaseChatOpenAI) or _has_its_own_transport(model):
        return None
    body = {**private_api.default_params(model), **bound}
    body.update(body.pop("extra_body", None) or {})
    if "max_tokens" in bound:
        body["max_completion_tokens"] = body.pop("max_tokens", None)
    name = body.pop("model")
    body.pop(private_api.STRUCTURED_OUTPUT_NOTE, None)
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
