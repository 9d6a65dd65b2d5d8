"""What a reply says beside its boxed answer that may make it another answer, such as a unit or a second part."""

import re
from typing import NamedTuple

from pacer_graph.answers.short.boxes import find_boxes, joined_content, lists_of
from pacer_graph.answers.short.withdrawals import SECOND_THOUGHT

_LAYOUT = re.compile(r"\\(?:q?quad|text(?:rm|bf)?|mathrm|mbox|end\{[a-z*]+\}|[()\[\],;:! ])|[${}*~]")
# A new line goes on with the sentence only if it starts in lower case.
_REST_OF_LINE = re.compile(r"(?:\s*(?=[a-z]))?.*")
_SAYS_NO_MORE = re.compile(r"(?:it is|is (?:the|my|our) (?:final |correct )?answer)?(?:[.!\u3002](?!\d).*)?")


class Qualifiers(NamedTuple):
    words: tuple[str, ...] = ()
    """After the boxes of a reply that gives one value, such as its unit."""
    parts: tuple[str, ...] = ()
    """Of any other reply: its earlier boxes, and what follows each box."""


def qualifiers(reply: str) -> Qualifiers:
    lists = lists_of([box for box in find_boxes(reply).complete if box.content], reply)
    if not lists:
        return Qualifiers()
    contents = [joined_content(boxes, reply) for boxes in lists]
    ends = [*(boxes[0].start for boxes in lists[1:]), len(reply)]
    gaps = [reply[boxes[-1].end : end] for boxes, end in zip(lists, ends, strict=True)]
    words = list(map(_words_after, gaps))
    if SECOND_THOUGHT.search(gaps[-1]):
        return Qualifiers(parts=(*contents[:-1], *words[:-1], gaps[-1]))
    if len(set(contents)) > 1 or any(after.startswith("or ") for after in words):
        return Qualifiers(parts=(*contents[:-1], *words))
    return Qualifiers(tuple(dict.fromkeys(filter(None, words))))


def _words_after(gap: str) -> str:
    line = _REST_OF_LINE.match(_LAYOUT.sub(" ", gap))
    words = " ".join(line[0].split()) if line else ""
    return "" if _SAYS_NO_MORE.fullmatch(words) else words.rstrip(". ")
