"""The kind `text`: a short phrase, compared without regard to case or end punctuation."""

import re

from pacer_graph.answers.kinds.short import ShortAnswer
from pacer_graph.answers.short.phrases import first_sentence, phrase_key, tidy_phrase
from pacer_graph.answers.short.statements import VERDICT, Statement

_NO_ANSWER = re.compile(r"not|unchanged|as follows|the same|that|given|boxed", re.IGNORECASE)


class TextAnswer(ShortAnswer):
    instruction = r"Reason step by step, and put your final answer, as a short phrase, in \boxed{}."

    def from_box(self, content: str) -> str | None:
        return tidy_phrase(content)

    def from_statement(self, statement: Statement) -> str | None:
        if statement.delimited:
            return tidy_phrase(statement.text)
        if not statement.labelled and _is_verdict(statement.text):
            return None
        return tidy_phrase(first_sentence(statement.line))

    def from_verdict(self, statement: Statement) -> str | None:
        phrase = tidy_phrase(first_sentence(statement.line)) or ""
        words = re.sub(r"^not ", "", phrase)
        return phrase if VERDICT.fullmatch(words) and not _NO_ANSWER.fullmatch(words) else None

    def last_resort(self, reply: str) -> str | None:
        return tidy_phrase(reply.strip().rstrip(".")) if len(reply.split()) <= 5 and "\\boxed" not in reply else None

    def bucket(self, answer: str) -> str:
        return phrase_key(answer)

    def same(self, a: str, b: str) -> bool:
        return phrase_key(a) == phrase_key(b)


def _is_verdict(text: str) -> bool:
    """Whether the words judge an answer. "Right" does, but "right ventricle" names one."""
    found = VERDICT.match(text)
    if not found:
        return False
    rest = text[found.end() :]
    names_a_thing = re.fullmatch(r"[ -](?!again|here|now|too|after|as|so)\w+", rest)
    return bool(_NO_ANSWER.fullmatch(found[0])) or not names_a_thing
