"""The report of a run: plain JSON data, which may gain keys."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

Method = Literal["pacer", "deepconf", "majority", "self_refine"]
Phase = Literal["warmup", "online"]
Status = Literal["finished", "cancelled", "truncated", "failed"]
SamplingEnd = Literal["attempts", "settled", "budget"]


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


class TraceReport(TraceSummary):
    in_pool: bool
    revised_answer: str | None
    review: ReviewReport | None
    curve: list[list[float]]
    """A few `[token, window mean]` points."""
    text: NotRequired[str]
    """The whole trace, for pool traces under `keep_full_text`."""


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


class Report(TypedDict):
    method: Method
    threshold: float | None
    margin: float | None
    votes: list[Vote]
    votes_before: list[Vote]
    packet: list[PacketEntry]
    traces: list[TraceReport]
    tokens: Tokens
    warnings: list[ReportWarning]
    sampling_ended: SamplingEnd
