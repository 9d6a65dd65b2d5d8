"""What the kinds with one short answer share: which of the things that a reply boxes or states is its answer."""

import re
from abc import abstractmethod
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from pacer_graph.answers.boxes import examples_in, find_boxes, is_placeholder, joined_content, joins, lists_of
from pacer_graph.answers.kind import Answer, AnswerKind
from pacer_graph.answers.maths.notation import plain_characters
from pacer_graph.answers.maths.quantities import BC, MULTIPLE
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

# After "the answer is", these words usually judge an answer and do not give one.
VERDICT = re.compile(
    r"(?:not|(?:in)?correct|right|wrong|unchanged|unclear|unknown|(?:in)?consistent|(?:un)?supported|confirmed"
    r"|(?:in)?valid|as follows|the same|that|given|boxed)\b|\u6b63\u786e|\u9519\u8bef|\u5bf9\u7684|\u9519\u7684",
    re.IGNORECASE,
)
MATH_SPAN = re.compile(
    r"\$\$([^$]{1,400})\$\$|\\\[((?:(?!\\\[).){1,400}?)\\\]|\\\(((?:(?!\\\().){1,400}?)\\\)"
    r"|(?<!\\)\$((?:\\\$|[^$\n]){1,400}+)\$(?!\d)",
    re.DOTALL,
)
CODE_NAME = re.compile(r"__[a-z][a-z\d_]*__|\*\*[a-z]\w*")
"""A name such as `__init__` or `**kwargs`, whose marks only look like emphasis."""

_LONGEST = 400
_MOST_LEAD_INS = 100  # a looping trace has thousands
_CHINESE = "\u7b54\u6848"
_LABELS = (
    r"(?:(?:correct|right|best) )?answers?|(?:correct|right|best) (?:option|choice)s?|r\u00e9ponse(?: finale)?"
    r"|respuesta(?: final)?|resposta(?: final)?|risposta|antwort"
    r"|\u043e\u0442\u0432\u0435\u0442|\uc815\ub2f5|\u7b54\u3048?"
)
_LEAD_IN = re.compile(
    r"(?P<tag><answer>|<\|begin_of_box\|>)"
    r"|(?P<key>\"(?:final[_ ]?)?answer\" ?:)(?=\s{0,9}[\"\d-])"
    r"|(?P<hashes>(?<!#)####)(?=[ \t]*-?\$?\d[\d,./]*[ \t\r]*$)"
    rf"|(?P<label>(?:\bfinal answer|(?<=[.!?] )answer|^[ \t#*_]{{0,9}}(?:final answer|{_LABELS})|{_CHINESE})"
    r"[*_]{0,3}[ \t]?[:=\uff1a]"
    rf"|^[ \t#*]{{0,9}}final answer\**[ \t\r]*$|\u3010{_CHINESE}\u3011)"
    r"|\b(?:(?:the|my|our|final|correct|right|best) answers?(?: to (?:the|this|your) (?:question|problem))?"
    r"|(?:correct|right|best) (?:option|choice|letter)s?)"
    r" (?:is|are|should be|must be|would be|remains)\b"
    r"|\b(?:la r\u00e9ponse(?: correcte| finale)? est|la respuesta(?: correcta| final)? es"
    r"|a resposta(?: correta| final)? \u00e9|die(?: richtige)? antwort (?:ist|lautet))\b"
    rf"|(?:{_CHINESE}|\u6b63\u786e\u7684?\u9009\u9879)(?:\u5e94\u8be5?)?[\u662f\u4e3a\u9009]"
    r"|(?:\u6545|\u6240\u4ee5|\u56e0\u6b64|\u5e94)\u9009\u62e9?(?=[ :\uff1a(\uff08*]{0,4}[A-J\uff21-\uff2a])"
    r"|\u7b54\u3048\u306f|\u6b63\u89e3\u306f|\uc815\ub2f5\uc740",
    re.IGNORECASE | re.MULTILINE,
)
_FINAL_LINE = re.compile(r"^[ \t#*_>]{0,9}final answer[*_]{0,3}[ \t]?[:\uff1a]", re.IGNORECASE | re.MULTILINE)
_LABEL_AGAIN = rf"(?:final answer|{_LABELS}|{_CHINESE})[*_]{{0,3}} ?[:\uff1a]"
_FILLER = re.compile(
    rf"(?:[\s:*,]|_+(?=\s)|~~[^~\n]+~~|{_LABEL_AGAIN}|(?:therefore|thus|indeed|still|simply|exactly|actually)\b)*",
    re.IGNORECASE,
)
_MARKED = re.compile(r"`+([^`\n]+)`+|_{1,2}([^_\n]+)_{1,2}(?!\w)|\"([^\"\n]+)\"(?=[.,]|\s*$)|<(?:b|strong)>(.+?)</")
_SCALE = re.compile(rf" ?(?:{MULTIPLE}|{BC}|\\?%)")
_SENTENCE_END = re.compile(r"(?:[.?]|(?<!\d)!)(?:\s|$)|!(?:\s+[A-Z]|\s*$)|\n|\*\*")
_JSON_VALUE = re.compile(r'\s*(?:"((?:[^"\\\n]|\\.)*+)"|(-?[\d.]+(?:[eE][-+]?\d+)?)(?=\s*(?:\}|,\s|,"|$)))')
# The first row of a list of steps or options is not the answer.
_LIST = re.compile(r"1[.)] .*\n(?s:.*?)^\W{0,4}2[.)] |\(?[A-I][.)] .*\n[\s*-]*\(?[B-J][.)] ", re.MULTILINE)
_CONDITION = re.compile(
    r"\b(?:if|unless|whether|suppos(?:e|ing)|assum(?:e|ing)|otherwise)\b|^[\W_]{0,9}(?:had|were)\b"
    r"|\u5982\u679c|\u5047\u8bbe|\u82e5(?!\u5e72)",
    re.IGNORECASE,
)
SECOND_THOUGHT = re.compile(
    r"(?:^ ?|[^\w ] ?|\bbut )(?:(?:no )?wait|hold on|actually|sorry|oops|hmm+|correction|scratch that"
    r"|(?<=[.?!]\s)no[.,!]"
    r"|on second thoughts?|on reflection|let me (?:re|double.)\w+|my (?:mistake|bad|error)"
    r"|I (?:apologi[sz]e|made a|was wrong|slipped|mis\w+)"
    r"|(?:that|this)(?: is|'s| was) (?:wrong|incorrect|not (?:right|correct)))(?!\w)",
    re.IGNORECASE,
)
"""A clause that opens with these words may take back what came before it."""


_LONGEST_ANSWER = 2000
_CONCLUDES = re.compile(r"(?:^|\b(?:so|thus|therefore|hence|wait|actually|no|sorry|oops)\b)\W*$", re.IGNORECASE)
"""The opening of a sentence that states an answer outright, unlike the one in "for n = 2 the answer is 3"."""


class Statement(NamedTuple):
    text: str
    delimited: bool
    """Whether tags or math delimiters marked its extent; else it is the rest of a sentence."""
    labelled: bool
    """Whether it followed a label, which unlike "the answer is" must introduce an answer."""
    line: str = ""
    """The whole rest of the line, for a reader that knows better where an answer ends."""
    opening: str = ""
    """The words of its sentence before the lead-in."""
    end: int = 0
    """Where the lead-in ends."""

    @property
    def is_conditional(self) -> bool:
        """Whether it may answer another case, as in "If it were red, the answer is C"."""
        return not self.labelled and has_condition(f"{self.opening} {self.text}")


def statements(text: str) -> Iterator[Statement]:
    """What follows each lead-in, the last first."""
    for lead in reversed(deque(_LEAD_IN.finditer(text), maxlen=_MOST_LEAD_INS)):
        if statement := _after(lead):
            yield statement._replace(opening=open_sentence(text, lead.start()), end=lead.end())


def open_sentence(text: str, end: int) -> str:
    """The words of the sentence that has not ended at `end`."""
    return re.split(r"[.?!]\s|[\n\u3002]", text[max(0, end - _LONGEST) : end])[-1]


def has_condition(sentence: str) -> bool:
    return bool(_CONDITION.search(sentence))


def _after(lead: re.Match[str]) -> Statement | None:
    rest = plain_characters(lead.string[lead.end() : lead.end() + _LONGEST])
    if lead["tag"]:
        inner, *closed = re.split(r"</answer>|<\|end_of_box\|>", rest, maxsplit=1, flags=re.IGNORECASE)
        span = MATH_SPAN.fullmatch(inner := without_label(inner))
        return Statement(inside(span) if span else inner, True, True, inner) if closed else None
    if lead["key"]:
        value = _JSON_VALUE.match(rest)
        return _statement(re.sub(r'\\(["\\])', r"\1", inside(value)), True) if value else None
    stated = _FILLER.sub("", rest, count=1)
    filler = rest[: len(rest) - len(stated)]
    if "\n" in filler and _LIST.match(stated):
        return None
    before = lead.string[max(0, lead.start() - 80) : lead.end()] + filler
    return _statement(_without_emphasis(stated, before), bool(lead["label"] or lead["hashes"]))


def final_line(text: str, start: int) -> str:
    """The last line from `start` on that begins "Final answer:", with the line that holds its answer. Else nothing."""
    for label in deque(_FINAL_LINE.finditer(text, start), maxlen=1):
        answer = re.match(r"[\s*_]*(?:\$\$[^$]*\$\$|\\\[(?s:.*?)\\\]|.*)", text[label.end() : label.end() + _LONGEST])
        return f"Final answer:{answer[0] if answer else ''}"
    return ""


def without_label(answer: str) -> str:
    """The 5 of "Answer: 5", for a box or a tag that repeats the word."""
    label = rf"^(?:\\text\w*\{{ ?{_LABEL_AGAIN} ?\}}|(\\text\w*\{{)? ?{_LABEL_AGAIN})\s*"
    return re.sub(label, r"\1", answer.strip(), flags=re.IGNORECASE)


def inside(span: re.Match[str]) -> str:
    return next(group for group in span.groups() if group is not None).strip().rstrip(".")


def _without_emphasis(said: str, before: str) -> str:
    """Drops the star that closes italics, and the marks between bold members of a list. The star of `A*` stays."""
    if re.sub(r"(?<=\w)\*(?=\w)|(?<!\S)\* ", "", before.rpartition("\n")[2]).count("*") % 2:
        said = re.sub(r"(?<=\S)\*(?![\w(])", "", said, count=1)
    return re.sub(r"\*\*(,? (?:and|or) |, )\*\*(?=[^*\n]+\*\*(?:[.,\n]|$| and | or ))", r"\1", said)


def _statement(rest: str, labelled: bool) -> Statement:
    # A box in a later clause is a reason for the answer, and no part of it.
    rest = re.split(r"[,;]? (?:since|because|as|where|from)\b[^\n]{0,80}?\\boxed", rest, maxsplit=1)[0]
    line = rest.partition("\n")[0].strip()
    if span := MATH_SPAN.match(rest):
        members = [inside(span)]
        while (after := MATH_SPAN.search(rest, span.end())) and _continues_list(rest, span, after):
            members.append(inside(span := after))
        scale = _SCALE.match(rest, span.end())
        return Statement(", ".join(members) + (scale[0] if scale else ""), True, labelled, line)
    if marked := _MARKED.match(rest):
        line = marked[0] if CODE_NAME.fullmatch(marked[0]) else inside(marked)
        return Statement(inside(marked), False, labelled, line)
    return Statement(_SENTENCE_END.split(rest, maxsplit=1)[0].strip(), False, labelled, line)


def _continues_list(text: str, before: re.Match[str], after: re.Match[str]) -> bool:
    """In "$5$, and $3$ are left", the second starts a clause."""
    ends = re.match(r"\s*(?:[.,;]|$|\n|and\b|or\b|respectively)", text[after.end() :])
    return bool(ends) and joins(text[before.end() : after.start()])


class ShortAnswer(AnswerKind):
    """An answer that is asked for in a box. A subclass says what counts as one in each place that it may stand."""

    shortest_echo = 1
    """A box of the prompt that is at least this long is an example, and never an answer."""

    @abstractmethod
    def from_box(self, content: str) -> str | None: ...

    @abstractmethod
    def from_statement(self, statement: Statement) -> str | None: ...

    def from_two_boxes(self, first: str, gap: str, second: str) -> str:
        """What two joined boxes say, as the content of one."""
        return f"{first}, {second}"

    def from_verdict(self, statement: Statement) -> str | None:
        """The "valid" of "the answer is valid", if an attempt states nothing else. In a review it is a verdict."""
        return None

    @abstractmethod
    def last_resort(self, reply: str) -> str | None:
        """The answer of a reply that neither boxes nor states one."""

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        (thinking, reply), echoes = split_thinking(completion.text), self._echoes(prompt)
        if answer := self._explicit(reply, echoes):
            return answer
        # After a cut-off box, any number would be a fragment or a step on the way.
        last = _first_real([self.last_resort(reply)], echoes) if find_boxes(reply).cut_off_at is None else None
        if boxed := self._last_boxed(thinking, echoes)[0]:
            why = "the answer was boxed only in the thinking, and the reply ends on another"
            return Answer(boxed, boxed, doubt=why if last and not self.agree(boxed, last) else None)
        if verdict := _first_real(map(self.from_verdict, statements(reply)), echoes):
            return self.answer(verdict)
        return self.as_last_resort(self.answer(last), reply) if last else None

    def as_last_resort(self, answer: Answer, reply: str) -> Answer:
        """Marks an answer that `last_resort` found, if it deserves less trust."""
        return answer

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        answer = self._explicit(split_thinking(completion.text)[1], self._echoes(prompt))
        return answer if answer and not answer.doubt else None

    def _explicit(self, reply: str, echoes: Collection[str]) -> Answer | None:
        """The answer that a reply boxes or states."""
        boxed, end = self._last_boxed(reply, echoes)
        if boxed is None:
            return self._stated(reply[: find_boxes(reply).cut_off_at], echoes)
        after = reply[end:]
        if final := self._stated(final_line(reply, end), echoes):
            return final
        if second_thought := SECOND_THOUGHT.search(after):
            for text, statement in self._statements(after, echoes):
                is_outright = _CONCLUDES.search(statement.opening) and not statement.is_conditional
                if is_outright and statement.end > second_thought.start():
                    return self._followed_by(text, after[statement.end :], echoes)
        return self._followed_by(boxed, after, echoes)

    def _stated(self, reply: str, echoes: Collection[str]) -> Answer | None:
        """The last answer that is stated in words. One under a condition counts only if there is no other."""
        supposed = None
        for text, statement in self._statements(reply, echoes):
            if not statement.is_conditional:
                return self._followed_by(text, reply[statement.end :], echoes)
            supposed = supposed or self.answer(text)
        return supposed and replace(supposed, doubt="the reply states its answer only under a condition")

    def _followed_by(self, text: str, after: str, echoes: Collection[str]) -> Answer:
        """The answer, which is in doubt if the rest of the reply states another or has second thoughts."""
        later, _ = next(self._statements(after, echoes), (text, None))
        if not self.agree(text, later):
            return Answer(text, text, doubt="the reply goes on to state another answer")
        doubt = "the reply has second thoughts after its answer" if SECOND_THOUGHT.search(after) else None
        return Answer(text, text, doubt=doubt)

    def _statements(self, reply: str, echoes: Collection[str]) -> Iterator[tuple[str, Statement]]:
        """Those that hold an answer, each after its answer, the last first."""
        for statement in statements(reply):
            if "\\boxed" not in statement.text and (text := _first_real([self.from_statement(statement)], echoes)):
                yield text, statement

    def _last_boxed(self, text: str, echoes: Collection[str]) -> tuple[str | None, int]:
        """The answer in the last box, or in the last boxes if they form a list, and where it ends."""
        for boxes in reversed(lists_of(find_boxes(text).complete, text)):
            content = joined_content([box for box in boxes if _is_real(box.content, echoes)], text)
            if len(boxes) == 2 and _is_real(content, echoes) and content == f"{boxes[0].content}, {boxes[1].content}":
                content = self.from_two_boxes(boxes[0].content, text[boxes[0].end : boxes[1].start], boxes[1].content)
            if _is_real(content, echoes) and (answer := _first_real([self.from_box(without_label(content))], echoes)):
                return answer, boxes[-1].end
        return None, 0

    def _echoes(self, prompt: str) -> set[str]:
        return {example for example in examples_in(prompt) if len(example) >= self.shortest_echo}


def _first_real(answers: Iterable[str | None], echoes: Collection[str]) -> str | None:
    return next((answer for answer in answers if answer and _is_real(answer, echoes)), None)


def _is_real(answer: str, echoes: Collection[str]) -> bool:
    return len(answer) <= _LONGEST_ANSWER and answer not in echoes and not is_placeholder(answer)
