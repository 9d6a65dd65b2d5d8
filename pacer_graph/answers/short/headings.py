"""The values that a reply puts forward by its layout: under a heading, a JSON key or a tag, or alone on a line."""

import json
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from pacer_graph.answers.fences import last_fenced_block

_LONGEST = 300
_MOST_HEADINGS = 100  # a looping reply has thousands
_ANSWER_WORD = r"(?:answer|label|category|class|classification)"
_LEAD_IN = re.compile(
    rf"(?P<sentence>\b(?:{_ANSWER_WORD}|intent|sentiment|verdict)\b\** (?:is|should be|remains)\b:?"
    r"|\bclassif(?:y|ied)(?: \w+){0,2} as\b)"
    r"|<(?P<tag>\w{1,30})>|(?P<hashes>####)|(?<=[^\W\d])[*_\"']{0,3} ?(?::|\uff1a|=|->|\u2192|(?<= )- )",
    re.IGNORECASE,
)
_NAMES_THE_ANSWER = re.compile(rf"\b{_ANSWER_WORD}\W*$", re.IGNORECASE)
_SUPPOSES = re.compile(r"\b(?:if|unless|whether|suppose|otherwise)\b(?!.*\b(?:so|therefore)\b)", re.IGNORECASE)
_SETS_ASIDE = re.compile(
    r"n't\b|\b(?:not?|never|neither|cannot|wrong|incorrect|reject\w*|exclu\w+|eliminated|discarded|ruled?|avoid|unlikely"
    r"|less|least|irrelevant|alternat\w+|other|also|second\w*|runner|backup|fallback|previous\w*|old|original|initial"
    r"|candidates?|options|possib\w+|maybe|might|could|consider\w*|example|mention\w*|keywords?|input|subject"
    r"|related|sub|additional|next best|competing|current|reason\w*|why|explanation|confidence|score)\b",
    re.IGNORECASE,
)


class Headed(NamedTuple):
    value: str
    """The rest of its line."""
    after: str
    """The lines that follow."""
    is_answer: bool
    """Whether its heading is a word such as "label" or "answer", and not any other, such as "intent"."""
    in_sentence: bool = False
    """Whether it follows "the category is" or `####`, which may as well start a remark."""
    is_whole: bool = False
    """Whether no reason may follow it on its line, because that is how each label is weighed in turn."""
    has_heading: bool = True


def headed_values(reply: str) -> list[Headed]:
    """In order, without those whose heading denies or doubts them."""
    for text in (reply, last_fenced_block(reply) or ""):
        try:
            return list(_in_json(json.loads(text), ""))
        except (ValueError, RecursionError):
            continue
    return list(_in_prose(reply))


def is_set_aside(before: str) -> bool:
    """Whether a text ends in a heading such as "Ruled out:"."""
    heading = re.search(r"([\w ]+)[*\"']*:[\s*\"'\[]*$", before[-60:])
    return bool(heading and _SETS_ASIDE.search(heading[1].replace("_", " ")))


def is_supposed(before: str) -> bool:
    """Whether a text ends in a sentence about a case that may not hold."""
    return bool(_SUPPOSES.search(re.split(r"[.?!]\s|\n", before[-_LONGEST:])[-1]))


def _in_json(value: object, key: str) -> Iterator[Headed]:
    if _SETS_ASIDE.search(key):
        return
    if isinstance(value, dict):
        # The object's own label comes last, after those of its parts.
        for name, inner in sorted(value.items(), key=lambda item: not isinstance(item[1], dict)):
            yield from _in_json(inner, re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name))
    elif isinstance(value, list):
        for inner in value:
            yield from (found._replace(is_answer=False) for found in _in_json(inner, key))
    elif (is_answer := bool(_NAMES_THE_ANSWER.search(key))) or isinstance(value, str) or not key:
        yield Headed(value if isinstance(value, str) else json.dumps(value), "", is_answer, has_heading=bool(key))


def _in_prose(reply: str) -> Iterator[Headed]:
    for lead in deque(_LEAD_IN.finditer(reply), maxlen=_MOST_HEADINGS):
        before = reply[max(0, lead.start() - _LONGEST) : lead.start()]
        sentence = re.split(r"[.?!]\s|\n", before)[-1]
        heading = lead["tag"] or re.split(r"[,;:{|]|\b(?:so|but|therefore)\b", sentence)[-1]
        heading = heading.replace("_", " ")
        if _SETS_ASIDE.search(heading) or is_supposed(before):
            continue
        value, _, after = reply[lead.end() : lead.end() + 4 * _LONGEST].lstrip("*_ \t\r\n").partition("\n")
        in_sentence = bool(lead["sentence"] or lead["hashes"])
        is_answer = in_sentence or bool(_NAMES_THE_ANSWER.search(heading))
        if is_answer or len(heading.split()) <= 3:
            yield Headed(value.partition("</")[0][:_LONGEST], after, is_answer, in_sentence)
    lines = [line.strip() for line in reply.splitlines() if line.strip() and not line.startswith("```")]
    for at, line in enumerate(lines):
        is_denied = at and lines[at - 1].endswith((":", "not")) and _SETS_ASIDE.search(lines[at - 1])
        if not is_denied:
            after = "\n".join(lines[at + 1 : at + 20])
            yield Headed(line.lstrip("# ")[:_LONGEST], after, False, is_whole=at > 0, has_heading=False)
