"""The kind that `labels` implies: one of a closed list.

A label is read from the first sort of place that a reply has: boxes, then headings that name the answer, then any other
heading, the start of the reply and lines of their own. Those places must hold one label, or the reply does not vote.
"""

import json
import re
import unicodedata
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from pacer_graph.answers.boxes import find_boxes, lists_of
from pacer_graph.answers.kind import Answer, AnswerKind
from pacer_graph.answers.statements import SECOND_THOUGHT, has_condition, open_sentence
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_ASK = r"Reason briefly, and put the label, as written, in \boxed{}."
_ANSWER_WORD = r"(?:answer|label|category|class|classification|intent|sentiment|verdict|decision)"
_HEADING_END = re.compile(
    rf"(?:(?P<sentence>\b{_ANSWER_WORD}\** (?:is|should be|remains)\b:?|\bclassif(?:y|ied)(?: \w+){{0,2}} as\b|####)"
    r"|<(?P<tag>\w{1,30})>|(?<=[^\W\d])[*_\"']{0,3} ?(?::|\uff1a|=|->|\u2192|(?<= )- ))[*_\s]*",
    re.IGNORECASE,
)
_NAMES_THE_ANSWER = re.compile(
    rf"(?i)(?:^|[^\w ])[ _]*(?:(?:the|my|final|correct|primary|predicted)[ _]?)*{_ANSWER_WORD}[ _]*\Z"
)
_REASON = re.compile(
    r"[.,;:!](?=\s|$)|\*\*|[\"'](?=\s*\})| (?:because|since|as|[-\u2013|]+) |\u2014| \(| (?=[A-Z]\w+\**:)|(?<=\]) |</"
)
_NEGATION = re.compile(
    r"(?i)\b(?:not?|cannot|false|never|neither|nor|than|unlike|instead of|out|wrong|incorrect)\b|n['\u2019]t\b"
)
_CLAUSE_END = re.compile(r"[.,;!?\u2013\u2014]| - |\b(?:so|and|but|therefore|thus|hence)\b")
_SENTENCE_END = re.compile(r"[.?!]\s|\n|\b(?:because|since)\b")
_WRAPPER = re.compile(r"\\(?:text|math)[a-z]{0,6}\s*\{([^{}]*)\}")
_AROUND = " \t\n\"'`*.!\u201c\u201d\u2018\u2019"
_LONGEST_REPLY = 20_000
_LONGEST_LINE = 300
_MOST_HEADINGS = 100  # a looping reply has thousands
_MOST_MARKS_IN_A_LABEL = 6


class _Place(NamedTuple):
    """Where a reply puts a value forward."""

    sort: Literal["box", "answer heading", "other heading", "line"]
    label: str | None
    """None if the value is no label."""
    opening: str
    """The words of its sentence before it, with its heading."""
    end: int


class LabelAnswer(AnswerKind):
    insists = True

    def __init__(self, labels: Sequence[str]) -> None:
        super().__init__()
        self._labels = list(dict.fromkeys(labels))
        listed = "\n".join(f"- {label}" for label in self._labels)
        self.instruction = f"Choose exactly one of these labels:\n{listed}\n{_ASK}"
        self._forms = {form: [form(label) for label in self._labels] for form in (str.strip, _unescaped, _folded)}
        spellings = (re.sub(r"_|\\[ -]", "[ _-]", re.escape(label)) for label in sorted(self._labels, key=len)[::-1])
        self._mention = re.compile(rf"(?<!\w)(?:{'|'.join(spellings)})(?!\w)", re.IGNORECASE)

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        reply = split_thinking(completion.text)[1].strip()
        with suppress(ValueError, RecursionError):  # each key becomes a heading on a line of its own
            if isinstance(value := json.loads(reply), dict):
                reply = json.dumps(value, ensure_ascii=False, indent=0)
        places = self._places(reply := reply[-_LONGEST_REPLY:])
        if not places or len({place.label for place in places}) > 1 or not (label := places[-1].label):
            return None
        place = places[-1]
        after, is_called_the_answer = reply[place.end :], place.sort in ("box", "answer heading")
        rest_of_sentence = _SENTENCE_END.split(after, maxsplit=1)[0]
        is_denied_after = self._negates(rest_of_sentence, label)
        if SECOND_THOUGHT.search(after) or self._offers_another(rest_of_sentence, label):
            return None
        if is_called_the_answer:
            is_unsure = is_denied_after or (self._offers_another(after, label))
        elif is_denied_after:
            return None
        else:
            is_unsure = (
                place.sort == "other heading" or self._offers_another(reply, label) or self._negates(reply, label)
            )
        is_unsure = is_unsure or has_condition(place.opening) or self._is_denied(place)
        doubt = "the words around the label may not mean it" if is_unsure else None
        return Answer(label, label, doubt=doubt)

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        return answer if (answer := self.read(completion)) and not answer.doubt else None

    def same(self, a: str, b: str) -> bool:
        return (self._label(a) or a) == (self._label(b) or b)

    def _places(self, reply: str) -> list[_Place]:
        """Those that decide, in order. One whose own clause denies it, as in "Ruled out: sales", is left out.

        A box after a colon stays, because the denial may be its reason, as in "It is not eligible:".
        """
        boxes, headed = list(self._boxes(reply)), list(self._headed(reply))
        named = [place for place in headed if place.sort == "answer heading"]
        if boxes:  # earlier ones may hold steps of the reasoning
            places = [place for place in boxes if place.label or place is boxes[-1]]
            places += [place for place in named if place.label and place.end > boxes[-1].end]
        else:
            places = named or sorted([*headed, *self._lines(reply)], key=lambda place: place.end)
        return [place for place in places if not self._is_denied(place) or place.opening.rstrip().endswith(":")]

    def _is_denied(self, place: _Place) -> bool:
        return self._negates(_CLAUSE_END.split(place.opening)[-1], place.label)

    def _boxes(self, reply: str) -> Iterator[_Place]:
        for boxes in lists_of([box for box in find_boxes(reply).complete if box.content], reply):
            for box in boxes:
                value = re.sub(rf"(?i)^(?:final )?{_ANSWER_WORD} ?:", "", _unescaped(box.content))
                label = self._label(box.content) or self._label(value.strip("[]$_ ."))
                yield _Place("box", label, open_sentence(reply, box.start), box.end)

    def _headed(self, reply: str) -> Iterator[_Place]:
        """What follows a heading, a JSON key, a tag or words such as "the label is"."""
        for found in deque(_HEADING_END.finditer(reply), maxlen=_MOST_HEADINGS):
            opening = open_sentence(reply, found.start()) + (f"<{found['tag']}" if found["tag"] else "")
            label, end = self._leading(reply, found.end())
            # "This category is for refunds" is a remark, but "Category: refunds" is an answer that is off the list.
            if _NAMES_THE_ANSWER.search(opening) or (found["sentence"] and label):
                yield _Place("answer heading", label, opening, end)
            elif label:
                yield _Place("other heading", label, opening, end)

    def _lines(self, reply: str) -> Iterator[_Place]:
        """Only on the first line may a reason follow a label, because later that is how each is weighed in turn."""
        for line in re.finditer(r"(?m)^[# \t]*+(\S.*)", reply):
            label, end = self._leading(reply, line.start(1))
            is_alone = not reply[end : line.end()].strip(f"{_AROUND},\r")
            if label and (is_alone or not line.start()):
                yield _Place("line", label, "", end)

    def _leading(self, reply: str, start: int) -> tuple[str | None, int]:
        """The label at `start`, if at most a reason follows it on its line, and where it ends."""
        line = reply[start : start + _LONGEST_LINE].partition("\n")[0]
        cuts = [reason.start() for reason in _REASON.finditer(line)][:_MOST_MARKS_IN_A_LABEL]
        for cut in (len(line), *reversed(cuts)):
            if label := self._label(line[:cut]) or self._label(line[:cut].strip("[]$_ .")):
                return label, start + cut
        return None, start

    def _offers_another(self, text: str, label: str) -> bool:
        return any(
            self._label(found[0]) != label and not text.endswith("not ", 0, found.start())
            for found in self._mention.finditer(text)
        )

    def _negates(self, text: str, label: str | None) -> bool:
        """The "not" of a label such as "not spam" is no negation of it."""
        words = self._mention.sub(lambda found: "" if self._label(found[0]) == label else found[0], text)
        return bool(_NEGATION.search(words))

    def _label(self, written: str) -> str | None:
        """The strictest reading that fits just one label, so that `a-b` and `a b` can both be labels."""
        for form, labels in self._forms.items():
            if (wanted := form(written)) and labels.count(wanted) == 1:
                return self._labels[labels.index(wanted)]
        return None


def _unescaped(text: str) -> str:
    text = _WRAPPER.sub(r"\1", _WRAPPER.sub(r"\1", text))
    text = re.sub(r"\\[ ,;]|~", " ", re.sub(r"\\([_&%#${}-])", r"\1", text))
    return " ".join(text.split()).strip(_AROUND)


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", _unescaped(text)).casefold()
    return re.sub(r"[\s_]|(?<=[^\W\d])-(?=\w)", "", text)
