"""The HTTP around a run: error replies, who may ask, deadlines for slow clients, and metrics."""

import asyncio
import hmac
import ipaddress
import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from langchain_core.exceptions import ContextOverflowError
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from pacer_graph.errors import InputError, PacerError
from pacer_graph.models.errors import ContextFull, ContextOverflow, Denied, NoAnswer, Refused, classified
from pacer_graph.records import Report, was_started

_log = logging.getLogger("pacer_graph")
_TOO_LONG = re.compile(
    r"The question (takes|has) [\d,]+ (tokens|bytes)|The question does not fit|silently cut the prompt"
)
_WITHOUT_RESPONSES = (
    "This endpoint has no Responses API. Make the client use chat completions: use_responses_api=False in LangChain, "
    'set_default_openai_api("chat_completions") in the OpenAI Agents SDK, openai.chat(model) in the AI SDK, '
    "or client.chat.completions.create in OpenAI's own."
)


class Fault(Exception):
    """An error in the shape that OpenAI's clients expect."""

    def __init__(self, status: int, message: str, code: str | None = None, param: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        kind = "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error"
        self.body: dict[str, Any] = {"error": {"message": message, "type": kind, "param": param, "code": code}}


def bad(param: str, why: str) -> Fault:
    return Fault(400, f"{param[:80]} {why}.", param=param[:80])


def no_route(status: int, method: str, path: str) -> Fault:
    if "responses" in path.split("/"):
        return Fault(404, _WITHOUT_RESPONSES, "unsupported_api")
    routes = "POST /v1/chat/completions and GET /v1/models, so a client's base URL must end in /v1"
    return Fault(status, f"There is no {method} {path[:100]} here. This endpoint has {routes}.", "unknown_url")


def raise_if_too_long(report: Report) -> None:
    """With an escalation, a run whose models all fail raises nothing, and has only their words."""
    failed = [str(trace["reason"]) for trace in report["traces"] if trace["status"] == "failed"]
    if not any(trace["status"] in ("finished", "truncated") for trace in report["traces"]):
        for words in failed:
            if _TOO_LONG.search(words) or isinstance(classified(400, words), ContextOverflow | ContextFull):
                raise _too_long(words)


def raise_if_all_failed(report: Report) -> None:
    """Raise what such a run would have raised without an escalation."""
    if any(trace["status"] in ("finished", "truncated") for trace in report["traces"]):
        return
    errors = [_error_in(str(trace["reason"])) for trace in report["traces"] if trace["status"] == "failed"]
    if errors:  # the request is to blame only if every model says so
        raise next((error for error in errors if not isinstance(error, Refused)), errors[0])


def _error_in(words: str) -> PacerError:
    status = re.search(r"HTTP (\d{3})", words)
    error = classified(int(status[1]), words) if status else None
    return next((kind for kind in (Denied, Refused) if isinstance(error, kind)), PacerError)(words)


def _too_long(words: str) -> Fault:
    """A client then shortens its history. Some look for the code, and others for one of these two phrases."""
    message = f"The input exceeds the context window, which is the model's maximum context length. {words}"
    return Fault(400, message, "context_length_exceeded", "messages")


def as_fault(error: Exception) -> Fault:
    """A status under 500 keeps a client from paying for the same run again by itself."""
    if isinstance(error, Fault):
        return error
    if isinstance(error, Denied):
        # Its words may quote part of the key, so they go to the operator alone.
        _log.warning("%s", error)
        return Fault(502, "The model's server refused this endpoint's key or model; see its log.", "upstream_denied")
    if isinstance(error, ContextOverflowError | ContextFull):
        return _too_long(str(error))
    if isinstance(error, InputError | Refused):
        return _too_long(str(error)) if _TOO_LONG.search(str(error)) else Fault(400, str(error))
    if isinstance(error, NoAnswer):
        return Fault(422, str(error), "no_answer")
    if isinstance(error, PacerError):
        return Fault(502, str(error), "upstream_error")
    _log.error("A request failed with %r.", error, exc_info=error)
    return Fault(500, "The request failed inside PACER; see its log.")


class Access:
    """With a key, whoever has it. Without one, programs on this machine, but not web pages that its browser shows."""

    def __init__(self, host: str, key: str | None) -> None:
        if key is None and not is_loopback(host):
            raise InputError(f"Anyone who can reach {host!r} could use the endpoint: set PACER_SERVE_KEY first.")
        self._key = key

    def check(self, headers: Mapping[str, str]) -> None:
        if self._key is not None:
            scheme, _, given = headers.get("Authorization", "").partition(" ")
            same = hmac.compare_digest(given.strip().encode(errors="replace"), self._key.encode(errors="replace"))
            if not same or scheme.lower() != "bearer":
                raise Fault(401, "The key is missing or wrong: send PACER_SERVE_KEY as the API key.", "invalid_api_key")
            return
        host = headers.get("Host", "")
        # A page can reach loopback under a name of its own, by pointing that name here.
        if not is_loopback(_name_in(host)):
            raise Fault(403, "Without PACER_SERVE_KEY, the endpoint answers only to a loopback address.", "wrong_host")
        from_elsewhere = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if from_elsewhere or headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise Fault(403, "Without PACER_SERVE_KEY, the endpoint refuses requests from web pages.", "wrong_origin")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


MAX_BODY_BYTES = 8 * 2**20
BODY_SECONDS = 60.0
REPLY_SECONDS = 30.0


async def body_of(request: web.Request) -> bytes:
    """The request's body. It has a deadline, as the reply has, since a client may simply stop."""
    if (request.content_length or 0) <= MAX_BODY_BYTES:
        try:
            with suppress(web.HTTPRequestEntityTooLarge):
                async with asyncio.timeout(BODY_SECONDS):
                    return await request.read()
        except (TimeoutError, web.RequestPayloadError, ConnectionError):
            raise Fault(400, f"The body could not be read within {BODY_SECONDS:g} s.") from None
    raise Fault(413, f"The body is above the limit of {MAX_BODY_BYTES // 2**20} MB.")


async def send(request: web.Request, response: web.StreamResponse, rest: bytes = b"") -> web.StreamResponse:
    """End the response, or else the connection. One that has ended already is left as it is."""
    if transport := request.transport:
        transport.set_write_buffer_limits(0)  # so that writing waits for the last byte
        try:
            async with asyncio.timeout(REPLY_SECONDS):
                await response.prepare(request)
                await response.write_eof(rest)
        except (TimeoutError, ConnectionError):
            transport.abort()
    return response


_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800)


class Metrics:
    """What the endpoint tells Prometheus."""

    def __init__(self, open_streams: Callable[[], int], requests: Callable[[], int]) -> None:
        self._registry = registry = CollectorRegistry()
        self.runs = Counter("pacer_runs", "Runs, by how they ended.", ["outcome"], registry=registry)
        self.refusals = Counter("pacer_refusals", "Error replies, by status.", ["status"], registry=registry)
        self.seconds = Histogram("pacer_run_seconds", "How long runs took.", buckets=_SECONDS, registry=registry)
        self._tokens = Counter("pacer_tokens", "Tokens of the runs that ended.", ["phase"], registry=registry)
        self._cancelled = Counter(
            "pacer_cancellations", "Streams that were closed early.", ["reason"], registry=registry
        )
        Gauge("pacer_open_streams", "Streams open to the model's server.", registry=registry).set_function(open_streams)
        Gauge("pacer_open_requests", "Requests that run or wait.", registry=registry).set_function(requests)
        for outcome in ("answered", "failed", "abandoned"):
            self.runs.labels(outcome)

    def count(self, report: Report) -> None:
        for phase in ("warmup", "online", "review", "packet", "prompt"):
            self._tokens.labels(phase).inc(report["tokens"][phase])
        for trace in filter(was_started, report["traces"]):
            for ended in (trace, trace["review"]):
                if ended and ended["status"] == "cancelled":
                    self._cancelled.labels(ended["reason"] or "callback").inc()

    def text(self) -> bytes:
        return generate_latest(self._registry)
