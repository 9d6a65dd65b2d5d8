"""The kind `free`: a whole reply in prose. The model says which replies reach the same conclusion."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Sequence

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.kinds.math import MathAnswer
from pacer_graph.answers.short.boxes import find_boxes
from pacer_graph.answers.spellings import named_by_commonest
from pacer_graph.answers.thinking import split_thinking

_MOST_GROUPS_SHOWN = 8


class FreeAnswer(AnswerKind):
    instruction = ""
    review_instruction = (
        "Now write your final reply, in full, for the person who asked. They have seen none of these attempts, "
        "so do not mention them."
    )
    is_whole_reply = True
    longest_shown = 400  # the rationale shows the reply again

    def __init__(self, judge: Judge, *, boxes_are_math: bool = False) -> None:
        super().__init__()
        self._judge = judge
        self._math = MathAnswer() if boxes_are_math else None
        self._boxed: dict[str, str | None] = {}
        self._seen: dict[str, None] = {}
        self._counts = Counter[str]()

    def read(self, text: str, prompt: str = "") -> str | None:
        return split_thinking(text)[1].strip() or None

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.read(text)

    def same(self, a: str, b: str) -> bool:
        """As far as can be told without the model."""
        if self._math and (box_a := self._box(a)) and (box_b := self._box(b)):
            return box_a == box_b or self._math.same(box_a, box_b)
        return a.split() == b.split()

    def is_prose(self, answer: str) -> bool:
        return not self._box(answer)

    async def fit(self, answers: Sequence[str]) -> None:
        self._counts = Counter(answers)

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        distinct, judge = list(dict.fromkeys(answers)), self._judge
        async with judge.one_at_a_time:
            self._seen.update(dict.fromkeys(answer for answer in distinct if judge.group_of(answer)))
            for answer in distinct:
                if judge.group_of(answer) is None:
                    await self._place(answer)
                    self._seen[answer] = None
        return named_by_commonest({answer: judge.group_of(answer) or answer for answer in distinct}, self._counts)

    async def matching(self, answer: str, others: Iterable[str | None]) -> set[str]:
        given = [other for other in others if other is not None]
        groups = await self.group([answer, *given])
        return {other for other in given if groups[other] == groups[answer]}

    async def _place(self, reply: str) -> None:
        firsts: dict[str | None, str] = {}
        for seen in self._seen:
            firsts.setdefault(self._judge.group_of(seen), seen)
        largest = [firsts[group] for group, _ in Counter(map(self._judge.group_of, self._seen)).most_common()]
        equal, open_question = await asyncio.to_thread(self._without_the_model, reply, largest)
        if equal:
            self._judge.join(reply, equal)
        else:
            # The newest group is always shown, or no group that begins late could ever grow.
            shown = open_question[: _MOST_GROUPS_SHOWN - 1] + open_question[_MOST_GROUPS_SHOWN - 1 :][-1:]
            await self._judge.place(reply, shown)

    def _without_the_model(self, reply: str, firsts: list[str]) -> tuple[str | None, list[str]]:
        """A first member that is surely equal to `reply`, and those about which only the model can say."""
        equal = next((first for first in firsts if self.same(first, reply)), None)
        return equal, [first for first in firsts if not (self._box(reply) and self._box(first))]

    def _box(self, reply: str) -> str | None:
        if reply not in self._boxed:
            self._boxed[reply] = self._math.read_review(reply) if self._math and find_boxes(reply).contents else None
        return self._boxed[reply]
