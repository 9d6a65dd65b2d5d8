"""Errors in the shape that OpenAI's clients expect."""

import logging
from typing import Any

from pacer_graph.errors import InputError, PacerError
from pacer_graph.models.errors import ContextOverflow, Denied, NoAnswer, QuestionTooLong, Refused

_log = logging.getLogger("pacer_graph")


class Fault(Exception):
    def __init__(self, status: int, message: str, code: str | None = None, param: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        kind = "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error"
        self.body: dict[str, Any] = {"error": {"message": message, "type": kind, "param": param, "code": code}}


def bad(param: str, why: str) -> Fault:
    return Fault(400, f"{param[:80]} {why}.", param=param[:80])


def as_fault(error: Exception) -> Fault:
    """A status under 500 keeps a client from paying for the same run again by itself."""
    if isinstance(error, Fault):
        return error
    if isinstance(error, Denied):
        # Its words may quote part of the key, so they go to the operator alone.
        _log.warning("%s", error)
        return Fault(502, "The model's server refused this endpoint's key or model; see its log.", "upstream_denied")
    if isinstance(error, ContextOverflow | QuestionTooLong):
        return Fault(400, str(error), "context_length_exceeded", "messages")
    if isinstance(error, InputError | Refused):
        return Fault(400, str(error))
    if isinstance(error, NoAnswer):
        return Fault(422, str(error), "no_answer")
    if isinstance(error, PacerError):
        return Fault(502, str(error), "upstream_error")
    _log.error("A request failed with %r.", error, exc_info=error)
    return Fault(500, "The request failed inside PACER; see its log.")
