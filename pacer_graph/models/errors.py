"""The ways in which a model fails. Each is also one of LangChain's errors, so that retries and agents know it."""

from functools import cache
from typing import Any

from langchain_core.exceptions import ContextOverflowError, ModelError
from langchain_core.messages import AIMessage

from pacer_graph.errors import InputError, PacerError

WITHOUT_LOGPROBS = (
    "To go without logprobs, use the method majority, or the adaptive preset (Settings.adaptive(), or --preset "
    "adaptive where a command has it)."
)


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
