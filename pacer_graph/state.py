"""What the graph keeps. It is plain data, because checkpoints store it and Studio shows it."""

import operator
import zlib
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Annotated, Any, Self, TypeVar

from langchain_core.messages import AnyMessage, convert_to_messages
from langgraph.channels import BinaryOperatorAggregate, EphemeralValue, UntrackedValue
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from langgraph.graph.message import add_messages
from langgraph.types import Overwrite
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from pacer_graph.errors import InputError
from pacer_graph.records import (
    LineUp,
    PacketEntry,
    Problem,
    Report,
    Review,
    ReviewPlan,
    Trace,
    Verdict,
    Vote,
)

_SERDE = JsonPlusSerializer()
_PACKED = "pacer_packed"
_WORTH_PACKING = 4096


class Messages(BinaryOperatorAggregate[Any]):
    """Reduces as `add_messages` does, and is stored compressed while a question is being worked on.

    SQLite stores every channel again at every step, and a question takes three times the steps of a plain chat's turn.
    Writing an empty list begins such work, and writing messages ends it, so a thread at rest is stored as usual.
    """

    __slots__ = ("_added", "_packed")

    def __init__(self, typ: Any = list, operator: Any = add_messages) -> None:
        super().__init__(typ, operator)
        self._packed: dict[str, Any] | None = None
        self._added = 0

    def get(self) -> Any:
        return _Conversation(self.value, self._added) if self._added else self.value

    def update(self, values: Sequence[Any]) -> bool:
        before, changed = len(self.value), super().update(values)
        if values:
            self._added = max(0, len(self.value) - before) if before else 0
            self._packed = _pack(self.value) if all(value == [] for value in values) else None
        return changed

    def copy(self) -> Self:
        other = super().copy()
        other._packed, other._added = self._packed, self._added
        return other

    def checkpoint(self) -> Any:
        return self._packed or self.value

    def from_checkpoint(self, checkpoint: Any) -> Self:
        if not isinstance(checkpoint, dict) or _PACKED not in checkpoint:
            return super().from_checkpoint(checkpoint)
        restored = super().from_checkpoint(_SERDE.loads_typed(("msgpack", zlib.decompress(checkpoint[_PACKED]))))
        restored._packed = checkpoint
        return restored


class _Conversation(list[Any]):
    """A subgraph hands back all its messages. A parent that joins lists with `+` would get its own twice."""

    def __init__(self, messages: Iterable[Any] = (), added: int = 0) -> None:
        super().__init__(messages)
        self._added = added

    def __radd__(self, earlier: list[Any]) -> list[Any]:
        given = len(self) - self._added
        try:
            repeated = [m.content for m in convert_to_messages(earlier[:given])] == [m.content for m in self[:given]]
        except (ValueError, NotImplementedError):
            repeated = False
        return [*earlier, *self[given if repeated else 0 :]]


def _pack(messages: list[Any]) -> dict[str, Any] | None:
    # An artifact may be any object, which only the user's own serializer should be trusted with.
    if not messages or not all(_is_plain(getattr(message, "artifact", None)) for message in messages):
        return None
    try:
        form, data = _SERDE.dumps_typed(messages)
    except TypeError:
        return None
    return {_PACKED: zlib.compress(data, 3)} if form == "msgpack" and len(data) > _WORTH_PACKING else None


def _is_plain(value: object) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | None)


STATE_FORMAT = 4

T = TypeVar("T")
Update = dict[str, Any]
"""What a node gives back: new values for some keys of the state."""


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


class State(Output):
    warmup_traces: list[Trace]
    threshold: float | None
    online_traces: list[Trace]
    top_answers: list[Vote]
    packet: list[PacketEntry]
    packet_text: str
    reviews: Annotated[list[Review], operator.add]
    escalation: Trace | None

    question: Annotated[str, EphemeralValue]
    state_format: int
    run_key: str
    settings: dict[str, Any]
    overrides: dict[str, Any] | None
    """Those with which the run began, if they are known."""
    line_up: LineUp
    escalating: bool
    problem: Problem
    history_length: int
    """How many of `messages` come before the question."""
    question_digest: str | None
    """Set if the question came in the `question` key."""
    echo_question: bool
    """Whether `messages` lacks the question, which then goes in with the answer."""
    two_questions: bool
    """Whether `question` was answered although `messages` ended with another one."""
    verdicts: list[Verdict]
    """Those that no trace or review carries."""
    review_plan: ReviewPlan


def fresh_state() -> Update:
    """Clears what an earlier question left on the thread."""
    return {
        "state_format": STATE_FORMAT,
        "messages": [],  # see Messages
        "question_digest": None,
        "echo_question": False,
        "two_questions": False,
        "verdicts": [],
        "warmup_traces": [],
        "threshold": None,
        "online_traces": [],
        "top_answers": [],
        "packet": [],
        "packet_text": "",
        "review_plan": None,
        "escalating": False,
        "escalation": None,
        "reviews": Overwrite([]),
        "answer": None,
        "pacer": None,
    }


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
