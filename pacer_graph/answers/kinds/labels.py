"""The kind that `labels` implies: one of a closed list."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pacer_graph.answers.kinds.base import Answer, AnswerKind
from pacer_graph.answers.short.boxes import Box, find_boxes, lists_of
from pacer_graph.answers.short.headings import Headed, headed_values, is_set_aside, is_supposed
from pacer_graph.answers.short.withdrawals import SECOND_THOUGHT, is_withdrawn
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_WRAPPER = re.compile(r"\\(?:text|math)[a-z]{0,6}\s*\{([^{}]*)\}")
_REASON = re.compile(
    r"[.,;:!](?=\s)|\*\*|[\"'](?=\s*\})| (?:because|since|as|[-\u2013|]+) |\u2014| \(| (?=[A-Z]\w+\**:)|(?<=\]) "
)
_NEGATION = re.compile(r"(?i)\b(?:not?|cannot|false|never|neither|nor|than|unlike|instead of|out)\b|n['\u2019]t\b")
_CLAUSE_END = re.compile(r"[.,;:!?\n\u2013\u2014]| - |\b(?:so|and|but|therefore|thus|hence)\b")
_DENIAL = re.compile(
    r"\W*(?:(?:no|not really|unlikely|ruled out|wrong|incorrect|n/a)\b(?! \w)|(?:however|though|not this)\b"
    r"|(?:\w+ ){0,3}\w*(?:not|n't) (?:fit|apply|applicable|match|relevant|right|correct|it)\b)",
    re.IGNORECASE,
)
_ASK = r"Reason briefly, and put the label, as written, in \boxed{}."
_AROUND = " \t\n\"'`*.!\u201c\u201d\u2018\u2019"
_LONGEST_REPLY = 20_000
_MOST_MARKS_IN_A_LABEL = 6


class _Reading(NamedTuple):
    label: str | None = None
    doubt: str | None = None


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
        label, doubt = self._read(completion.text)
        return None if label is None else Answer(label, label, doubt=doubt)

    def same(self, a: str, b: str) -> bool:
        return (self._label(a) or a) == (self._label(b) or b)

    def _read(self, text: str) -> _Reading:
        reply = split_thinking(text)[1].strip()
        lists = lists_of([box for box in find_boxes(reply).complete if box.content], reply)
        if not lists:
            return self._stated(reply[-_LONGEST_REPLY:])
        boxes = lists[-1]
        before, after = reply[: boxes[0].start], reply[boxes[-1].end :][-_LONGEST_REPLY:]
        if is_withdrawn(after):
            return self._stated(after)
        if (SECOND_THOUGHT.search(after) or "final answer" in after.lower()) and (later := self._stated(after)).label:
            return later
        label, *others = {self._boxed(box) for box in boxes}
        if not label or others or self._is_hedged(label, after):
            return _Reading()
        if self._negates(_CLAUSE_END.split(before[-200:])[-1], label):
            return _Reading()
        earlier = (box for boxes in reversed(lists[:-1]) for box in reversed(boxes))
        if rival := next((box for box in earlier if self._boxed(box) not in (None, label)), None):
            between = before[rival.end :]
            is_corrected = is_withdrawn(between) or SECOND_THOUGHT.search(between) or "final answer" in between.lower()
            return _Reading(label, "the reply boxes several labels") if is_corrected else _Reading()
        is_unsure = is_supposed(before) or _DENIAL.match(after)
        return _Reading(label, "the words around the box may not mean its label" if is_unsure else None)

    def _boxed(self, box: Box) -> str | None:
        """The label, if the box holds nothing else but a heading such as "Label:"."""
        content = _unescaped(box.content)
        values = (headed.value for headed in headed_values(content) if headed.is_answer)
        return self._label(box.content) or self._label(next(values, content).strip("[]$_ ."))

    def _stated(self, reply: str) -> _Reading:
        """The last label that is called the answer, or else one that ends the reply, or the only one put forward."""
        values = headed_values(reply)
        for headed in reversed([headed for headed in values if headed.is_answer]):
            label, rest = self._leading(headed)
            if label and self._is_hedged(label, rest):
                return _Reading()
            if label:
                return _Reading(label, self._if_one_of_several(label, values, reply))
            is_remark = headed.in_sentence and not self._mention.search(" ".join(headed.value.split()[:3]))
            if not is_remark or _DENIAL.match(headed.value) or SECOND_THOUGHT.search(reply):
                return _Reading()
        alone = [self._label(headed.value) for headed in values if headed.is_whole or headed.after]
        if alone and len(set(alone) - {None}) == 1 and values[-1].is_whole and alone[-1]:
            return _Reading(alone[-1])
        found = [(label, rest, headed) for headed in values for label, rest in [self._leading(headed)] if label]
        if len({label for label, *_ in found}) != 1:
            return _Reading()
        label, rest, _ = found[-1]
        rivals = (re.match(r"\W*$|\**[.,;:!?)\n]|\** (?:fits|is)\b", after) for _, after in self._rivals(label, rest))
        if self._is_hedged(label, rest) or _DENIAL.match(rest) or any(rivals):
            return _Reading()
        if all(headed.has_heading or headed.is_whole for *_, headed in found) and found[0][2].has_heading:
            return self._under_unknown_heading(label, reply)
        is_unsure = self._objects(rest, label) or any(self._rivals(label, reply))
        return _Reading(label, "the label is not called the answer, and other words may deny it" if is_unsure else None)

    def _if_one_of_several(self, label: str, values: Sequence[Headed], reply: str) -> str | None:
        """The last label wins, but nothing may show that the reply meant to replace an earlier one."""
        stated = {self._leading(headed)[0] for headed in values if headed.is_answer}
        is_corrected = SECOND_THOUGHT.search(reply) or "final" in reply.lower()
        return None if is_corrected or stated <= {label, None} else "the reply states several labels"

    def _under_unknown_heading(self, label: str, reply: str) -> _Reading:
        """A heading such as "Request:" may as well report what someone else wants."""
        ends = (found.end() for found in self._mention.finditer(reply) if self._label(found[0]) == label)
        rest = reply[next(ends, 0) :]
        if self._objects(rest, label) or any(not is_set_aside(before) for before, _ in self._rivals(label, reply)):
            return _Reading()
        is_unsure = re.search(r"\w", re.sub(r"</\w+>", "", rest)) or self._objects(reply, label)
        return _Reading(label, "the label's heading may not name the answer, and more is said" if is_unsure else None)

    def _objects(self, text: str, label: str) -> bool:
        """Whether any clause is negated, other than one about another label."""
        return any(
            self._negates(clause, label) and all(self._label(name) == label for name in self._mention.findall(clause))
            for clause in _CLAUSE_END.split(text)
        )

    def _negates(self, clause: str, label: str) -> bool:
        """The "not" of a label such as "not spam" is no negation of it."""
        words = self._mention.sub(lambda found: "" if self._label(found[0]) == label else found[0], clause)
        return bool(_NEGATION.search(words))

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
