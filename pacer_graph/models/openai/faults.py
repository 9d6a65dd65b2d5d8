"""Turning a server's complaint into the right kind of error."""

import json
import re
import time
from email.utils import parsedate_to_datetime
from typing import Any

from pacer_graph.errors import (
    ContextFull,
    ContextOverflow,
    Denied,
    LogprobsRefused,
    OutOfFiles,
    PromptCut,
    Refused,
    ServerError,
    Transient,
    Unavailable,
    Unreachable,
)
from pacer_graph.models.openai.endpoint import Endpoint

WITHOUT_LOGPROBS = (
    "To go without logprobs, use the method majority, or the adaptive preset (Settings.adaptive(), or --preset "
    "adaptive where a command has it)."
)
_LONGEST_WAIT = 600.0
_OVERFLOW = re.compile(r"max_model_len|context[ _](?:length|size|window)|maximum model length", re.IGNORECASE)
_CONTEXT_LENGTH = re.compile(r"(?:max_model_len=|context length (?:is|of) |context size \(|length \()(\d+)")
_PROMPT_TOKENS = re.compile(r"(\d+) (?:tokens from the input|in the messages|of text input)|has (\d+) input tokens")
_NO_LOGPROBS = re.compile(r"log_?probs|can handle the requested parameters", re.IGNORECASE)
_REMEDIES = {
    401: "check the key (PACER_API_KEY)",
    403: "check the key (PACER_API_KEY)",
    404: "check the model's name, and that the base URL ends in /v1",
}


def http_fault(status: int, body: bytes, retry_after: str | None) -> ServerError:
    fault = _classify(status, f"HTTP {status}: {_complaint(body)[1]}")
    if isinstance(fault, Transient):
        fault.retry_after = _seconds(retry_after)
    return fault


def stream_fault(body: bytes, *, generating: bool) -> ServerError:
    """An error inside HTTP 200. Once tokens have come, the request itself was fine."""
    code, words = _complaint(body)
    return _classify(500 if generating or code is None else code, words)


def _classify(status: int, words: str) -> ServerError:
    if "context size has been exceeded" in words.lower():
        return ContextFull(words)
    if _NO_LOGPROBS.search(words) and (status in (400, 403, 404, 422) or "not supported" in words):
        return LogprobsRefused(words)
    if status == 429 and "request too large" in words.lower():  # for the rate limit, so waiting cannot help
        return Refused(words)
    if status == 429 and "exceeded your current quota" in words.lower():
        return Denied(words)
    if status in (429, 502, 503, 504):
        unavailable = Unavailable(words)
        unavailable.rate_limited = status == 429
        return unavailable
    if status >= 500 or status in (408, 409):
        return Transient(words)
    if status in _REMEDIES:
        return Denied(f"{words.rstrip('.')}; {_REMEDIES[status]}")
    if _OVERFLOW.search(words):
        overflow = ContextOverflow(words)
        if length := _CONTEXT_LENGTH.search(words):
            overflow.context_length = int(length[1])
        if prompt := _PROMPT_TOKENS.search(words):
            overflow.prompt_tokens = int(prompt[1] or prompt[2])
        return overflow
    return Refused(words)


def _complaint(body: bytes) -> tuple[int | None, str]:
    """The status code inside a body, if any, and the server's own words."""
    found: Any = body.decode(errors="replace")
    code = None
    try:
        found = json.loads(found)
    except (ValueError, RecursionError):
        found = re.sub(r"<[^<>]*>", " ", found)  # a proxy's error page
    if isinstance(found, dict):
        found = found.get("error") or found
    if isinstance(found, dict):
        code = found.get("code")
        found = found.get("message") or found.get("detail") or found
    words = " ".join(str(found).encode(errors="replace").decode().split())
    code = int(code) if isinstance(code, str) and code.isascii() and code.isdigit() and len(code) == 3 else code
    return code if isinstance(code, int) and code >= 400 else None, words or "no reason given"


def _seconds(retry_after: str | None) -> float | None:
    if retry_after is None:
        return None
    try:
        seconds = float(retry_after)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(retry_after).timestamp() - time.time()
        except ValueError:
            return None
    return min(seconds, _LONGEST_WAIT) if seconds >= 0 else None


def explained(error: ServerError, endpoint: Endpoint) -> ServerError:
    """The error as a sentence for the user."""
    words = str(error).rstrip(".")
    if isinstance(error, Unreachable):
        return Unreachable(
            f"Cannot reach {endpoint.address} ({words}): start a server there, "
            "point --base-url or PACER_BASE_URL at one, or use --local."
        )
    if isinstance(error, OutOfFiles):
        return OutOfFiles(f"No connection could be opened, because {words}.")
    if isinstance(error, PromptCut):
        return PromptCut(
            f"The question does not fit the server at {endpoint.address}: {words}. "
            "Serve a longer context (for Ollama, set OLLAMA_CONTEXT_LENGTH), and give it as context_length."
        )
    verb = "refused the request" if isinstance(error, Refused) else "keeps failing"
    remedy = f" {WITHOUT_LOGPROBS}" if isinstance(error, LogprobsRefused) else ""
    return type(error)(f"The server at {endpoint.address} {verb}: {words}.{remedy}")
