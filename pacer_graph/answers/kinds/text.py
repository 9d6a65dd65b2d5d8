"""The kind `text`: a short phrase, compared without regard to case or end punctuation."""

import re

from pacer_graph.answers.kinds.short import ShortAnswer
from pacer_graph.answers.short.phrases import first_sentence, phrase_key, tidy_phrase, yes_or_no
from pacer_graph.answers.short.statements import VERDICT, Statement

_NO_ANSWER = re.compile(r"not|unchanged|as follows|the same|that|given|boxed", re.IGNORECASE)


class TextAnswer(ShortAnswer):
    instruction = r"Reason step by step, and put your final answer, as a short phrase, in \boxed{}."

    def from_box(self, content: str) -> str | None:
        return _phrase(content)

    def from_statement(self, statement: Statement) -> str | None:
        if statement.delimited:
            return _phrase(statement.text)
        if not statement.labelled and _is_verdict(statement.text):
            return None
        return _phrase(first_sentence(statement.line))

    def from_verdict(self, statement: Statement) -> str | None:
        phrase = tidy_phrase(first_sentence(statement.line)) or ""
        words = re.sub(r"^not ", "", phrase)
        return phrase if VERDICT.fullmatch(words) and not _NO_ANSWER.fullmatch(words) else None

    def last_resort(self, reply: str) -> str | None:
        said = reply.strip().rstrip(".")
        if "\\boxed" in said:
            return None
        if len(said.split()) <= 5:
            return _phrase(said)
        return None if re.search(r"[.!?]\s|\n", said) else yes_or_no(said)

    def bucket(self, answer: str) -> str:
        return phrase_key(answer)

    def same(self, a: str, b: str) -> bool:
        return phrase_key(a) == phrase_key(b)


def _phrase(text: str) -> str | None:
    phrase = tidy_phrase(text)
    return phrase and (yes_or_no(phrase) or phrase)


def _is_verdict(text: str) -> bool:
    """Whether the words judge an answer. "Right" does, but "right ventricle" names one."""
    found = VERDICT.match(text)
    if not found:
        return False
    rest = text[found.end() :]
    names_a_thing = re.fullmatch(r"[ -](?!again|here|now|too|after|as|so)\w+", rest)
    return bool(_NO_ANSWER.fullmatch(found[0])) or not names_a_thing
