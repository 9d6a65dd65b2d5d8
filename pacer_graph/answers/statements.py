"""Finding where a reply states an answer in words, as after "the answer is" or "Final answer:"."""

import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from pacer_graph.answers.boxes import joins
from pacer_graph.answers.maths.notation import plain_characters
from pacer_graph.answers.maths.quantities import BC, MULTIPLE

# Reviews say "the answer is correct", which gives no answer.
JUDGES_AN_ANSWER = re.compile(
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
_CONDITION = re.compile(r"\bif\b", re.IGNORECASE)
SECOND_THOUGHT = re.compile(
    r"\b(?:(?:wait|actually|sorry|oops)[,.!:]|scratch that|(?:that is|that['\u2019]s|I was) wrong)", re.IGNORECASE
)
"""The manual lists these words. Any other way to take an answer back is noticed by the other answer that it brings."""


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

    def words_after(self, answer: str, reply: str) -> str:
        """What follows the `answer` that was read from it. If that was respelled, what follows its whole text."""
        rest = reply[self.end :]
        rest = plain_characters(rest[:_LONGEST]) + rest[_LONGEST:]
        spelling = answer if answer in self.text or answer.startswith(self.text) else self.text
        return rest.split(spelling, 1)[-1] if spelling else rest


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


def _without_emphasis(stated: str, before: str) -> str:
    """Drops the star that closes italics, and the marks between bold members of a list. The star of `A*` stays."""
    if re.sub(r"(?<=\w)\*(?=\w)|(?<!\S)\* ", "", before.rpartition("\n")[2]).count("*") % 2:
        stated = re.sub(r"(?<=\S)\*(?![\w(])", "", stated, count=1)
    return re.sub(r"\*\*(,? (?:and|or) |, )\*\*(?=[^*\n]+\*\*(?:[.,\n]|$| and | or ))", r"\1", stated)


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
