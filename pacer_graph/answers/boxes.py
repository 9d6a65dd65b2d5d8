"""Finding the boxes of a text, and telling an answer in one from a placeholder."""

import re
from itertools import pairwise
from typing import NamedTuple

from pacer_graph.answers.maths.notation import unwrap_text
from pacer_graph.answers.maths.quantities import BC, MULTIPLE

_COMMAND = r"(?:A?boxed|(?:f|frame|b|oval|double|shadow)box(?:\[[^\[\]]{0,40}\]){0,2}|f?colorbox(?:\{\w+\}){1,2}(?=\{))"
_BOX = re.compile(rf"\\{_COMMAND}(?![A-Za-z])")
_TOKEN = re.compile(rf"(?P<box>\\{{1,2}}{_COMMAND}\s*\{{)|\\boxed +(?P<bare>-?\d+(?:\.\d+)?)|\\.|[{{}}]", re.DOTALL)
_LAYOUT = re.compile(r"\\(?:q?quad|text(?:rm|bf)?|mbox|[()\[\],;:! ])|[\s${}*~]")
# The second may be introduced by its name, as in "x = 2 or x = 5".
_JOINER = re.compile(r"(?:[,\uff0c\u3001]?(?:and|or|\u548c|\u6216)|[,\uff0c\u3001])(?:[A-Za-z](?:_\w)?=)?")
_NAME = re.compile(r"(?<![A-Za-z\\])([A-Za-z]|\\[a-z]+)(?:_\{?\w\}?)? ?=[\s$]*$")
_OVER = re.compile(r"\}\s*\{| ?/ ?")
_LONGEST_JOINER = 80
_NUMBER = re.compile(r"-?(?:\\?\$)?\d[\d.,]*")
# "7 dozen" and "4 thousands" are left alone, since they usually answer "how many dozens?" and its like.
_WORD_AFTER = re.compile(rf"(?:[ $*~]|\\[)\], ]|\\text\{{){{0,9}}((?!(?i:dozen)){MULTIPLE}(?<!s)|{BC})")
_ARGUMENT = r"(?:\{(?!\\circ)[^{}\n]{1,40}\}|\d+)"
_FACTORS_AFTER = re.compile(
    r"(?:(?: |\\,)?(?:(?:\\cdot|\\times|\u00d7) ?)?"
    rf"(?:(?:\\sqrt(?:\[\d\])?|\u221a) ?{_ARGUMENT}|\\pi(?![A-Za-z])|\u03c0|\\[dt]?frac{_ARGUMENT}{{1,2}})"
    rf"| ?(?:\\cdot|\\times|\u00d7) ?10(?=\^)|\^(?!\{{\\text|\{{(?:st|nd|rd|th)){_ARGUMENT}|/\d+){{1,4}}"
)
_FACTOR_BEFORE = re.compile(r"(?:= ?|(?<!\S)\$|\\[(\[] ?|\bis )(-?\d*)\Z")


_SPACING = re.compile(r"\\q?quad|\\[,;:! ]|\\$|(?<!\\)[{}]|[\s$~]")
_BLANK = re.compile(r"[<\[(]?(?:[.?_\u2026,;:*]|\\_|\\[lc]?dots)+[>\])]?|")
_VOCABULARY = re.compile(r"(?:put|insert|your|my|the|final|correct|answer|here|goes|result|letter|phrase)+")
# Without one of these, a word such as "correct" or "letter" is an answer like any other.
_GIVEAWAY = re.compile(r"answer|(?:your|put|insert).|.here|^[<\[]")


class Box(NamedTuple):
    content: str
    start: int
    end: int


class Boxes(NamedTuple):
    complete: list[Box]
    """In order. Of nested ones, the innermost."""
    cut_off_at: int | None
    """Where the first box that never closes starts."""

    @property
    def contents(self) -> list[str]:
        return [box.content for box in self.complete]


def find_boxes(text: str) -> Boxes:
    first = _BOX.search(text)
    if first is None:
        return Boxes([], None)
    complete = []
    last_start = -1
    opened: list[re.Match[str]] = []
    for token in _TOKEN.finditer(text, first.start()):
        if token["bare"]:
            complete.append(Box(token["bare"], *token.span()))
        elif token["box"] or token[0] == "{":
            opened.append(token)
        elif token[0] == "}" and opened:
            opener = opened.pop()
            if opener["box"] and opener.start() > last_start:
                complete.append(Box(text[opener.end() : token.start()].strip(), opener.start(), token.end()))
                last_start = opener.start()
    return Boxes(complete, next((token.start() for token in opened if token["box"]), None))


def joins(gap: str) -> bool:
    """Whether the text between two answers makes them one list: a comma, "and" or "or", and nothing but layout."""
    return len(gap) <= _LONGEST_JOINER and bool(_JOINER.fullmatch(_LAYOUT.sub("", gap)))


def lists_of(boxes: list[Box], text: str) -> list[list[Box]]:
    """The boxes of a text, with those that are joined put together."""
    boxes = [_whole_value(box, text) for box in boxes]
    lists: list[list[Box]] = []
    for before, box in zip([None, *boxes], boxes, strict=False):
        gap = text[before.end : box.start] if before else ""
        if before and (joins(gap) or _operator(before, box, text)):
            lists[-1].append(box)
        else:
            lists.append([box])
    return lists


def joined_content(boxes: list[Box], text: str) -> str:
    """What joined boxes say together. Names and brackets around them are kept where they tell which is which."""
    contents = [box.content for box in boxes]
    if len(boxes) < 2:
        return "".join(contents)
    operators = {_operator(before, box, text) for before, box in pairwise(boxes)}
    if operators == {":"}:
        return ":".join(contents)
    if operators == {"/"} and len(boxes) == 2:
        return r"\frac{{{}}}{{{}}}".format(*contents)
    leads = [text[max(0, box.start - 20) : box.start] for box in boxes]
    names = [name for name in map(_NAME.search, leads) if name]
    if len(names) == len(boxes) and len({name[1] for name in names}) > 1:
        return ", ".join(f"{name[0].partition('=')[0].strip()} = {c}" for name, c in zip(names, contents, strict=True))
    opening = re.search(r"(?<!\\)([(\[]) ?$", leads[0])
    closing = re.match(r" ?(?:\\right)?([)\]])", text[boxes[-1].end : boxes[-1].end + 10])
    if opening and closing:
        return opening[1] + ", ".join(contents) + closing[1]
    return contents[0] if len(set(contents)) == 1 else ", ".join(contents)


def _whole_value(box: Box, text: str) -> Box:
    r"""A box with the parts of its value that were left outside it, as in `\boxed{2}\sqrt3` and `\boxed{3} million`."""
    is_number = _NUMBER.fullmatch(box.content)
    if not is_number and not re.match(r"-?(?:\d|\\(?:[dt]?frac|sqrt|pi))", box.content):
        return box
    found = _FACTOR_BEFORE.search(text, max(0, box.start - 20), box.start)
    factors = _FACTORS_AFTER.match(text, box.end)
    before, after = found[1] if found else "", factors[0] if factors else ""
    if is_number and before != "-":  # in "= 18\boxed{18}" the digits are a repetition, and no factor
        before = ""
    content = f"({box.content})" if (before or after) and not is_number else box.content
    end = box.end + len(after)
    if is_number and (word := _WORD_AFTER.match(text, end)):
        after, end = f"{after} {word[1]}", word.end()
    return Box(before + content + after, box.start - len(before), end)


def _operator(before: Box, box: Box, text: str) -> str:
    """The sign that makes two boxes of digits one fraction, ratio or time."""
    if not (before.content.lstrip("-").isdecimal() and box.content.isdecimal()) or box.start - before.end > 3:
        return ""
    gap = text[before.end : box.start]
    return ":" if gap.strip(" ") == ":" else "/" if _OVER.fullmatch(gap) else ""


def is_placeholder(answer: str) -> bool:
    bare = _SPACING.sub("", unwrap_text(answer)).lower()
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
