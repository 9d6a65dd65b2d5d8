"""Errors in the shape that OpenAI's clients expect."""

import logging
import re
from typing import Any

from langchain_core.exceptions import ContextOverflowError

from pacer_graph.errors import InputError, PacerError
from pacer_graph.models.errors import ContextFull, ContextOverflow, Denied, NoAnswer, Refused, classified
from pacer_graph.records import Report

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
