r"""Finding `\boxed{...}` in text."""

import re
from typing import NamedTuple

_BOX = re.compile(r"\\(?:boxed|fbox)(?![A-Za-z])")
_TOKEN = re.compile(r"(?P<box>\\{1,2}(?:boxed|fbox)\s*\{)|\\boxed +(?P<bare>-?\d+(?:\.\d+)?)|\\.|[{}]", re.DOTALL)


class Boxes(NamedTuple):
    contents: list[str]
    """Of the complete boxes, in order. Of nested ones, the innermost."""
    cut_off_at: int | None
    """Where the first box that never closes starts."""


def find_boxes(text: str) -> Boxes:
    first = _BOX.search(text)
    if first is None:
        return Boxes([], None)
    contents = []
    last_start = -1
    opened: list[re.Match[str]] = []
    for token in _TOKEN.finditer(text, first.start()):
        if token["bare"]:
            contents.append(token["bare"])
        elif token["box"] or token[0] == "{":
            opened.append(token)
        elif token[0] == "}" and opened:
            opener = opened.pop()
            if opener["box"] and opener.start() > last_start:
                contents.append(text[opener.end() : token.start()].strip())
                last_start = opener.start()
    return Boxes(contents, next((token.start() for token in opened if token["box"]), None))
