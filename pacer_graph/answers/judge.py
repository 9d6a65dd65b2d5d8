"""How one run reads and compares answers: by its format, or by the user's own functions."""

from collections.abc import Callable
from dataclasses import dataclass

from pacer_graph.answers.boxes import find_boxes
from pacer_graph.answers.extraction import explicit_answer, trace_answer
from pacer_graph.answers.formats import FORMATS
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.errors import PacerError

Extract = Callable[[str], str | None]


@dataclass(frozen=True)
class Judge:
    answer_format: str
    own_extract: Extract | None = None
    own_same: Callable[[str, str], bool] | None = None

    def trace_answer(self, text: str, template: str) -> str | None:
        if self.own_extract:
            return _call_own(self.own_extract, split_thinking(text)[1])
        return trace_answer(text, FORMATS[self.answer_format], self._echoes(template))

    def review_answer(self, text: str, template: str) -> str | None:
        """Only an answer stated after the thinking: a review mentions many that it does not hold."""
        reply = split_thinking(text)[1]
        if self.own_extract:
            return _call_own(self.own_extract, reply)
        return explicit_answer(reply, FORMATS[self.answer_format], self._echoes(template))

    def same(self, a: str, b: str) -> bool:
        if a == b or self.own_same is None:
            return a == b or FORMATS[self.answer_format].same(a, b)
        try:
            return bool(self.own_same(a, b))
        except Exception as error:
            raise PacerError(f"Your `same` function raised {error!r} on {a!r} and {b!r}.") from error

    def _echoes(self, template: str) -> set[str]:
        """An example such as 42, or a letter where letters are the answers, may be the real answer too."""
        shortest = 2 if self.answer_format == "choice" else 1
        boxes = find_boxes(template).contents
        return {box for box in boxes if len(box) >= shortest and not any(map(str.isdigit, box))}


def _call_own(extract: Extract, reply: str) -> str | None:
    try:
        answer = extract(reply)
    except Exception as error:
        raise PacerError(f"Your `extract` function raised {error!r}. Return None for no answer.") from error
    return None if answer is None else str(answer).strip() or None
