"""The kind `math`: a number or a formula, from a box, a statement or the end of the reply."""

import re
from collections.abc import Hashable
from dataclasses import replace
from functools import cache

from pacer_graph.answers.kind import Answer
from pacer_graph.answers.maths.equivalence import same_answer, value_key
from pacer_graph.answers.maths.notation import unwrap_text
from pacer_graph.answers.maths.sentences import last_value, leading_formula, values_in
from pacer_graph.answers.maths.values import read_value
from pacer_graph.answers.short import ShortAnswer
from pacer_graph.answers.statements import JUDGES_AN_ANSWER, Statement
from pacer_graph.answers.text import yes_or_no
from pacer_graph.records import Completion

# The 3 of "12 shirts in 3 days" is no second answer.
_OWN_CLAUSE = re.compile(r"\A(?:[^.,;:?!\n\u2014\u3002\uff0c]|(?<=\d)[.,:](?=\d))*+")
_ROUNDED = re.compile(r"^(?:about|approximately|around|roughly|equal to)\s+", re.IGNORECASE)
_WORD_ANSWERS = {"yes", "no", "true", "false", "even", "odd", "none", "infinite", "undefined"}
_NO_NUMBER = re.compile(
    r"(?i)(?:no (?:real )?(?:solution|root)s?|infinitely many|infinity|undefined|does not exist)"
    r"(?=$|[,;]| (?:because|since|as)\b)"
)


class MathAnswer(ShortAnswer):
    instruction = r"Reason step by step, and put your final answer in \boxed{}."

    def __init__(self) -> None:
        super().__init__()
        self._value_key = cache(value_key)

    def from_box(self, content: str) -> str | None:
        return content

    def from_two_boxes(self, first: str, gap: str, second: str) -> str:
        # "1/2 or 0.5" is one value in two spellings.
        return first if "or" in gap and read_value(first) == read_value(second) else f"{first}, {second}"

    def from_statement(self, statement: Statement) -> str | None:
        if statement.delimited:
            return statement.text
        text = _ROUNDED.sub("", " ".join(unwrap_text(statement.text).split()))
        if words := _NO_NUMBER.match(text):
            return words[0]
        if word := yes_or_no(text):
            return word
        formula, prose = leading_formula(text)
        if re.search(r"\d|\\[a-z]", formula) or (not prose and len(formula.split()) == 1):
            return formula if formula.count("{") == formula.count("}") else None
        if JUDGES_AN_ANSWER.match(text):
            return None
        if text.isalpha() and (statement.labelled or text[0].isupper() or text in _WORD_ANSWERS):
            return text
        values = values_in(text)
        return values[0] if statement.labelled and len(values) == 1 else None

    def ends_on_another(self, answer: str, after: str) -> bool:
        return super().ends_on_another(answer, _OWN_CLAUSE.sub("", after))

    def last_resort(self, reply: str) -> str | None:
        return last_value(reply)

    def as_last_resort(self, answer: Answer, reply: str) -> Answer:
        return replace(answer, is_last_number=True, stands_alone=len(set(values_in(reply))) > 1)

    def bucket(self, answer: str) -> Hashable | None:
        return self._value_key(answer)

    def same(self, a: str, b: str) -> bool:
        return same_answer(a, b)


def extract_answer(text: str) -> str | None:
    r"""The final answer in a model's text, or None.

    In order: the last complete `\boxed{}` after the thinking, an answer stated there in words,
    the last complete box in the thinking, the last number after the thinking. Boxes joined by commas,
    "and" or "or" are one list. After the last box, a line that starts "Final answer:" wins over it, and so does
    an answer that is stated after words such as "Wait,".
    """
    answer = MathAnswer().read(Completion("finished", text=text))
    return answer.text if answer else None
