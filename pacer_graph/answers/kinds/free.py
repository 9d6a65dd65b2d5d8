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
_MOST_NEW_REPLIES_SHOWN = 8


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
            if new := [answer for answer in distinct if judge.group_of(answer) is None]:
                equals = await asyncio.to_thread(self._equals, new)
                await self._place([reply for reply in new if reply not in equals], equals)
        return named_by_commonest({answer: judge.group_of(answer) or answer for answer in distinct}, self._counts)

    async def matching(self, answer: str, others: Iterable[str | None]) -> set[str]:
        given = [other for other in others if other is not None]
        groups = await self.group([answer, *given])
        return {other for other in given if groups[other] == groups[answer]}

    async def _place(self, waiting: list[str], equals: dict[str, str]) -> None:
        judge = self._judge
        while True:
            for reply, equal in equals.items():
                if judge.group_of(equal) and not judge.group_of(reply):
                    judge.join(reply, equal)
                    self._seen[reply] = None
            if not waiting:
                return
            batch = waiting[:_MOST_NEW_REPLIES_SHOWN]
            await judge.place(batch, self._firsts_for(batch), self._may_join)
            self._seen.update(dict.fromkeys(filter(judge.group_of, batch)))
            waiting = [reply for reply in waiting if reply not in self._seen]

    def _firsts_for(self, batch: Sequence[str]) -> list[str]:
        """The first members of the largest groups about which only the model can say."""
        groups = sorted(self._members().values(), key=len, reverse=True)
        has_prose = not all(map(self._box, batch))
        firsts = [members[0] for members in groups if has_prose or not any(map(self._box, members))]
        # The newest group is always shown, or no group that begins late could ever grow.
        return firsts[: _MOST_GROUPS_SHOWN - 1] + firsts[_MOST_GROUPS_SHOWN - 1 :][-1:]

    def _members(self) -> dict[str | None, list[str]]:
        members: dict[str | None, list[str]] = {}
        for reply in self._seen:
            members.setdefault(self._judge.group_of(reply), []).append(reply)
        return members

    def _may_join(self, reply: str, first: str) -> bool:
        """Equal boxes are joined without the model, so any other box in the group differs from this reply's."""
        judge = self._judge
        boxed = (other for other, box in list(self._boxed.items()) if box)
        return not self._box(reply) or all(judge.group_of(other) != judge.group_of(first) for other in boxed)

    def _equals(self, new: Sequence[str]) -> dict[str, str]:
        """For each new reply that surely equals an earlier one, that one."""
        by_words = {tuple(reply.split()): reply for reply in self._seen}
        boxed = [reply for members in self._members().values() for reply in [*filter(self._box, members)][:1]]
        equals = {}
        for reply in new:
            if self._box(reply):
                equal = next((other for other in boxed if self.same(other, reply)), reply)
                boxed += [reply] if equal == reply else []
            else:
                equal = by_words.setdefault(tuple(reply.split()), reply)
            if equal != reply:
                equals[reply] = equal
        return equals

    def _box(self, reply: str) -> str | None:
        if reply not in self._boxed:
            self._boxed[reply] = self._math.read_review(reply) if self._math and find_boxes(reply).contents else None
        return self._boxed[reply]
