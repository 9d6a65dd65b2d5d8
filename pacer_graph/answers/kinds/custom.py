"""A kind of answer whose reading or comparing is replaced by the user's own functions."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pacer_graph.answers.kinds.base import AnswerKind, Ballots, BareReply, Unusable
from pacer_graph.answers.kinds.tool_calls import Effect
from pacer_graph.answers.own_results import finished
from pacer_graph.answers.spellings import named_by_commonest
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.errors import ExtractFailed, InputError
from pacer_graph.records import Completion, ToolCall


@dataclass(frozen=True)
class OwnFunctions:
    extract: Callable[[str], str | None] | None = None
    same: Callable[[str, str], bool] | None = None
    key: Callable[[str], Hashable] | None = None
    parse: Callable[[str], object] | None = None
    """Turns an answer into an instance of the `output` model."""
    parses_calls: bool = False
    """Whether that model describes the arguments of the one tool, and not the reply."""
    check: Callable[[Any], object] | None = None
    checks_only_calls: bool = False
    """Whether a reply with no call passes unseen. A check of calls would reject it, and so force the agent to act."""
    effect: Effect | None = None

    def __post_init__(self) -> None:
        if self.same and self.key:
            raise InputError("same and key are two ways to compare answers, so give only one.")
        if self.effect and (self.same or self.key):
            raise InputError("effect compares calls, and same or key would replace it, so give only one.")
        for name in ("extract", "same", "key", "check", "effect"):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise InputError(f"{name} must be a function, not {given!r:.80}.")
            if name != "check" and any(map(inspect.iscoroutinefunction, (given, type(given).__call__))):
                raise InputError(f"{name} cannot be async. Give a plain function, which runs on a worker thread.")


class CustomAnswer(AnswerKind):
    """Whatever the user's functions do not replace is left to `base`."""

    def __init__(self, base: AnswerKind, own: OwnFunctions) -> None:
        super().__init__()
        for name in ("instruction", "review_instruction", "insists", "is_whole_reply", "longest_shown", "request"):
            setattr(self, name, getattr(base, name))
        self.reads_calls = base.reads_calls
        self._base = base
        self._own = own
        self._compares = bool(own.same or own.key)
        self._keys: dict[str, Hashable] = {}
        self._spellings = Counter[str]()

    def answer_of(self, said: Completion, prompt: str, *, review: bool = False) -> str | None:
        if self._own.extract is None or said.tool_calls:
            return self._base.answer_of(said, prompt, review=review)
        try:
            answer = finished(self._own.extract(split_thinking(said.text)[1]))
        except Exception as error:
            raise ExtractFailed(f"your `extract` function raised {error!r:.200}") from error
        return None if answer is None else str(answer).strip() or None

    def why_no_answer(self, said: Completion) -> Unusable | None:
        return self._base.why_no_answer(said) if self._own.extract is None or said.tool_calls else None

    def doubt(self, said: Completion, answer: str) -> tuple[str, str] | None:
        return self._base.doubt(said, answer) if self._own.extract is None or said.tool_calls else None

    def read(self, text: str, prompt: str = "") -> str | None:
        return self.answer_of(Completion("finished", text=text), prompt)

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.answer_of(Completion("finished", text=text), prompt, review=True)

    def guessed(self, text: str, prompt: str = "") -> bool:
        return self._own.extract is None and self._base.guessed(text, prompt)

    def is_guess(self, said: Completion, answer: str, prompt: str) -> bool:
        return (self._own.extract is None or bool(said.tool_calls)) and self._base.is_guess(said, answer, prompt)

    def same(self, a: str, b: str) -> bool:
        if self._own.key:
            return self._key(self._own.key, a) == self._key(self._own.key, b)
        try:
            return _truth(self._own.same(a, b)) if self._own.same else self._base.same(a, b)
        except Exception as error:
            self.failed_comparison = f"your `same` function failed with {error!r:.200} on {a!r:.60} and {b!r:.60}"
            return False

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        """Under the user's comparison, a group is named by its most common spelling."""
        if not self._compares:
            return await self._base.group(answers)
        return named_by_commonest(await super().group(answers), self._spellings)

    async def group_for_stopping(self, answers: Iterable[str]) -> dict[str, str]:
        return await (self.group(answers) if self._compares else self._base.group_for_stopping(answers))

    async def matching(self, answer: str, others: Iterable[str | None]) -> set[str]:
        return await (super().matching(answer, others) if self._compares else self._base.matching(answer, others))

    def read_gold(self, gold: str) -> str:
        return self._base.read_gold(gold)

    async def grade(self, gold: str, answers: Iterable[str]) -> set[str]:
        return await self._base.grade(gold, answers)

    def grade_fields(self, gold: str, answer: str) -> dict[str, bool]:
        return self._base.grade_fields(gold, answer)

    async def fit(self, answers: Sequence[str]) -> None:
        self._spellings = Counter(answers)
        await self._base.fit(answers)

    def scores(self, ballots: Ballots) -> Mapping[str, tuple[float, ...]] | None:
        return None if self._compares else self._base.scores(ballots)

    def fields(self, answer: str) -> dict[str, float] | None:
        return self._base.fields(answer)

    def bare_reply(self, answer: str) -> BareReply | None:
        return self._base.bare_reply(answer)

    def mended_reply(self, answer: str, text: str, tool_calls: Sequence[ToolCall]) -> BareReply:
        if self._own.extract is None or tool_calls:
            return self._base.mended_reply(answer, text, tool_calls)
        return BareReply(text, tool_calls)

    def tool_calls_of(self, answer: str) -> list[dict[str, Any]]:
        return self._base.tool_calls_of(answer)

    def as_used(self, answer: str) -> object:
        return self._base.as_used(answer) if self._own.extract is None or self.tool_calls_of(answer) else answer

    def is_prose(self, answer: str) -> bool:
        return not (self._compares or self._own.extract) and self._base.is_prose(answer)

    def warnings(self) -> list[tuple[str, str]]:
        unused = ("field_reworded", "free_text_not_text") if self._compares else ()
        return [warning for warning in self._base.warnings() if warning[0] not in unused]

    def _key(self, key: Callable[[str], Hashable], answer: str) -> Hashable:
        if answer not in self._keys:
            try:
                hash(found := finished(key(answer)))
                if found is None:
                    raise ValueError("it returned None")
            except Exception as error:
                self.failed_comparison = (
                    f"your `key` function gave no hashable value for {answer!r:.60}: {error!r:.200}"
                )
                found = object()
            self._keys[answer] = found
        return self._keys[answer]


def _truth(result: object) -> bool:
    """Python takes `(False, "why")` and a similarity of 0.1 for true."""
    if isinstance(result, re.Match) or finished(result) in (True, False, None):
        return bool(result)
    raise TypeError(f"it returned {result!r:.80}, and not True or False")
