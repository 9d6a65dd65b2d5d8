"""What an answer looks like in each `answer_format`."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from pacer_graph.answers.equivalence import same_answer
from pacer_graph.answers.normal_form import unwrap_text
from pacer_graph.answers.statements import NUMBER, Statement


class Format(NamedTuple):
    boxed: Callable[[str], str | None]
    stated: Callable[[Statement], str | None]
    last_resort: Callable[[str], str | None]
    same: Callable[[str, str], bool]


_NUMBER = re.compile(NUMBER)
_PROSE_WORD = re.compile(
    r"(?<![\\A-Za-z{])(?!(?:sqrt|pi|sin|cos|tan|log|ln|exp)\b)[A-Za-z]{3,}"
    r"|(?<= )(?:as|at|by|if|in|is|it|of|so|to|we)\b|(?<=\d )[a-z]{2}\b(?<!pi)(?<!or)|^(?:a|an|in|as|to|it) (?=\w)"
)
_SCALE = re.compile(r"(?:hundred|thousand|million|billion|trillion)\b")
_HEDGE = re.compile(r"^(?:about|approximately|around|roughly|equal to)\s+", re.IGNORECASE)
_WORD_ANSWERS = {"yes", "no", "true", "false", "even", "odd", "none", "infinite", "undefined"}
_VERDICT = re.compile(
    r"(?:not|correct|incorrect|right|wrong|unchanged|unclear|unknown|consistent|supported|confirmed|valid"
    r"|as follows|the same|that|given|boxed)\b",
    re.IGNORECASE,
)


def _stated_math(statement: Statement) -> str | None:
    if statement.delimited:
        return statement.text
    text = _HEDGE.sub("", statement.text)
    prose = _PROSE_WORD.search(text)
    if prose and (scale := _SCALE.match(text, prose.start())):
        return text[: scale.end()]
    formula = (text[: prose.start()] if prose else text).rstrip(" ,;:(-").replace("\\$", "").replace("$", "")
    if re.search(r"\d|\\[a-z]", formula) or (not prose and len(formula.split()) == 1):
        return formula if formula.count("{") == formula.count("}") else None
    if _VERDICT.match(text):
        return None
    if text.isalpha() and (statement.labelled or text[0].isupper() or text in _WORD_ANSWERS):
        return text
    numbers = _NUMBER.findall(text)
    return _tidy(numbers[0]) if statement.labelled and len(numbers) == 1 else None


def _last_number(reply: str) -> str | None:
    numbers = _NUMBER.findall(reply)
    return _tidy(numbers[-1]) if numbers else None


def _tidy(number: str) -> str:
    return number.replace("$", "").replace("\u2212", "-")


# A capital may be followed by its option's text. A small letter must stand alone: "a" is also a word.
_LETTER = re.compile(
    r"(?:(?i:option|choice)\s+)?(?:[(\[]([A-Za-z])[)\]]|([A-Za-z])(?:[.):,]|$)|([B-HJ-Z]|A(?= because))\s)"
)


def _letter(text: str) -> str | None:
    found = _LETTER.match(unwrap_text(text).strip(" \n*$"))
    return next(group for group in found.groups() if group).upper() if found else None


def _lone_letter(reply: str) -> str | None:
    return _letter(reply) if "\n" not in reply.strip() else None


def _same_letter(a: str, b: str) -> bool:
    return (_letter(a) or a) == (_letter(b) or b)


def _phrase(text: str) -> str | None:
    return " ".join(unwrap_text(text).replace("\\ ", " ").split()).strip('*"\u201c\u201d') or None


def _stated_phrase(statement: Statement) -> str | None:
    if not (statement.delimited or statement.labelled) and _VERDICT.match(statement.text):
        return None
    return _phrase(re.split(r",? because\b", statement.text)[0])


def _short_reply(reply: str) -> str | None:
    return _phrase(reply.strip().rstrip(".")) if len(reply.split()) <= 5 and "\\boxed" not in reply else None


def _phrase_key(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", _phrase(text) or "").casefold().split()).rstrip(".!?,;:\u3002")


FORMATS = {
    "math": Format(lambda content: content, _stated_math, _last_number, same_answer),
    "choice": Format(_letter, lambda statement: _letter(statement.text), _lone_letter, _same_letter),
    "text": Format(_phrase, _stated_phrase, _short_reply, lambda a, b: _phrase_key(a) == _phrase_key(b)),
}
