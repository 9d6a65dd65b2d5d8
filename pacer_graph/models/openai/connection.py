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

from langchain_openai import ChatOpenAI
from langchain_openai.chat_models.base import BaseChatOpenAI

from pacer_graph.errors import InputError
from pacer_graph.models.faults import redacted, secrets_in

DEFAULT_BASE_URL = "http://localhost:8000/v1"


@dataclass(frozen=True, repr=False)
class Connection:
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
        return model._use_responses_api({**self.body, **fields})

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
