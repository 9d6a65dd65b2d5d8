"""The data that the layers hand to each other: completions, traces, reviews and the report.

All but `Completion` is plain JSON data, because checkpoints store it and Studio shows it.
"""

import hashlib
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, NotRequired

from typing_extensions import TypedDict

Method = Literal["pacer", "deepconf", "majority", "self_refine"]
Phase = Literal["warmup", "online", "escalation"]
Status = Literal["finished", "cancelled", "truncated", "failed"]
ServerKind = Literal["vllm", "llamacpp", "sglang", "ollama", "deepseek", "openrouter", "other"]
SamplingEnd = Literal["attempts", "settled", "budget", "deadline"]

NATURAL_ENDINGS = ("stop", "eos", "eos_token", "tool_calls", "end_turn", "stop_sequence", "tool_use")
"""The finish reasons of a generation that ended by itself."""
FILTERED_ENDINGS = ("content_filter", "refusal")
TOO_LATE = "it had not ended at the deadline"
CACHED = "cached"
"""The reason of an attempt that was only a copy of another."""


class Vote(TypedDict):
    answer: str
    weight: float
    count: int


class PacketEntry(Vote):
    rationale: str


class ReviewReport(TypedDict):
    status: Status
    reason: str | None
    tokens: int
    text: str
    changed: bool


class TraceSummary(TypedDict):
    attempt: int
    phase: Phase
    status: Status
    reason: str | None
    tokens: int
    stability: float | None
    answer: str | None


def was_started(trace: TraceSummary) -> bool:
    """An attempt that was never needed is listed as cancelled, with no tokens."""
    return trace["tokens"] > 0 or trace["status"] != "cancelled"


def counts_in_confidence(trace: TraceSummary) -> bool:
    """A stream that broke part-way counts as cut off: long replies break most often, and may be the right ones."""
    return trace["status"] in ("finished", "truncated") or (trace["status"] == "failed" and trace["tokens"] > 0)


def can_agree(trace: TraceSummary) -> bool:
    return trace["answer"] is not None and "stands_alone" not in trace


class TraceReport(TraceSummary):
    model: NotRequired[str]
    rejected: NotRequired[str]
    """The answer that it gave, if the user's check rejected it. `reason` then says why."""
    in_pool: bool
    revised_answer: str | None
    review: ReviewReport | None
    curve: list[list[float]]
    """A few `[token, window mean]` points."""
    text: NotRequired[str]
    """The whole trace, for pool traces under `keep_full_text`."""
    ending: NotRequired[str]
    """Its last few lines, if it is not in the pool."""


class Tokens(TypedDict):
    warmup: int
    online: int
    review: int
    packet: int
    total: int
    prompt: int


class ReportWarning(TypedDict):
    code: str
    message: str


class RivalAnswer(TypedDict):
    """An answer that attempts gave by themselves, before any review."""

    answer: str
    tool_calls: list[dict[str, Any]]
    """As LangChain's `ToolCall`s."""
    count: int
    models: list[str]


class ModelUsage(TypedDict):
    requests: int
    prompt_tokens: int
    cached_prompt_tokens: int
    cache_write_tokens: NotRequired[int]
    """These two are part of `prompt_tokens`."""
    generated_tokens: int
    cost: NotRequired[float]
    estimated: NotRequired[bool]
    """Set if the server did not report some of this usage, which may then be too low."""


class Prices(NamedTuple):
    """For a million tokens."""

    input: float
    cached_input: float
    output: float
    cache_write: float

    def cost(self, prompt_tokens: int, cached_tokens: int, cache_write_tokens: int, tokens: int) -> float:
        plain = (prompt_tokens - cached_tokens - cache_write_tokens) * self.input
        of_cache = cached_tokens * self.cached_input + cache_write_tokens * self.cache_write
        return (plain + of_cache + tokens * self.output) / 1e6


class Report(TypedDict):
    """The public account of a run. It may gain keys."""

    method: Method
    threshold: float | None
    margin: float | None
    confidence: float | None
    """How many of the attempts reached the final answer by themselves, as a smoothed share."""
    votes: list[Vote]
    votes_before: list[Vote]
    packet: list[PacketEntry]
    traces: list[TraceReport]
    tokens: Tokens
    warnings: list[ReportWarning]
    sampling_ended: SamplingEnd
    candidates: NotRequired[list[RivalAnswer]]
    escalated: NotRequired[bool]
    models: NotRequired[dict[str, ModelUsage]]
    """A report that was read from a file may lack these three, and its traces' `model`."""
    fields: NotRequired[dict[str, float]]
    """For objects and tool calls: the share of attempts that agree with each field of the answer."""


def in_metadata(report: Report) -> dict[str, Any]:
    """The part of a report that a reply carries."""
    keys = ("confidence", "votes", "tokens", "warnings", "fields", "candidates", "escalated", "models")
    return {key: value for key, value in report.items() if key in keys}


def why_no_answer(report: Report) -> str:
    return next(warning["message"] for warning in report["warnings"] if warning["code"] == "empty_pool")


ChatMessage = dict[str, Any]
"""A message as the chat completions API takes it."""


class Problem(TypedDict):
    question: str
    history: list[ChatMessage]
    """Empty in the graph's state, where the history is the start of `messages`."""
    attachments: list[dict[str, Any]]
    """Images and other blocks that came with the question."""
    request: NotRequired[dict[str, Any]]
    """More fields for every attempt and review, such as `tools` and `response_format`."""
    native: NotRequired[bool]
    """Whether the conversation goes out as it was written, with its tool calls and their results."""
    continues: NotRequired[bool]
    """Whether `history` already holds the question, and ends with what followed it."""


class ToolCall(TypedDict):
    id: str
    name: str
    arguments: str
    """As the model wrote them, which may not be JSON."""
    extra_content: NotRequired[dict[str, Any]]
    """What came with the call and has to be sent back with it, such as Gemini's signature."""


class Reply(NamedTuple):
    """What a model says after its thinking."""

    text: str
    tool_calls: Sequence[ToolCall] = ()
    message: Mapping[str, Any] = {}
    """The rest of it, as in `Completion.message`."""


class Verdict(TypedDict):
    """The model's word on which group a reply in prose belongs to. Replies are named by their digests."""

    reply: str
    group: str
    tokens: int
    prompt_tokens: int
    model: NotRequired[str]
    cached_tokens: NotRequired[int]
    cache_write_tokens: NotRequired[int]
    failed: NotRequired[str]
    """Why no verdict could be had, so that the reply stands alone."""


class Server(TypedDict):
    model: str
    kind: ServerKind
    context_length: int | None
    sampling: NotRequired[dict[str, Any]]
    """The model's own sampling values, where they may depend on the config of the call."""
    one_choice: NotRequired[bool]
    """Set if attempts are known not to be able to share a request."""
    is_greedy: NotRequired[bool]
    """Set if a test has shown that it gives the same reply every time, whatever its sampling values say."""


class LineUp(TypedDict):
    """The models of a run, and what follows from them for its rules."""

    voters: list[str]
    """Attempt i goes to voter i modulo their number."""
    servers: dict[str, Server]
    """By a model's name in the run."""
    one_round: bool
    escalates: bool
    scored: bool
    repeating: NotRequired[list[str]]
    """The voters that always gave the same reply. It is set when sampling ends, since reviews may sample otherwise."""


class Excerpt(TypedDict):
    """The end of a trace, with thinking markers removed."""

    text: str
    token_lengths: str
    """The characters in each token, space-separated, so that it can be cut again by tokens."""
    write_up_start: int
    """Where the part after the thinking starts. Negative if that is before `text`."""


class WindowScore(TypedDict):
    stability: float | None
    curve: list[list[float]]


class Trace(TraceSummary):
    """What a run keeps of one attempt."""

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
    ending: NotRequired[str]
    """Its last few lines, which even a cancelled trace keeps."""
    text: NotRequired[str]
    reply: NotRequired[str]
    tool_calls: NotRequired[list[ToolCall]]
    """The whole reply after the thinking, where that is what the run gives back."""
    message: NotRequired[dict[str, Any]]
    """The rest of that reply, as in `Completion.message`."""
    cause: NotRequired[str]
    """For a finished attempt with a `reason` for having no answer: the code of the warning that this leads to."""
    rejected: NotRequired[str]
    """The answer that it gave, if the user's check rejected it."""
    model: NotRequired[str]
    cached_tokens: NotRequired[int]
    cache_write_tokens: NotRequired[int]
    shares_request: NotRequired[bool]
    usage_is_estimated: NotRequired[bool]
    dropped_fields: NotRequired[list[str]]
    """These three are as in `Completion`."""
    response_id: NotRequired[str]
    stands_alone: NotRequired[bool]
    """Set if its answer votes, but counts as agreeing with no other: it is a guess, or a model's second say."""
    bare: NotRequired[bool]
    """Set if the reply is only calls or an object, with no reasoning beside them."""
    doubt: NotRequired[ReportWarning]
    """Set if the reply may not mean the answer that was read from it."""
    guessed: NotRequired[str]
    """Set if the answer is only the reply's last number. It names the format that the reply looks like."""
    verdicts: NotRequired[list[Verdict]]
    """Those that were asked for when this attempt ended."""
    by_window: NotRequired[dict[str, WindowScore]]
    """Its scores under each window that "auto" may choose, until one is chosen."""


class ReviewPlan(TypedDict):
    attempts: list[int]
    solution_tokens: int
    review_tokens: int
    pool_weight: float
    shrunk: bool
    """Whether excerpts were shortened to fit the context."""
    unaffordable: NotRequired[int]
    """How many traces get no review because the token budget is spent."""
    shown_digest: NotRequired[str]
    """Of `packet_text`, an edit of which would reach no review."""


class Review(ReviewReport):
    attempt: int
    answer: str
    revised_answer: str
    prompt_tokens: int
    verdicts: NotRequired[list[Verdict]]
    model: NotRequired[str]
    cached_tokens: NotRequired[int]
    cache_write_tokens: NotRequired[int]
    cause: NotRequired[str]
    rejected: NotRequired[str]
    cut_at: NotRequired[int]
    """Set if the server silently cut the prompt of a first try, to this many tokens."""


def unstarted(attempt: int, phase: Phase, status: Status, reason: str | None) -> Trace:
    """The trace of an attempt that generated nothing."""
    return {
        "attempt": attempt,
        "phase": phase,
        "status": status,
        "reason": reason,
        "tokens": 0,
        "stability": None,
        "answer": None,
        "length": 0,
        "scored": 0,
        "requests": 0,
        "prompt_tokens": 0,
        "digest": "",
        "curve": [],
        "excerpt": None,
    }


def broken_tries(traces: Sequence[Trace]) -> int:
    """The streams that broke part-way and were asked for again."""
    last = max((trace["attempt"] for trace in traces if trace["reason"] != "settled"), default=-1)
    counted = (trace for trace in traces if trace["attempt"] <= last)
    return sum(max(trace["requests"] - 1, trace["tokens"] > trace["length"]) for trace in counted)


def digest_of(text: object) -> str:
    """Names a text in a trace, a verdict or the state, all of which are stored."""
    return hashlib.sha256(str(text).encode(errors="replace")).hexdigest()[:16]


def answers_of(traces: Iterable[Trace]) -> list[str]:
    return [trace["answer"] for trace in traces if trace["answer"] is not None]


def gave_an_answer(trace: Trace | TraceReport) -> bool:
    """One that the user's check then rejected counts too."""
    return trace["answer"] is not None or "rejected" in trace


def without_text(trace: Trace) -> Trace:
    bare: Trace = {**trace, "excerpt": None}
    bare.pop("text", None)
    return bare


def summary(trace: TraceSummary) -> TraceSummary:
    return {
        "attempt": trace["attempt"],
        "phase": trace["phase"],
        "status": trace["status"],
        "reason": trace["reason"],
        "tokens": trace["tokens"],
        "stability": trace["stability"],
        "answer": trace["answer"],
    }


@dataclass(frozen=True)
class Completion:
    """One generation, whether it came from a live stream, an evaluation's folder or a recorded file."""

    status: Status
    reason: str | None = None
    text: str = ""
    """Thinking is inline, between markers, however the server sent it."""
    tokens: int = 0
    prompt_tokens: int = 0
    token_lengths: "array[int]" = field(default_factory=lambda: array("I"))
    """The characters of `text` in each token."""
    confidences: "array[float]" = field(default_factory=lambda: array("d"))
    """One for each token, and NaN where the server gave none."""
    requests: int = 1
    """The tries that the server accepted."""
    lost_tokens: int = 0
    """What the tries before the last one generated."""
    tool_calls: Sequence[ToolCall] = ()
    other_confidences: "array[float]" = field(default_factory=lambda: array("d"))
    """Under the measure that the run does not use. Only an evaluation asks for them."""
    message: Mapping[str, Any] = field(default_factory=dict)
    """What the model's own `AIMessage` has beside its text and calls, such as thinking, signatures or a refusal."""
    cached_tokens: int = 0
    cache_write_tokens: int = 0
    """Those of `prompt_tokens` that the server did not have to read again, and those that it wrote to its cache."""
    shares_request: bool = False
    """Whether the first of its `requests` was another attempt's, which paid for the prompt."""
    usage_is_estimated: bool = False
    """Set if a shared request ended without its usage. Its cached and hidden tokens are then unknown."""
    dropped_fields: Sequence[str] = ()
    """The fields that shape a reply, and that the request went without because the server refuses them."""
    response_id: str | None = None
    model: str | None = None
    """Its name in the run, where the caller could not otherwise tell."""
    error: Exception | None = None
    """Why it failed."""
    model_is_gone: bool = False
    """Whether every other request would fail too."""
    is_read: bool = False
    answer: str | None = None
    """A stored completion may have only the end of its text, and `is_read` then says that this is what it stated."""

    @property
    def refusal(self) -> str | None:
        refusal: str | None = self.message.get("additional_kwargs", {}).get("refusal")
        return refusal
