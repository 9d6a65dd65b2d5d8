"""A failed request as the user gets it: a sentence with a remedy, of the class that `ChatOpenAI` would raise."""

import json

import httpx2
import openai
from langchain_openai.chat_models import base as langchain_openai

from pacer_graph.models.errors import (
    WITHOUT_LOGPROBS,
    ContextOverflow,
    LogprobsRefused,
    OutOfFiles,
    PromptCut,
    Refused,
    ServerError,
    Unreachable,
    reworded,
)
from pacer_graph.models.openai.connection import Connection

_BY_STATUS: dict[int, type[openai.APIStatusError]] = {
    400: langchain_openai.OpenAIInvalidRequestError,
    401: langchain_openai.OpenAIAuthenticationError,
    403: langchain_openai.OpenAIPermissionDeniedError,
    404: langchain_openai.OpenAIModelNotFoundError,
    409: openai.ConflictError,
    422: openai.UnprocessableEntityError,
    429: langchain_openai.OpenAIRateLimitError,
}


class _Overflow(langchain_openai.OpenAIContextOverflowError, langchain_openai.OpenAIInvalidRequestError):
    """`ChatOpenAI` raises the second for those servers whose words it does not know."""


def explained(error: ServerError, connection: Connection) -> ServerError:
    words, address = str(error).rstrip("."), connection.address
    if isinstance(error, Unreachable):
        remedy = "start a server there, point --base-url or PACER_BASE_URL at one, or use --local"
        error.original = langchain_openai.OpenAIConnectionError(request=_request(connection))
        return reworded(error, f"Cannot reach {address} ({words}): {remedy}.")
    if isinstance(error, OutOfFiles):
        return reworded(error, f"No connection could be opened, because {words}.")
    if isinstance(error, PromptCut):
        remedy = "Serve a longer context (for Ollama, set OLLAMA_CONTEXT_LENGTH), and give it as context_length."
        return reworded(error, f"The question does not fit the server at {address}: {words}. {remedy}")
    if words.endswith("check the key"):
        words += f" ({connection.key_source})"
    verb = "refused the request" if isinstance(error, Refused) else "keeps failing"
    remedy = f" {WITHOUT_LOGPROBS}" if isinstance(error, LogprobsRefused) else ""
    return reworded(error, f"The server at {address} {verb}: {words}.{remedy}")


def status_error(error: ServerError, status: int, body: bytes, connection: Connection) -> Exception:
    """What `ChatOpenAI` raises for this response."""
    text = connection.redact(body.decode(errors="replace"))
    try:
        details = json.loads(text)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        details = text
    kind = _BY_STATUS.get(status, langchain_openai.OpenAIAPIError if status >= 500 else openai.APIStatusError)
    if isinstance(error, ContextOverflow):
        kind = _Overflow
    response = httpx2.Response(status, text=text, request=_request(connection))
    return kind(connection.redact(str(error)), response=response, body=details)


def _request(connection: Connection) -> httpx2.Request:
    return httpx2.Request("POST", f"{connection.address}/chat/completions")
