"""What the engine knows of a model: start a request, see its tokens, cancel it, and await its completion."""

import asyncio
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from langchain_core.messages import BaseMessage
from langchain_core.runnables import RunnableConfig

from pacer_graph.errors import InputError
from pacer_graph.models.errors import ServerError, reworded
from pacer_graph.records import Completion, Prices, Server
from pacer_graph.settings import MAX_STREAMS, Measure, Settings

DEFAULT_MAX_TOKENS = 65536

Purpose = Literal["attempt", "escalation", "review", "grouping", "clean reply", "test of variety"]
PLAIN_PURPOSES = ("grouping", "test of variety")
"""These want a few words, so they go without the model's tools, format, constraints and thinking."""

OnTokens = Callable[[str, list[float | None]], None]
"""Is given each batch of tokens: their text, and a confidence or None for each."""


class Logprobs(NamedTuple):
    measure: Measure
    listed: int
    """How many to ask for with each token."""
    required: bool = False
    """If not, a model that refuses them is asked again without."""
    both_measures: bool = False

    @classmethod
    def of(cls, settings: Settings, *, required: bool = False, both_measures: bool = False) -> "Logprobs":
        needs_one = settings.confidence_measure == "top_token" and not both_measures
        return cls(settings.confidence_measure, 1 if needs_one else settings.top_logprobs, required, both_measures)


@dataclass(frozen=True)
class Request:
    purpose: Purpose
    messages: Sequence[BaseMessage]
    limit: int
    """The most tokens to generate."""
    number: int | None = None
    """The attempt that this is, or that it reviews."""
    fields: Mapping[str, Any] = field(default_factory=dict)
    """Sampling values, tools and the like, as OpenAI's API spells them. They win over the model's own."""
    seed: int | None = None
    logprobs: Logprobs | None = None
    batch: int | None = None
    """How many tokens may be handed over at once. With None, batches grow with the stream."""
    known_prompt_tokens: Callable[[], int] = lambda: 0
    """A stream that is closed early may never be told its usage, but others with the same prompt are."""
    may_wait: Callable[[], bool] = lambda: True
    """Whether a server that is failing is worth waiting for. It is not while another model can answer."""

    @property
    def name(self) -> str:
        return self.purpose if self.number is None else f"{self.purpose} {self.number}"


@dataclass(frozen=True)
class CallOptions:
    """How one run wants all its requests to a model to be made."""

    server: Server = field(default_factory=lambda: Server(model="", kind="other", context_length=None))
    """What `Model.describe` said when the run began."""
    context_length: int | None = None
    """What the user has said of the model's context."""
    run_key: str = ""
    concurrency: int = MAX_STREAMS
    """Requests with one key share this many streams, and one turn at the model."""
    patience: float = 0.0
    """Seconds to wait for a server that is away."""
    budgeted: bool = False
    """Under a token budget, a request's limit holds for all its tries together, to the token."""
    quiet: bool = False
    """Whether callbacks are spared the tokens and the usage, because a chat model reports the whole run's."""
    config: RunnableConfig = field(default_factory=RunnableConfig)
    notify: Callable[[str], None] = lambda message: None
    callers_loop: asyncio.AbstractEventLoop | None = None
    """Set if the run was called asynchronously."""
    originals: Mapping[str, Any] = field(default_factory=dict)
    """Arguments of a chat model's call that no state may hold: its own tools and classes, headers and config."""
    is_guest: bool = False
    """Whether the conversation was written for another model."""


class Generation(ABC):
    """One request on its way. It may take several tries, and nothing is sent until `completion` is awaited."""

    cancelled = False
    holds_stream = False
    has_ended = False
    """Whether the model has said its last token."""
    has_failed = False
    """Whether the latest try failed."""
    tokens = 0
    """Generated so far, by all tries."""
    try_id = uuid.UUID(int=0)
    confidences: Sequence[float] = ()
    """Those that the latest try has handed over, with NaN for a token that had none."""

    def cancel(self) -> None:
        """Stop generating. `completion` then returns what there is."""
        self.cancelled = True

    @abstractmethod
    async def completion(self) -> Completion:
        """A failure is returned and not raised: whether it sinks the run is for the caller to say."""


class Finished(Generation):
    """A generation whose end is known without asking."""

    has_ended = True

    def __init__(self, completion: Completion) -> None:
        self._completion, self.tokens = completion, completion.tokens

    async def completion(self) -> Completion:
        return self._completion


class Model(ABC):
    """A model that all runs of a graph share. It is used on the background loop only.

    A subclass needs only `describe` and `start`. Everything else has a default that is safe for any model.
    """

    name: str | None = None
    """None if only `describe` can tell."""
    label: str | None = None
    """Its name in the models file."""
    address = "the model"
    """Names it in messages, and holds no secret."""
    server = ""
    """Equal for models behind the same host and port."""
    fields: Mapping[str, Any] = {}
    """The sampling values, tools and the like that the user gave it, as in `Request.fields`."""
    limit = DEFAULT_MAX_TOKENS
    """The most tokens that an attempt may generate, unless the settings say otherwise."""
    prices: Prices | None = None
    profile: Mapping[str, Any] | None = None
    """LangChain's account of what it can do."""

    @abstractmethod
    async def describe(self, options: CallOptions) -> Server:
        """Find out its name and context, without generating anything."""

    @abstractmethod
    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        """Make the generation for a request."""

    def identity(self, request: Request, options: CallOptions) -> dict[str, Any]:
        """All that decides the reply to a request, as plain data. Stored keys are hashes of it."""
        messages = [{"role": message.type, "content": message.content} for message in request.messages]
        asked = {"model": options.server["model"], "messages": messages, "limit": request.limit, "seed": request.seed}
        return {**self.fields, **request.fields, **asked}

    def explain(self, error: ServerError) -> ServerError:
        """A completion's error as a whole sentence for the user."""
        return reworded(error, f"The request to {self.address} failed: {str(error).rstrip('.')}.")

    # Paying for a prompt once

    def most_together(self, fields: Mapping[str, Any], options: CallOptions) -> int:
        """How many attempts with these fields can share one request."""
        return 1

    def start_together(
        self, requests: Sequence[Request], options: CallOptions, listeners: Sequence[OnTokens | None]
    ) -> Sequence[Generation]:
        """Start requests that differ only in number and seed. They may go on until all of them are cancelled."""
        return [self.start(request, options, listener) for request, listener in zip(requests, listeners, strict=True)]

    def rereads_prompts_in_use(self, server: Server) -> bool:
        """Whether a request finds its prompt in the cache only once the earlier ones for it have ended."""
        return False

    # What is known of its server

    owes_logprobs = False
    """Whether their absence is a fault to report. Many models simply have none."""
    may_hide_tools = False
    """Whether it may call tools that `fields` does not show."""
    ignores_name = False
    """Whether its server has shown that it gives one model under any name."""

    def enforces_schemas(self, server: Server) -> bool:
        """Whether a response format is sure to be obeyed, so that the prompt need not ask for it too."""
        return False

    async def count_prompt(self, messages: Sequence[BaseMessage], tools: Any, options: CallOptions) -> int | None:
        """The prompt's exact length, if the model can tell."""
        return None

    def learned_context_length(self, *, has_tools: bool) -> int | None:
        """The context that its server has named in refusing such a request."""
        return None

    def is_known_greedy(self, fields: Mapping[str, Any]) -> bool:
        """Whether a test has shown that it gives the same reply every time, under these sampling values."""
        return False

    async def test_if_greedy(self, fields: Mapping[str, Any], options: CallOptions) -> None:  # noqa: B027
        """Its replies were all alike, so find out whether they could have differed."""

    # Its load

    @property
    def has_served(self) -> bool:
        """Whether it has ever generated a token for us."""
        return False

    @property
    def open_streams(self) -> int:
        return 0

    async def wait_for_turn(self, phase: str, options: CallOptions) -> None:  # noqa: B027
        """Return when the model has room for a run to begin `phase`."""


class NoModel(Model):
    """For runs that only replay. They send nothing, and so group prose only where it is word for word the same."""

    async def describe(self, options: CallOptions) -> Server:
        return options.server

    def start(self, request: Request, options: CallOptions, on_tokens: OnTokens | None = None) -> Generation:
        raise InputError(f"There is no model to ask for {request.name}: give --base-url or --local.")


class Roles(NamedTuple):
    """The models of one run."""

    voters: Sequence[Model]
    escalation: Model | None = None
    reviewer: Model | None = None

    @property
    def everyone(self) -> list[Model]:
        return list(dict.fromkeys(filter(None, [*self.voters, self.escalation, self.reviewer])))
