"""The kind `free`: a whole reply in prose. The model, as a judge, says which replies reach the same conclusion."""

import asyncio
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from pacer_graph.answers.boxes import find_boxes, joined_content, lists_of
from pacer_graph.answers.judge import AskModel, Judge, Unjudged
from pacer_graph.answers.kind import Answer, AnswerKind, Grouping, Groups
from pacer_graph.answers.maths.answer import MathAnswer
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_MOST_GROUPS_SHOWN = 8
_MOST_NEW_REPLIES_SHOWN = 8

_LAYOUT = re.compile(r"\\(?:q?quad|text(?:rm|bf)?|mathrm|mbox|end\{[a-z*]+\}|[()\[\],;:! ])|[${}*~]")
# A new line goes on with the sentence only if it starts in lower case.
_REST_OF_LINE = re.compile(r"(?:\s*(?=[a-z]))?.*")
_SAYS_NO_MORE = re.compile(r"(?:it is|is (?:the|my|our) (?:final |correct )?answer)?(?:[.!\u3002](?!\d).*)?")


class _Boxed(NamedTuple):
    answer: str
    words: tuple[str, ...]
    parts: tuple[str, ...]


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
        self._boxed: dict[str, _Boxed | None] = {}
        self._spellings: list[list[str]] = []
        self._values: dict[str, int] = {}
        """For each boxed reply, the place in `_spellings` of its answer."""
        self._first_words: dict[int, tuple[str, ...]] = {}
        self._seen: dict[str, None] = {}

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        return self.answer(text) if (text := split_thinking(completion.text)[1].strip()) else None

    def answer(self, text: str) -> Answer:
        box = self._box(text)
        return Answer(text, text, "prose" if box is None or box.parts else "value")

    def same(self, a: str, b: str) -> bool:
        """As far as can be told without the model."""
        if self._math and (x := self._box(a)) and (y := self._box(b)):
            words_agree = x.words == y.words or not (x.words and y.words)
            return words_agree and x.parts == y.parts and self._math.same(x.answer, y.answer)
        return a == b  # a space or a line break can change what code does

    def matching(self, answer: str, others: Iterable[str]) -> set[str]:
        given = list(others)
        groups = self.judged_groups([answer, *given]) if given else {}
        return {other for other in given if groups[other] == groups[answer]}

    def grouping(self, attempts: Sequence[str]) -> Grouping:
        return _ProseGrouping(self, attempts)

    def judged_groups(self, answers: Iterable[str]) -> Groups:
        """Raises `Unjudged` unless the judge has placed them all."""
        groups = {answer: self._judge.group_of(answer) or "" for answer in answers}
        self._seen.update(dict.fromkeys(answer for answer, group in groups.items() if group))
        if not all(groups.values()):
            raise Unjudged(partial(self._have_judged, list(groups)))
        return groups

    async def _have_judged(self, answers: Sequence[str], ask: AskModel | None) -> None:
        async with self._judge.one_at_a_time:
            self._seen.update(dict.fromkeys(filter(self._judge.group_of, answers)))
            if new := [answer for answer in answers if answer not in self._seen]:
                equals = await asyncio.to_thread(self._equals, new)
                await self._place([reply for reply in new if reply not in equals], equals, ask)

    async def _place(self, waiting: list[str], equals: dict[str, str], ask: AskModel | None) -> None:
        judge = self._judge
        while True:
            for reply, equal in equals.items():
                if judge.group_of(equal) and not judge.group_of(reply):
                    judge.join(reply, equal)
                    self._seen[reply] = None
            if not waiting:
                return
            batch = waiting[:_MOST_NEW_REPLIES_SHOWN]
            await judge.place(batch, self._firsts_for(batch), self._may_join, ask)
            self._seen.update(dict.fromkeys(filter(judge.group_of, batch)))
            waiting = [reply for reply in waiting if reply not in self._seen]

    def _firsts_for(self, batch: Sequence[str]) -> list[str]:
        """The first members of the largest groups about which only the model can say."""
        groups = sorted(self._members().values(), key=len, reverse=True)
        firsts = [members[0] for members in groups if any(self._may_share(reply, members) for reply in batch)]
        # The newest group is always shown, or no group that begins late could ever grow.
        return firsts[: _MOST_GROUPS_SHOWN - 1] + firsts[_MOST_GROUPS_SHOWN - 1 :][-1:]

    def _members(self) -> dict[str | None, list[str]]:
        members: dict[str | None, list[str]] = {}
        for reply in [*self._seen]:  # worker threads add to it
            members.setdefault(self._judge.group_of(reply), []).append(reply)
        return members

    def _may_join(self, reply: str, first: str) -> bool:
        group = self._judge.group_of(first)
        return self._may_share(reply, (other for other in [*self._values] if self._judge.group_of(other) == group))

    def _may_share(self, reply: str, members: Iterable[str]) -> bool:
        """Replies that box different answers are never in one group, whatever the model says."""
        value = self._values.get(reply)
        return value is None or all(self._values.get(other, value) == value for other in members)

    def _equals(self, new: Sequence[str]) -> dict[str, str]:
        """For each new reply that surely equals an earlier one, that one."""
        firsts: dict[Hashable, str] = {}
        equals = {reply: firsts.setdefault(self._key(reply), reply) for reply in (*self._seen, *new)}
        return {reply: equals[reply] for reply in new if equals[reply] != reply}

    def _key(self, reply: str) -> Hashable:
        if not (box := self._box(reply)):
            return reply
        if reply not in self._values:
            self._values[reply] = self._value_of(box.answer)
        value = self._values[reply]
        # A bare 5 agrees with "5 g", but then no longer with "5 mg".
        is_usual = not box.words or self._first_words.setdefault(value, box.words) == box.words
        return value, () if is_usual else box.words, box.parts

    def _value_of(self, answer: str) -> int:
        """It has to equal every spelling of a value, or a bare 5 would join 5 g and 5 mg."""
        assert self._math
        for value, spellings in enumerate(self._spellings):
            if answer in spellings:
                return value
            if all(self._math.same(other, answer) for other in spellings):
                spellings.append(answer)
                return value
        self._spellings.append([answer])
        return len(self._spellings) - 1

    def _box(self, reply: str) -> _Boxed | None:
        if reply not in self._boxed:
            is_boxed = self._math and find_boxes(reply).contents
            answer = self._math.read_review(Completion("finished", text=reply)) if self._math and is_boxed else None
            self._boxed[reply] = _Boxed(answer.text, *_qualifiers(reply)) if answer else None
        return self._boxed[reply]


class _ProseGrouping(Grouping):
    def __init__(self, kind: FreeAnswer, attempts: Sequence[str]) -> None:
        super().__init__(kind, Counter(attempts))
        self._prose = kind

    def groups(self, answers: Iterable[str]) -> Groups:
        return self._named(self._prose.judged_groups(answers))


class _Qualifiers(NamedTuple):
    words: tuple[str, ...] = ()
    """After the boxes of a reply that gives one value, such as its unit."""
    parts: tuple[str, ...] = ()
    """Of any other reply: its earlier boxes, and what follows each box."""


def _qualifiers(reply: str) -> _Qualifiers:
    lists = lists_of([box for box in find_boxes(reply).complete if box.content], reply)
    if not lists:
        return _Qualifiers()
    contents = [joined_content(boxes, reply) for boxes in lists]
    ends = [*(boxes[0].start for boxes in lists[1:]), len(reply)]
    gaps = [reply[boxes[-1].end : end] for boxes, end in zip(lists, ends, strict=True)]
    words = list(map(_words_after, gaps))
    if len(set(contents)) > 1 or any(after.startswith("or ") for after in words):
        return _Qualifiers(parts=(*contents[:-1], *words))
    return _Qualifiers(tuple(dict.fromkeys(filter(None, words))))


def _words_after(gap: str) -> str:
    line = _REST_OF_LINE.match(_LAYOUT.sub(" ", gap))
    words = " ".join(line[0].split()) if line else ""
    return "" if _SAYS_NO_MORE.fullmatch(words) else words.rstrip(". ")
