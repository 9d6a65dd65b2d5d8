"""What the kinds with one short answer share: which of the things that a reply says is its answer."""

from abc import abstractmethod
from collections.abc import Collection, Iterable

from pacer_graph.answers.kinds.base import Answer, AnswerKind
from pacer_graph.answers.short.boxes import find_boxes, joined_content, lists_of
from pacer_graph.answers.short.placeholders import examples_in, is_placeholder
from pacer_graph.answers.short.statements import Statement, final_line, statements, without_label
from pacer_graph.answers.short.withdrawals import SECOND_THOUGHT, is_withdrawn, replacement
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_LONGEST_ANSWER = 2000


class ShortAnswer(AnswerKind):
    """An answer that is asked for in a box. A subclass says what counts as one in each place that it may stand."""

    shortest_echo = 1
    """A box of the prompt that is at least this long is an example, and never an answer."""

    @abstractmethod
    def from_box(self, content: str) -> str | None: ...

    @abstractmethod
    def from_statement(self, statement: Statement) -> str | None: ...

    def from_two_boxes(self, first: str, gap: str, second: str) -> str:
        """What two joined boxes say, as the content of one."""
        return f"{first}, {second}"

    def from_verdict(self, statement: Statement) -> str | None:
        """The "valid" of "the answer is valid", if an attempt states nothing else. In a review it is a verdict."""
        return None

    @abstractmethod
    def last_resort(self, reply: str) -> str | None:
        """The answer of a reply that neither boxes nor states one."""

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        text, is_last_resort = self._read(completion.text, prompt)
        if text is None:
            return None
        answer = Answer(text, text, doubt=self._doubt(completion.text, text))
        return self.as_last_resort(answer, split_thinking(completion.text)[1]) if is_last_resort else answer

    def as_last_resort(self, answer: Answer, reply: str) -> Answer:
        """Marks an answer that `last_resort` found, if it deserves less trust."""
        return answer

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        text = self._explicit(split_thinking(completion.text)[1], self._echoes(prompt))
        return None if text is None else self.answer(text)

    def _doubt(self, text: str, answer: str) -> str | None:
        thinking, reply = split_thinking(text)
        boxed, end = self._last_boxed(reply, ())
        if boxed is not None:
            after, why = reply[end:], "the reply gives another answer after its box"
            last = self._stated(after, ())
            if last is None and boxed == answer and SECOND_THOUGHT.search(after):
                last = _first_real([self.last_resort(after)], ())
        elif find_boxes(thinking).complete and self._explicit(reply, ()) != answer:
            why = "the answer was boxed only in the thinking, and the reply ends on another"
            last = _first_real([self.last_resort(reply)], ())
        else:
            return None
        return None if last is None or self.agree(answer, last) else why

    def _read(self, text: str, prompt: str) -> tuple[str | None, bool]:
        (thinking, reply), echoes = split_thinking(text), self._echoes(prompt)
        if answer := self._explicit(reply, echoes):
            return answer, False
        if self._last_boxed(reply, echoes)[0]:  # it was withdrawn, and any fallback might only find it again
            return None, False
        verdicts = map(self.from_verdict, statements(reply))
        answer = self._last_boxed(thinking, echoes)[0] or _first_real(verdicts, echoes)
        # After a cut-off box, any number would be a fragment or a step on the way.
        if answer is None and find_boxes(reply).cut_off_at is None:
            return _first_real([self.last_resort(reply)], echoes), True
        return answer, False

    def _explicit(self, reply: str, echoes: Collection[str]) -> str | None:
        boxed, end = self._last_boxed(reply, echoes)
        if boxed is not None:
            after = reply[end:]
            later = self._stated(final_line(reply, end), echoes) or self._stated(replacement(boxed, after), echoes)
            return later or (self._stated(after, echoes) if is_withdrawn(after) else boxed)
        return self._stated(reply[: find_boxes(reply).cut_off_at], echoes)

    def _stated(self, text: str, echoes: Collection[str]) -> str | None:
        stated = (self.from_statement(found) for found in statements(text) if "\\boxed" not in found.text)
        return _first_real(stated, echoes)

    def _last_boxed(self, text: str, echoes: Collection[str]) -> tuple[str | None, int]:
        """The answer in the last box, or in the last boxes if they form a list, and where it ends."""
        for boxes in reversed(lists_of(find_boxes(text).complete, text)):
            content = joined_content([box for box in boxes if _is_real(box.content, echoes)], text)
            if len(boxes) == 2 and _is_real(content, echoes) and content == f"{boxes[0].content}, {boxes[1].content}":
                content = self.from_two_boxes(boxes[0].content, text[boxes[0].end : boxes[1].start], boxes[1].content)
            if _is_real(content, echoes) and (answer := _first_real([self.from_box(without_label(content))], echoes)):
                return answer, boxes[-1].end
        return None, 0

    def _echoes(self, prompt: str) -> set[str]:
        return {example for example in examples_in(prompt) if len(example) >= self.shortest_echo}


def _first_real(answers: Iterable[str | None], echoes: Collection[str]) -> str | None:
    return next((answer for answer in answers if answer and _is_real(answer, echoes)), None)


def _is_real(answer: str, echoes: Collection[str]) -> bool:
    return len(answer) <= _LONGEST_ANSWER and answer not in echoes and not is_placeholder(answer)
