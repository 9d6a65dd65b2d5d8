"""The kind that `labels` implies: one of a closed list."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.short.boxes import find_boxes, lists_of
from pacer_graph.answers.short.headings import Headed, headed_values
from pacer_graph.answers.short.withdrawals import SECOND_THOUGHT, is_withdrawn
from pacer_graph.answers.thinking import split_thinking

_WRAPPER = re.compile(r"\\(?:text|math)[a-z]{0,6}\s*\{([^{}]*)\}")
_REASON = re.compile(
    r"[.,;:!](?=\s)|\*\*|[\"'](?=\s*\})| (?:because|since|as|[-\u2013|]+) |\u2014| \(| (?=[A-Z]\w+\**:)|(?<=\]) "
)
_NEGATION = re.compile(r"\b(?:not?|never|neither|nor|than|unlike|instead of|out)\b|n't\b", re.IGNORECASE)
_DENIAL = re.compile(
    r"\W*(?:(?:no|not really|unlikely|ruled out|wrong|incorrect|n/a)\b(?! \w)|(?:however|though|not this)\b"
    r"|(?:\w+ ){0,3}\w*(?:not|n't) (?:fit|apply|applicable|match|relevant|right|correct|it)\b)",
    re.IGNORECASE,
)
_ASK = r"Reason briefly, and put the label, as written, in \boxed{}."
_AROUND = " \t\n\"'`*.!\u201c\u201d\u2018\u2019"
_LONGEST_REPLY = 20_000
_MOST_MARKS_IN_A_LABEL = 6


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

    def read(self, text: str, prompt: str = "") -> str | None:
        reply = split_thinking(text)[1].strip()
        lists = lists_of([box for box in find_boxes(reply).complete if box.content], reply)
        if not lists:
            return self._stated(reply[-_LONGEST_REPLY:])
        boxes = lists[-1]
        before, after = reply[: boxes[0].start], reply[boxes[-1].end :][-_LONGEST_REPLY:]
        if is_withdrawn(after):
            return self._stated(after)
        if (SECOND_THOUGHT.search(after) or "final answer" in after.lower()) and (label := self._stated(after)):
            return label
        if re.search(r"(?:\bnot|n't)(?: be)?[ $*\\(]*$", before[-20:]):
            return None
        labels = {self._label(box.content) or self._stated(_unescaped(box.content)) for box in boxes}
        return labels.pop() if len(labels) == 1 else None

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.read(text)

    def same(self, a: str, b: str) -> bool:
        return (self._label(a) or a) == (self._label(b) or b)

    def _stated(self, reply: str) -> str | None:
        """The last label that is called the answer, or else one that ends the reply, or the only one put forward."""
        values = headed_values(reply)
        for headed in reversed([headed for headed in values if headed.is_answer]):
            label, rest = self._leading(headed)
            if label:
                return None if self._is_hedged(label, rest) else label
            is_remark = headed.in_sentence and not self._mention.search(" ".join(headed.value.split()[:3]))
            if not is_remark or _DENIAL.match(headed.value) or SECOND_THOUGHT.search(reply):
                return None
        alone = [self._label(headed.value) for headed in values if headed.is_whole or headed.after]
        if alone and len(set(alone) - {None}) == 1 and values[-1].is_whole and alone[-1]:
            return alone[-1]
        found = {label: rest for label, rest in map(self._leading, values) if label}
        if len(found) != 1:
            return None
        label, rest = found.popitem()
        rivals = (re.match(r"\W*$|\**[.,;:!?)\n]|\** (?:fits|is)\b", after) for _, after in self._rivals(label, rest))
        return None if self._is_hedged(label, rest) or _DENIAL.match(rest) or any(rivals) else label

    def _leading(self, headed: Headed) -> tuple[str | None, str]:
        """The label with which a value starts, if at most a reason follows it, and all that follows."""
        cuts = [] if headed.is_whole else [reason.start() for reason in _REASON.finditer(headed.value)]
        for cut in (len(headed.value), *reversed(cuts[:_MOST_MARKS_IN_A_LABEL])):
            said = headed.value[:cut]
            if label := self._label(said) or self._label(said.strip("[]$_ .")):
                return label, f"{headed.value[cut:]}\n{headed.after}"
        return None, ""

    def _is_hedged(self, label: str, rest: str) -> bool:
        """Whether the words after a label take it back, or offer another beside it."""
        return is_withdrawn(rest) or any(
            SECOND_THOUGHT.search(before)
            or (
                re.fullmatch(r"(?:[^\w\n.]|or|and|but|maybe|perhaps|possibly|also)*", before)
                and not re.match(r" \w", after)
            )
            for before, after in self._rivals(label, rest)
        )

    def _rivals(self, label: str, text: str) -> Iterator[tuple[str, str]]:
        """The text before and after each mention of another label that is not negated."""
        for found in self._mention.finditer(text):
            before, after = text[: found.start()], text[found.end() :]
            is_negated = _NEGATION.search(re.split(r"[.,;:\n]|\bbut\b", before[-200:])[-1]) or _DENIAL.match(after)
            if self._label(found[0]) != label and not is_negated:
                yield before, after

    def _label(self, said: str) -> str | None:
        """The strictest reading that fits just one label, so that `a-b` and `a b` can both be labels."""
        for form, labels in self._forms.items():
            if (wanted := form(said)) and labels.count(wanted) == 1:
                return self._labels[labels.index(wanted)]
        return None


def _unescaped(text: str) -> str:
    text = _WRAPPER.sub(r"\1", _WRAPPER.sub(r"\1", text))
    text = re.sub(r"\\[ ,;]|~", " ", re.sub(r"\\([_&%#${}-])", r"\1", text))
    return " ".join(text.split()).strip(_AROUND)


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", _unescaped(text)).casefold()
    return re.sub(r"[\s_]|(?<=[^\W\d])-(?=\w)", "", text)
