"""A kind of answer whose reading or comparing is replaced by the user's own functions."""

import inspect
import re
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

from pacer_graph.answers.kind import Answer, AnswerKind, Grouping, Unusable, Warnings
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.errors import InputError
from pacer_graph.records import Completion, Reply

T = TypeVar("T")

Check = Callable[[Any], object]
Effect = Callable[[Any], Hashable | None]
"""Is given one LangChain `ToolCall`, and says what it would do. With None, its arguments are compared."""


@dataclass(frozen=True)
class OwnFunctions:
    extract: Callable[[str], str | None] | None = None
    same: Callable[[str, str], bool] | None = None
    key: Callable[[str], Hashable] | None = None
    check: Check | None = None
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


def finished(result: T) -> T:
    """Refuses a coroutine or a generator, which is true, hashable and printable, but says nothing about the answer."""
    if inspect.iscoroutine(result):
        result.close()
    if isinstance(result, Awaitable | Iterator | AsyncIterator):
        raise TypeError(f"it returned an unfinished {type(result).__name__}, and not a value")
    return result


class CustomAnswer(AnswerKind):
    """Whatever the user's functions do not replace is left to `base`."""

    def __init__(self, base: AnswerKind, own: OwnFunctions) -> None:
        super().__init__()
        self.instruction, self.review_instruction = base.instruction, base.review_instruction
        self.insists, self.is_whole_reply, self.reads_calls = base.insists, base.is_whole_reply, base.reads_calls
        self.longest_shown, self.request = base.longest_shown, base.request
        self.failure: str | None = None
        """Why two answers could not be compared, and so count as different."""
        self._base, self._own = base, own
        self._compares = bool(own.same or own.key)
        self._key = cache(self._key_of)

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        return self._extracted(completion) if self._extracts(completion) else self._base.read(completion, prompt)

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        return self._extracted(completion) if self._extracts(completion) else self._base.read_review(completion, prompt)

    def answer(self, text: str) -> Answer:
        answer = self._base.answer(text)
        if answer.shape == "prose":
            return replace(answer, shape="value")
        return replace(answer, value=text) if self._own.extract and not answer.calls else answer

    def mended(self, reply: Reply) -> Reply:
        return reply if self._extracts(reply) else self._base.mended(reply)

    def same(self, a: str, b: str) -> bool:
        if self._own.key:
            return self._key(a) == self._key(b)
        try:
            return _truth(self._own.same(a, b)) if self._own.same else self._base.same(a, b)
        except Exception as error:
            self.failure = f"your `same` function failed with {error!r:.200} on {a!r:.60} and {b!r:.60}"
            return False

    def matching(self, answer: str, others: Iterable[str]) -> set[str]:
        return super().matching(answer, others) if self._compares else self._base.matching(answer, others)

    def grouping(self, attempts: Sequence[str]) -> Grouping:
        usual = self._base.grouping(attempts)
        return _OwnGrouping(self, attempts, usual) if self._compares else usual

    def _extracts(self, reply: Completion | Reply) -> bool:
        return self._own.extract is not None and not reply.tool_calls

    def _extracted(self, completion: Completion) -> Answer | None:
        assert self._own.extract
        try:
            found = finished(self._own.extract(split_thinking(completion.text)[1]))
        except Exception as error:
            raise Unusable(f"your `extract` function raised {error!r:.200}", "extract_failed") from error
        return self.answer(text) if found is not None and (text := str(found).strip()) else None

    def _key_of(self, answer: str) -> Hashable:
        assert self._own.key
        try:
            hash(found := finished(self._own.key(answer)))
            if found is None:
                raise ValueError("it returned None")
        except Exception as error:
            self.failure = f"your `key` function gave no hashable value for {answer!r:.60}: {error!r:.200}"
            return object()
        return found


class _OwnGrouping(Grouping):
    def __init__(self, kind: CustomAnswer, attempts: Sequence[str], usual: Grouping) -> None:
        super().__init__(kind, Counter(attempts))
        self._custom, self._usual = kind, usual

    def fields(self, answer: str) -> dict[str, float] | None:
        return self._usual.fields(answer)

    def warnings(self) -> Warnings:
        found = [one for one in self._usual.warnings() if one[0] not in ("field_reworded", "free_text_not_text")]
        failure = self._custom.failure
        return (
            [*found, ("comparison_failed", f"Some answers were kept apart, because {failure}.")] if failure else found
        )


def _truth(result: object) -> bool:
    """Python takes `(False, "why")` and a similarity of 0.1 for true."""
    if isinstance(result, re.Match) or finished(result) in (True, False, None):
        return bool(result)
    raise TypeError(f"it returned {result!r:.80}, and not True or False")
