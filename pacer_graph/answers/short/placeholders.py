"""Telling an answer from a placeholder that only shows where one should go."""

import re

from pacer_graph.answers.short.boxes import find_boxes, lists_of
from pacer_graph.answers.short.normal_form import unwrap_text

_LAYOUT = re.compile(r"\\q?quad|\\[,;:! ]|\\$|(?<!\\)[{}]|[\s$~]")
_BLANK = re.compile(r"[<\[(]?(?:[.?_\u2026,;:*]|\\_|\\[lc]?dots)+[>\])]?|")
_VOCABULARY = re.compile(r"(?:put|insert|your|my|the|final|correct|answer|here|goes|result|letter|phrase)+")
# Without one of these, a word such as "correct" or "letter" is an answer like any other.
_GIVEAWAY = re.compile(r"answer|(?:your|put|insert).|.here|^[<\[]")


def is_placeholder(answer: str) -> bool:
    bare = _LAYOUT.sub("", unwrap_text(answer)).lower()
    words = re.sub(r"[\W_]", "", bare)
    return bool(_BLANK.fullmatch(bare) or (_VOCABULARY.fullmatch(words) and _GIVEAWAY.search(bare)))


def examples_in(prompt: str) -> set[str]:
    """What a prompt boxes only to show the format, so that a reply which boxes it too is an echo.

    One with digits, such as 42, may be the real answer too. So may each of several: they are the options.
    """
    boxes = [box for box in find_boxes(prompt).complete if not is_placeholder(box.content)]
    examples = {", ".join(box.content for box in joined) for joined in lists_of(boxes, prompt)}
    options = {box.content for box in boxes if not (box.content.isupper() and len(box.content) > 3)}
    if len(options) > 1:
        examples -= options
    return {example for example in examples if not any(map(str.isdigit, example))}
