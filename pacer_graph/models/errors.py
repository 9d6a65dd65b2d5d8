"""The ways in which a model fails, and how a server's complaint is read as one of them.

Each is also one of LangChain's errors, so that retries and agents know it.
"""

import json
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from langchain_core.exceptions import ContextOverflowError, ModelError
from langchain_core.messages import AIMessage

from pacer_graph.errors import InputError, PacerError

WITHOUT_LOGPROBS = (
    "To go without logprobs, use the method majority, or the adaptive preset (Settings.adaptive(), or --preset "
    "adaptive where a command has it)."
)

_LONGEST_WAIT = 600.0
_SHORTEST_UNNAMED_KEY = 8
_NAMES_A_KEY = re.compile("auth|key|token|secret|cookie", re.IGNORECASE)
_OVERFLOW = re.compile(
    r"max_model_len|context[ _]?(?:length|size|window|limit)|maximum (?:model|prompt) length"
    r"|(?:prompt|input) is too long|input tokens exceed|input (?:token count|length).*exceeds|range of input length"
    r"|exceeded model token limit|`inputs` (?:tokens \+|must have less)|tokens in the prompt cannot exceed"
    r"|reduce the length of the messages",
    re.IGNORECASE,
)
_TOOL_NAME = re.compile(r"(?:function|tool) ['\"`][\w.-]+")
_CONTEXT_LENGTH = re.compile(
    r"(?:max_model_len=|context length (?:is|of) |context size \(|length \(|tokens` must be <= |\d \+ \d{1,9} > )(\d+)"
)
_PROMPT_TOKENS = re.compile(
    r"(\d+) (?:tokens from the input|in the messages|of text input|`inputs`|\+ \d+ >)|has (\d+) input tokens"
)
_NO_LOGPROBS = re.compile(r"log_?probs|can handle the requested parameters", re.IGNORECASE)
# Gemini's limit for a minute has the same words as OpenAI's empty account.
_PASSING_QUOTA = re.compile(r"retry in \d|retryDelay|RESOURCE_EXHAUSTED|per.?minute", re.IGNORECASE)
_RETRY_IN = re.compile(r'(?:retry in |"retryDelay": ?")(\d+(?:\.\d+)?)s')
_MODERATION = re.compile(
    r"moderation|guardrail|content[ _](?:policy|filter|management)|(?:input|prompt) was flagged|usage guidelines",
    re.IGNORECASE,
)
_NOT_SUPPORTED = re.compile(
    r"unsupported|n[o']t support|deprecated|unknown|unrecogni[sz]ed|not permitted|not allowed|\bonly\b|cannot both",
    re.IGNORECASE,
)
_REMEDIES = {
    401: "check the key",
    402: "check the account's credit",
    403: "check the key",
    404: "check the model's name, and that the base URL ends in /v1",
}


class QuestionTooLong(InputError, ContextOverflowError):
    """The question was found not to fit the context before anything was sent."""


class NoAnswer(PacerError, ModelError):
    """No attempt of a chat model's call gave a reply that could be used."""

    reply: AIMessage | None = None
    """One of those replies."""


class ServerError(PacerError, ModelError):
    original: Exception | None = None
    """What the user's own chat model raised for this, or would have."""


class Refused(ServerError):
    """The server rejected the request, so repeating it cannot help."""


class Denied(Refused):
    """The key, the model or the address is wrong, so every other request would be rejected too."""


class LogprobsRefused(Refused):
    """The server does not give the logprobs that the request asks for."""


class ContextOverflow(Refused, ContextOverflowError):
    context_length: int | None = None
    prompt_tokens: int | None = None


class PromptCut(ContextOverflow):
    """The server answered, but had dropped the start of the prompt."""


class Transient(ServerError):
    """Worth another try."""

    is_retryable = True
    retry_after: float | None = None


class Unreachable(Transient):
    """No connection could be made."""


class Unavailable(Transient):
    """The server, or a proxy before it, takes no more requests for now."""

    rate_limited = False
    """Whether it was HTTP 429, which says that the server is alive."""


class ContextFull(Transient):
    """The streams together have filled a context that they share."""


class OutOfFiles(Transient):
    """This process may open no more sockets."""


def reworded(error: ServerError, message: str) -> ServerError:
    """The error for the user. It is also of its original's class, so that their `except` clauses keep working."""
    if error.original is None:
        return type(error)(message)
    both = _both(type(error), type(error.original))(message)  # type: ignore[arg-type]
    vars(both).update(vars(error.original))
    return both


@cache
def _both(ours: type[ServerError], theirs: type[Exception]) -> type[ServerError]:
    def reduce(self: ServerError) -> tuple[Any, ...]:
        return ours, self.args  # pickle cannot find a class that has no name in a module

    plain = {name: getattr(Exception, name) for name in ("__init__", "__str__", "__repr__")}
    members = {**plain, "__new__": lambda cls, *_: theirs.__new__(cls), "__reduce__": reduce, "__module__": __name__}
    for bases in ((ours, theirs), (theirs, ours)):
        try:
            return type(ours.__name__, bases, members)
        except TypeError:  # the two cannot be combined in this order
            continue
    return ours


def http_fault(status: int, body: bytes, retry_after: str | None) -> ServerError:
    return classified(status, f"HTTP {status}: {_complaint(body)[1]}", body.decode(errors="replace"), retry_after)


def stream_fault(body: bytes, *, generating: bool) -> ServerError:
    """An error inside HTTP 200. Once tokens have come, the request itself was fine."""
    code, words = _complaint(body)
    return classified(500 if generating or code is None else code, words, body.decode(errors="replace"))


def classified(status: int, words: str, body: str = "", retry_after: str | None = None) -> ServerError:
    """`words` are what the user is told. The whole `body` may hold codes that say more."""
    fault = _of_status(status, words, f"{words} {body}")
    if isinstance(fault, Transient):
        in_words = _RETRY_IN.search(f"{words} {body}")
        fault.retry_after = _seconds(retry_after or (in_words[1] if in_words else None))
    return fault


def _of_status(status: int, words: str, whole: str) -> ServerError:
    if "context size has been exceeded" in words.lower():
        return ContextFull(words)
    if status == 403 and _MODERATION.search(words):  # it is about this request, and not about the key
        return Refused(words)
    if _NO_LOGPROBS.search(words) and (status in (400, 403, 404, 422) or "not supported" in words):
        return LogprobsRefused(words)
    if status == 429 and "request too large" in words.lower():  # for the rate limit, so waiting cannot help
        return Refused(words)
    is_quota = status == 429 and "exceeded your current quota" in words.lower()
    if is_quota and ("PerDay" in whole or not _PASSING_QUOTA.search(whole)):
        return Denied(words)
    if status in (429, 502, 503, 504, 529):
        unavailable = Unavailable(words)
        unavailable.rate_limited = status == 429
        return unavailable
    if status >= 500 or status in (408, 409):
        return Transient(words)
    if status in _REMEDIES:
        return Denied(f"{words.rstrip('.')}; {_REMEDIES[status]}")
    if _OVERFLOW.search(_TOOL_NAME.sub("", words)) or "context_length_exceeded" in whole:
        overflow = ContextOverflow(words)
        if length := _CONTEXT_LENGTH.search(words):
            overflow.context_length = int(length[1])
        if prompt := _PROMPT_TOKENS.search(words):
            overflow.prompt_tokens = int(prompt[1] or prompt[2])
        return overflow
    return Refused(words)


def is_unsupported(field: str, words: str) -> bool:
    """Whether a refusal says that the model takes no choice of `field`, and not that its value is out of range."""
    return field in words and _NOT_SUPPORTED.search(words) is not None


def without_remedy(message: str) -> str:
    """A message without our advice on the key or the model, for when those have turned out to be fine."""
    for remedy in _REMEDIES.values():
        if f"; {remedy}" in message:
            return message.rpartition(f"; {remedy}")[0] + "."
    return message


def _complaint(body: bytes) -> tuple[int | None, str]:
    """The status code inside a body, if any, and the server's own words."""
    found: Any = body.decode(errors="replace")
    code = None
    try:
        found = json.loads(found)
    except (ValueError, RecursionError):
        found = re.sub(r"<[^<>]*>", " ", found)  # a proxy's error page
    if isinstance(found, list) and found:  # Gemini
        found = found[0]
    if isinstance(found, dict):
        found = found.get("error") or found
    if isinstance(found, dict):
        code, metadata = found.get("code"), found.get("metadata")
        found = found.get("message") or found.get("detail") or found
        if isinstance(metadata, dict) and (raw := metadata.get("raw")):  # what OpenRouter's provider said
            found = (
                f"{found}: {_complaint((raw if isinstance(raw, str) else json.dumps(raw)).encode(errors='replace'))[1]}"
            )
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


def secrets_in(url: str, *named: Mapping[str, object]) -> set[str]:
    """Whatever in an address, headers or a query could be a key. Its name need not say so, as `sig` and `code` show."""
    parts = urlsplit(url)
    pairs = [*parse_qsl(parts.query), *((name, str(value)) for one in named for name, value in one.items())]
    values = ((name, value.rpartition(" ")[2]) for name, value in pairs)
    keys = {value for name, value in values if len(value) >= _SHORTEST_UNNAMED_KEY or _NAMES_A_KEY.search(name)}
    return {unquote(parts.password or ""), *keys}


def redacted(text: str, secrets: set[str]) -> str:
    """Servers quote a wrong key back. A very short one is a dummy, and hiding it would garble the text."""
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= 4:
            # In a URL or in JSON, any character but a letter or a digit may be escaped.
            spelled = (one if one.isalnum() else rf"(?:\\?{re.escape(one)}|(?:%\w\w)+|\+)" for one in secret)
            text = re.sub("".join(spelled), "***", text)
    return text
