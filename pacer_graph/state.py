"""What the graph keeps. Plain data only: checkpoints store it and Studio shows it."""

import operator
from typing import Annotated, Any, Literal, NotRequired

from langchain_core.messages import AnyMessage
from langgraph.channels import EphemeralValue
from langgraph.graph.message import add_messages
from typing_extensions import TypedDict

from pacer_graph.report import PacketEntry, Report, ReviewReport, TraceSummary, Vote

STATE_FORMAT = 1

ChatMessage = dict[str, Any]
"""A message as the chat completions API takes it."""


class Problem(TypedDict):
    question: str
    history: list[ChatMessage]
    attachments: list[dict[str, Any]]
    """Images and other blocks that came with the question."""


class Server(TypedDict):
    model: str
    kind: Literal["vllm", "llamacpp", "other"]
    context_length: int | None


class Excerpt(TypedDict):
    """The end of a trace, with thinking markers removed."""

    text: str
    token_lengths: str
    """The characters in each token, space-separated, so that it can be cut again by tokens."""
    write_up_start: int
    """Where the part after the thinking starts. Negative if that is before `text`."""


class Trace(TraceSummary):
    length: int
    """Tokens of the last try; `tokens` also counts the failed ones."""
    scored: int
    """Tokens that had a confidence."""
    requests: int
    prompt_tokens: int
    """Of one request. 0 if the server did not say."""
    digest: str
    curve: list[list[float]]
    excerpt: Excerpt | None
    text: NotRequired[str]


class ReviewPlan(TypedDict):
    attempts: list[int]
    solution_tokens: int
    review_tokens: int
    pool_weight: float
    shrunk: bool
    """Whether excerpts were shortened to fit the context."""


class Review(ReviewReport):
    attempt: int
    answer: str
    revised_answer: str
    prompt_tokens: int


class Input(TypedDict, total=False):
    # Ephemeral, so that a question cannot outlive its turn, even one that failed.
    question: Annotated[str, EphemeralValue]
    messages: Annotated[list[AnyMessage], add_messages]


class Output(TypedDict):
    answer: str | None
    messages: Annotated[list[AnyMessage], add_messages]
    pacer: Report


class InspectedOutput(Output):
    """For Studio. LangGraph's server shows a node's update only as far as it is output."""

    warmup_traces: list[Trace]
    threshold: float | None
    online_traces: list[Trace]
    top_answers: list[Vote]
    packet: list[PacketEntry]
    packet_text: str
    reviews: Annotated[list[Review], operator.add]


class State(InspectedOutput):
    question: Annotated[str, EphemeralValue]
    state_format: int
    run_key: str
    settings: dict[str, Any]
    server: Server
    problem: Problem
    question_digest: str | None
    """Set if the question came in the `question` key."""
    echo_question: bool
    """Whether `messages` lacks the question, which then goes in with the answer."""
    review_plan: ReviewPlan


def all_traces(state: State) -> list[Trace]:
    """In attempt order, so that an attempt's number is its index."""
    return [*state["warmup_traces"], *state["online_traces"]]
