"""What the graph keeps. Plain data only: checkpoints store it and Studio shows it."""

import operator
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, TypeVar

from langchain_core.messages import AnyMessage
from langgraph.channels import EphemeralValue, UntrackedValue
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from pacer_graph.errors import InputError
from pacer_graph.messages_channel import Messages
from pacer_graph.records import (
    LineUp,
    PacketEntry,
    Problem,
    Report,
    Review,
    ReviewPlan,
    Server,
    Trace,
    Verdict,
    Vote,
    lone_voter,
)

STATE_FORMAT = 3

T = TypeVar("T")


class Input(TypedDict, total=False):
    # Ephemeral, so that a question cannot outlive its turn, even one that failed.
    question: Annotated[str, EphemeralValue]
    messages: Annotated[list[AnyMessage], Messages]


class Output(TypedDict):
    answer: str | None
    messages: Annotated[list[AnyMessage], Messages]
    pacer: Report


class MessagesOnly(TypedDict):
    messages: Annotated[list[AnyMessage], Messages]


class ParsedOutput(Output):
    # Not stored: a checkpoint should hold plain data, and `answer` has the same in JSON.
    parsed: Annotated[Any, UntrackedValue]


class InspectedOutput(Output):
    """For Studio. LangGraph's server shows a node's update only as far as it is output."""

    warmup_traces: list[Trace]
    threshold: float | None
    online_traces: list[Trace]
    top_answers: list[Vote]
    packet: list[PacketEntry]
    packet_text: str
    reviews: Annotated[list[Review], operator.add]
    escalation: Trace | None


class State(InspectedOutput):
    question: Annotated[str, EphemeralValue]
    state_format: int
    run_key: str
    settings: dict[str, Any]
    server: Server
    """Of the first voter."""
    line_up: LineUp
    """Missing before format 3, as are `escalating` and `escalation`."""
    escalating: bool
    problem: Problem
    history_length: int
    """How many of `messages` come before the question. Missing in format 1."""
    question_digest: str | None
    """Set if the question came in the `question` key."""
    echo_question: bool
    """Whether `messages` lacks the question, which then goes in with the answer."""
    two_questions: bool
    """Whether `question` was answered although `messages` ended with another one."""
    verdicts: list[Verdict]
    """Those of `select_top_n`. Traces and reviews carry the others."""
    review_plan: ReviewPlan


def line_up_of(stored: Mapping[str, Any]) -> LineUp:
    """Of a state or a saved run."""
    line_up: LineUp = stored.get("line_up") or lone_voter(stored["server"])
    return line_up


def all_traces(state: State) -> list[Trace]:
    """In attempt order, so that an attempt's number is its index."""
    return [*state["warmup_traces"], *state["online_traces"]]


def all_verdicts(state: State) -> list[Verdict]:
    holders: list[Any] = [state, *all_traces(state), *state["reviews"]]
    return [verdict for holder in holders for verdict in holder.get("verdicts", ())]


def all_checked(state: State) -> dict[str, str | None]:
    """The answers that the user's check has seen, each with the reason if it rejected it."""
    ended: list[Trace | Review] = [*all_traces(state), *state["reviews"]]
    passed = dict.fromkeys(one["answer"] for one in ended if one["answer"] is not None)
    return {**{one["rejected"]: one["reason"] for one in ended if "rejected" in one}, **passed}


def checked_edit(value: object, key: str, entry: type[T]) -> list[T]:
    """A list from the state that a person may have edited, with a clear error if the edit broke it."""
    try:
        entries: list[T] = _list_of(entry).validate_python(value)  # type: ignore[arg-type]
    except ValidationError as error:
        first, names = error.errors()[0], ", ".join(entry.__annotations__)
        raise InputError(f"{key} must be a list of {{{names}}}; at {list(first['loc'])}: {first['msg']}.") from None
    return entries


@cache
def _list_of(entry: Any) -> TypeAdapter[Any]:
    return TypeAdapter(list[entry])
