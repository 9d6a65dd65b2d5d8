"""What a reply says beside its boxed answer that may make it another answer, such as a unit or a second part."""

import re

from pacer_graph.answers.short.boxes import find_boxes, joined_content, lists_of
from pacer_graph.answers.short.withdrawals import SECOND_THOUGHT

_LAYOUT = re.compile(r"\\(?:q?quad|text(?:rm|bf)?|mathrm|mbox|end\{[a-z*]+\}|[()\[\],;:! ])|[${}*~]")
# A new line goes on with the sentence only if it starts in lower case.
_REST_OF_LINE = re.compile(r"(?:\s*(?=[a-z]))?.*")
_SAYS_NO_MORE = re.compile(r"(?:it is|is (?:the|my|our) (?:final |correct )?answer)?(?:[.!\u3002](?!\d).*)?")


def qualifiers(reply: str) -> tuple[str, ...]:
    """The words after each box, and the earlier boxes if any differs. Empty if the reply only gives one value."""
    lists = lists_of([box for box in find_boxes(reply).complete if box.content], reply)
    if not lists:
        return ()
    contents = [joined_content(boxes, reply) for boxes in lists]
    ends = [*(boxes[0].start for boxes in lists[1:]), len(reply)]
    gaps = [reply[boxes[-1].end : end] for boxes, end in zip(lists, ends, strict=True)]
    words = [*map(_words_after, gaps[:-1]), gaps[-1] if SECOND_THOUGHT.search(gaps[-1]) else _words_after(gaps[-1])]
    return (*contents[:-1], *words) if len(set(contents)) > 1 else tuple(dict.fromkeys(filter(None, words)))


def _words_after(gap: str) -> str:
    line = _REST_OF_LINE.match(_LAYOUT.sub(" ", gap))
    words = " ".join(line[0].split()) if line else ""
    return "" if _SAYS_NO_MORE.fullmatch(words) else words.rstrip(". ")
