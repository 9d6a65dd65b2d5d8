"""What the kinds with one short answer share: which of the things that a reply boxes or states is its answer."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from pacer_graph.answers.boxes import examples_in, find_boxes, is_placeholder, joined_content, lists_of
from pacer_graph.answers.kind import Answer, AnswerKind
from pacer_graph.answers.statements import (
    SECOND_THOUGHT,
    Statement,
    final_line,
    open_sentence,
    statements,
    without_label,
)
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_LONGEST_ANSWER = 2000
_TWO_ANSWERS = "the reply gives two answers that differ, and only one was taken"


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

    @abstractmethod
    def last_resort(self, reply: str) -> str | None:
        """The answer of a reply that neither boxes nor states one."""

    def ends_on_another(self, answer: str, after: str) -> bool:
        """Whether the words after an answer end on something that may be a different one."""
        return bool(last := self.last_resort(after)) and not self.agree(answer, last)

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        (thinking, reply), echoes = split_thinking(completion.text), self._echoes(prompt)
        if answer := self._explicit(reply, echoes):
            return answer
        # After a cut-off box, any number would be a fragment or a step on the way.
        last = _first_real([self.last_resort(reply)], echoes) if find_boxes(reply).cut_off_at is None else None
        if boxed := self._last_boxed(thinking, echoes):
            why = "the answer was boxed only in the thinking, and the reply ends on another"
            return replace(boxed[0], doubt=why if last and not self.agree(boxed[0].text, last) else None)
        return self.as_last_resort(self.answer(last), reply) if last else None

    def as_last_resort(self, answer: Answer, reply: str) -> Answer:
        """Marks an answer that `last_resort` found, if it deserves less trust."""
        return answer

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        answer = self._explicit(split_thinking(completion.text)[1], self._echoes(prompt))
        return answer if answer and not answer.doubt else None

    def _explicit(self, reply: str, echoes: Collection[str]) -> Answer | None:
        """The answer that a reply boxes or states."""
        if not (boxed := self._last_boxed(reply, echoes)):
            return self._stated(reply[: find_boxes(reply).cut_off_at], echoes)
        answer, end = boxed
        after = reply[end:]
        if final := self._stated(final_line(reply, end), echoes):
            return self._doubted(final, after.rpartition(final.text)[2] if final.text in after else "", echoes)
        second_thought = SECOND_THOUGHT.search(after)
        later = second_thought and self._stated(after[second_thought.end() :], echoes)
        if later and not self.agree(answer.text, later.text):
            return replace(later, doubt=_TWO_ANSWERS)
        return self._doubted(answer, after, echoes)

    def _stated(self, reply: str, echoes: Collection[str]) -> Answer | None:
        """The last answer that is stated in words. One under a condition counts only if there is no other."""
        if not (stated := list(self._statements(reply, echoes))):
            return None
        text, statement = next((one for one in stated if not one[1].is_conditional), stated[0])
        if statement.is_conditional:
            return Answer(text, text, doubt="the reply states its answer only under a condition")
        if not all(self.agree(text, other) for other, _ in stated):
            return Answer(text, text, doubt=_TWO_ANSWERS)
        return self._doubted(self.answer(text), statement.words_after(text, reply), echoes)

    def _doubted(self, answer: Answer, after: str, echoes: Collection[str]) -> Answer:
        """The answer, with any doubt that the words after it cast."""
        if not all(self.agree(answer.text, other) for other, _ in self._statements(after, echoes)):
            return replace(answer, doubt=_TWO_ANSWERS)
        if SECOND_THOUGHT.search(after) or self.ends_on_another(answer.text, after):
            return replace(answer, doubt="the reply goes on after its answer, and may end on another")
        return answer

    def _statements(self, reply: str, echoes: Collection[str]) -> Iterator[tuple[str, Statement]]:
        """Those that hold an answer, each after its answer, the last first."""
        for statement in statements(reply):
            if "\\boxed" not in statement.text and (text := _first_real([self.from_statement(statement)], echoes)):
                yield text, statement

    def _last_boxed(self, text: str, echoes: Collection[str]) -> tuple[Answer, int] | None:
        """The answer in the last box, or in the last boxes if they form a list, and where it ends."""
        for boxes in reversed(lists_of(find_boxes(text).complete, text)):
            content = joined_content([box for box in boxes if _is_real(box.content, echoes)], text)
            if len(boxes) == 2 and _is_real(content, echoes) and content == f"{boxes[0].content}, {boxes[1].content}":
                content = self.from_two_boxes(boxes[0].content, text[boxes[0].end : boxes[1].start], boxes[1].content)
            if _is_real(content, echoes) and (answer := _first_real([self.from_box(without_label(content))], echoes)):
                rivals = map(self.from_box, find_boxes(open_sentence(text, boxes[0].start)).contents)
                is_one = all(self.agree(answer, rival) for rival in rivals if rival and _is_real(rival, echoes))
                return Answer(answer, answer, doubt=None if is_one else _TWO_ANSWERS), boxes[-1].end
        return None

    def _echoes(self, prompt: str) -> set[str]:
        return {example for example in examples_in(prompt) if len(example) >= self.shortest_echo}


def _first_real(answers: Iterable[str | None], echoes: Collection[str]) -> str | None:
    return next((answer for answer in answers if answer and _is_real(answer, echoes)), None)


def _is_real(answer: str, echoes: Collection[str]) -> bool:
    return len(answer) <= _LONGEST_ANSWER and answer not in echoes and not is_placeholder(answer)
