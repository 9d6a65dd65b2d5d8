"""The interface of a kind of answer."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pacer_graph.records import Completion, ToolCall

Ballots = Sequence[tuple[str, float]]
"""Answers, each with the weight of its vote."""


class BareReply(NamedTuple):
    text: str
    tool_calls: Sequence[ToolCall] = ()


class Unusable(Exception):
    """Why a finished reply is no answer. With a `warning_code`, the run should also warn."""

    def __init__(self, reason: str, warning_code: str | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.warning_code = warning_code


class AnswerKind(ABC):
    """How one kind of answer is asked for, read and compared.

    A new kind needs `instruction`, `read`, `read_review` and `same`; the rest has defaults that suit one short value.
    The plain methods may block, and are called on worker threads. An instance serves one question.
    """

    instruction: str
    """What the built-in solve prompt says after the question, and what `{{format}}` stands for."""
    review_instruction = ""
    """What a review is told instead, if attempts are told nothing."""
    insists = False
    """Whether `instruction` is added to a user's own prompts too, because no answer could be read without it."""
    is_whole_reply = False
    """Whether the winner's whole reply is given back, and not just the end of its write-up."""
    reads_calls = False
    """Whether a reply's tool calls are part of its answer."""
    longest_shown = 4000
    """The characters of an answer that a review sees."""
    request: Mapping[str, Any] = {}
    """Fields that make the server produce this kind, such as `response_format`."""
    failed_comparison: str | None = None
    """Why two answers could not be compared, and so count as different. The run reports it."""

    def __init__(self) -> None:
        self._verdicts: dict[tuple[str, str], bool] = {}

    @abstractmethod
    def read(self, text: str, prompt: str = "") -> str | None:
        """The answer in an attempt's whole text, thinking included. `prompt` is the template that asked for it."""

    @abstractmethod
    def read_review(self, text: str, prompt: str = "") -> str | None:
        """The answer that a review commits to. A review mentions many that it does not hold, so this never guesses."""

    @abstractmethod
    def same(self, a: str, b: str) -> bool:
        """Whether two answers should vote together."""

    def answer_of(self, said: Completion, prompt: str, *, review: bool = False) -> str | None:
        return self.read_review(said.text, prompt) if review else self.read(said.text, prompt)

    def why_no_answer(self, said: Completion) -> Unusable | None:
        """Why `answer_of` gave None for an attempt, if this kind can say."""
        return None

    def doubt(self, said: Completion, answer: str) -> tuple[str, str] | None:
        """The code and message of a warning, if the reply may not mean the `answer` that was read from it."""
        return None

    def guessed(self, text: str, prompt: str = "") -> bool:
        """Whether `read` found no answer that the reply commits to, and took its last resort."""
        return False

    def is_guess(self, said: Completion, answer: str, prompt: str) -> bool:
        """Whether equal answers of other attempts say nothing about this one. It votes, but agrees with none."""
        return False

    async def fit(self, answers: Sequence[str]) -> None:  # noqa: B027
        """Take in all attempts' answers so far, if what counts as equal depends on them."""

    def scores(self, ballots: Ballots) -> Mapping[str, tuple[float, ...]] | None:
        """How to rank the answers, if not simply by the weight of their groups. The highest wins."""
        return None

    def fields(self, answer: str) -> dict[str, float] | None:
        """For an answer with parts, the share of the attempts that agree with each."""
        return None

    def bare_reply(self, answer: str) -> BareReply | None:
        """A reply that is nothing but the answer, if that is a whole reply of this kind."""
        return None

    def mended_reply(self, answer: str, text: str, tool_calls: Sequence[ToolCall]) -> BareReply:
        """The reply that gave `answer`, with what was mended in reading it. `text` is the part after the thinking."""
        return BareReply(text, tool_calls)

    def tool_calls_of(self, answer: str) -> list[dict[str, Any]]:
        """The answer's calls, each with its `name` and `args`."""
        return []

    def as_used(self, answer: str) -> object:
        """The answer as the user's `check` gets it."""
        return answer

    def is_prose(self, answer: str) -> bool:
        """Whether only the model can say what it agrees with."""
        return False

    def warnings(self) -> list[tuple[str, str]]:
        """The code and message of each thing that the user should know about the answers given to `fit`."""
        return []

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        """Map each spelling to the first one that it equals. Order matters, because equality is not transitive."""
        distinct = list(dict.fromkeys(answers))
        return (
            await asyncio.to_thread(self._group, distinct) if len(distinct) > 1 else {name: name for name in distinct}
        )

    async def group_for_stopping(self, answers: Iterable[str]) -> dict[str, str]:
        """Groups that may be looser, going by the answers given to `fit`. They only say when a race can stop."""
        return await self.group(answers)

    async def matching(self, answer: str, others: Iterable[str | None]) -> set[str]:
        """Those of `others` that are the same as `answer`."""
        distinct = {other for other in others if other is not None}
        if distinct <= {answer}:
            return distinct
        return await asyncio.to_thread(lambda: {other for other in distinct if self._agree(answer, other)})

    def read_gold(self, gold: str) -> str:
        """A known right answer, as this kind spells its own. Raises `Unusable` if no reply could ever match it."""
        return gold

    async def grade(self, gold: str, answers: Iterable[str]) -> set[str]:
        """Those of `answers` that are right. Unlike the vote's groups, this never depends on the user's `key`."""
        return await self.matching(gold, answers)

    def grade_fields(self, gold: str, answer: str) -> dict[str, bool]:
        """For an answer with parts, whether each is right."""
        return {}

    def _group(self, distinct: list[str]) -> dict[str, str]:
        names: dict[str, str] = {}
        firsts: list[str] = []
        for answer in distinct:
            names[answer] = next((first for first in firsts if self._agree(first, answer)), answer)
            if names[answer] == answer:
                firsts.append(answer)
        return names

    def _agree(self, a: str, b: str) -> bool:
        if (a, b) not in self._verdicts:
            self._verdicts[a, b] = a == b or self.same(a, b)
        return self._verdicts[a, b]
