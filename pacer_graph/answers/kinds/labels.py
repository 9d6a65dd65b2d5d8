"""The kind that `labels` implies: one of a closed list."""

import json
import re
import unicodedata
from collections.abc import Sequence

from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.short.boxes import find_boxes
from pacer_graph.answers.thinking import split_thinking

_WRAPPER = re.compile(r"\\(?:text|math)[a-z]{0,6}\s*\{([^{}]*)\}")
_STATED = re.compile(
    r"(?:\b(?:answer|label|category|class|classification)\b\**(?: is:?|\s?:)|<answer>|####)\**\s*([^\n<]{1,300})",
    re.IGNORECASE,
)
_ASK = r"Reason briefly, and put the label, as written, in \boxed{}."
_AROUND = " \t\n\"'`*.!\u201c\u201d\u2018\u2019"


class LabelAnswer(AnswerKind):
    insists = True

    def __init__(self, labels: Sequence[str]) -> None:
        super().__init__()
        self._labels = list(dict.fromkeys(labels))
        listed = "\n".join(f"- {label}" for label in self._labels)
        self.instruction = f"Choose exactly one of these labels:\n{listed}\n{_ASK}"

    def read(self, text: str, prompt: str = "") -> str | None:
        reply = split_thinking(text)[1].strip()
        if boxes := [box for box in find_boxes(reply).contents if box.strip()]:
            return self._label(boxes[-1])
        if stated := _STATED.findall(reply):
            return self._label(stated[-1]) or self._label(re.split(r"[.,;] | because | \(", stated[-1])[0])
        # A label that is only mentioned may be the one that the reply rules out.
        return self._label(_only_value(reply)) or self._label(reply.rpartition("\n")[2])

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.read(text)

    def same(self, a: str, b: str) -> bool:
        return (self._label(a) or a) == (self._label(b) or b)

    def _label(self, said: str) -> str | None:
        """The strictest reading that fits just one label, so that `a-b` and `a b` can both be labels."""
        for form in (str.strip, _unescaped, _folded):
            wanted = form(said)
            if len(fitting := [label for label in self._labels if form(label) == wanted]) == 1 and wanted:
                return fitting[0]
        return None


def _unescaped(text: str) -> str:
    text = _WRAPPER.sub(r"\1", _WRAPPER.sub(r"\1", text))
    text = re.sub(r"\\[ ,;]|~", " ", re.sub(r"\\([_&%#${}-])", r"\1", text))
    return " ".join(text.split()).strip(_AROUND)


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", _unescaped(text)).casefold()
    return re.sub(r"[\s_]|(?<=[^\W\d])-(?=\w)", "", text)


def _only_value(reply: str) -> str:
    """The reply itself, or the label in an object such as {"label": "spam"}."""
    try:
        (value,) = json.loads(reply).values()
    except (ValueError, AttributeError, RecursionError):
        return reply
    return value if isinstance(value, str) else reply
