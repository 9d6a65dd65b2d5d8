"""Answers stated in words, as after "the answer is", "Final answer:", `<answer>` and `####`."""

import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from pacer_graph.answers.short.boxes import joins
from pacer_graph.answers.short.characters import plain_characters
from pacer_graph.answers.short.numerals import BC, MULTIPLE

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
_SUPPOSED = re.compile(
    r"(?:\b(?:if|whether|suppose|assume|assuming)(?: that)? (?:the )?|\u5982\u679c|\u5047\u8bbe|\u82e5)$", re.IGNORECASE
)
_CONDITION = re.compile(
    r"(?:^|[,;:(]|\b(?:but|and|that|only|even)\b)[\W_]{0,9}(?:if|unless|suppos(?:e|ing)|assuming|otherwise)\b"
    r"|^[\W_]{0,9}(?:had|were)\b|\u5982\u679c|\u5047\u8bbe|\u82e5(?!\u5e72)",
    re.IGNORECASE,
)
_CONCLUSION = re.compile(r"\b(?:so|therefore|thus|hence)\b|\u6240\u4ee5|\u56e0\u6b64|\u6545", re.IGNORECASE)
_IT_IS = r"(?:(?:it|that)(?: is|'s| should be| must be)|make that|i meant?) (?:actually )?"
_RETRACTION = re.compile(
    r"(?:[.?!,;\u2014]| -)[\s*(]{0,9}(?:(?:oh|hmm+|but),? )?"
    r"(?:(?:no\W{1,4}wait|wait\W{1,4}no(?=[^\w ])|scratch that|(?<=\? )no(?=[^\w ])|correction(?=:)"
    r"|(?:(?:no|wait), )?that(?: is|'s) (?:wrong|not right)(?=[^\w ]))"
    # These words also start mere remarks, so they count only before "it is" and a bare value or name.
    rf"|(?:no|wait|actually|sorry|oops)(?=\W{{1,4}}{_IT_IS}(?-i:[-\d$(*\\A-Z])\S*(?: \w+)?(?:\.(?!\d)|\n|$)))"
    rf"(?P<correction>\W{{1,4}}(?:actually,? )?{_IT_IS})?",
    re.IGNORECASE,
)


class Statement(NamedTuple):
    text: str
    delimited: bool
    """Whether tags or math delimiters marked its extent; else it is the rest of a sentence."""
    labelled: bool
    """Whether it followed a label, which unlike "the answer is" must introduce an answer."""
    line: str = ""
    """The whole rest of the line, for a reader that knows better where an answer ends."""


def statements(text: str) -> Iterator[Statement]:
    """What follows each lead-in, the last first. Those that hold only under a condition come after all others."""
    conditional = []
    for statement, is_conditional in _in_reverse(text):
        if is_conditional:
            conditional.append(statement)
        else:
            yield statement
            if VERDICT.fullmatch(statement.text):  # "the answer is correct" also outranks what might have been
                conditional.clear()
    yield from conditional


def _in_reverse(text: str) -> Iterator[tuple[Statement, bool]]:
    """Each statement, and whether it is conditional. One that is taken back cancels those before it too."""
    for lead in reversed(deque(_LEAD_IN.finditer(text), maxlen=_MOST_LEAD_INS)):
        rest = plain_characters(text[lead.end() : lead.end() + _LONGEST])
        if lead["tag"]:
            inner, *closed = re.split(r"</answer>|<\|end_of_box\|>", rest, maxsplit=1, flags=re.IGNORECASE)
            if closed:
                span = MATH_SPAN.fullmatch(inner := without_label(inner))
                yield Statement(inside(span) if span else inner, True, True, inner), False
        elif lead["key"]:
            if value := _JSON_VALUE.match(rest):
                line = re.sub(r'\\(["\\])', r"\1", inside(value))
                yield _statement(line, True), False
        elif not _SUPPOSED.search(text[max(0, lead.start() - 24) : lead.start()]):
            said = _FILLER.sub("", rest, count=1)
            filler = rest[: len(rest) - len(said)]
            if "\n" in filler and _LIST.match(said):
                continue
            if (corrected := _corrected(said)) is None:
                return
            before = text[max(0, lead.start() - 80) : lead.end()] + filler
            labelled = bool(lead["label"] or lead["hashes"])
            statement = _statement(_without_emphasis(corrected, before), labelled)
            yield statement, not labelled and _is_conditional(lead, corrected)


def _corrected(said: str) -> str | None:
    """The text from the 7 of "5? No wait, it is 7". None if the 5 is taken back and nothing is put in its place."""
    while (found := _RETRACTION.search(said)) and not re.search(r"\w[.?!]\s+\w|\n\s*\S", said[: found.start()]):
        said = _FILLER.sub("", said[found.end() :], count=1)
        if not found["correction"] or VERDICT.match(said):
            return None
    return said


def _is_conditional(lead: re.Match[str], said: str) -> bool:
    """Whether the sentence gives the answer to another case, as in "If it were red, the answer is C"."""
    opening = re.split(r"[.?!]\s|[\n\u3002]", lead.string[max(0, lead.start() - _LONGEST) : lead.start()])[-1]
    if not lead[0].endswith("would be") and _CONCLUSION.search(opening):  # "If x = 2 then y = 7, so the answer is 7"
        return False
    return bool(_CONDITION.search(opening) or re.match(r"\S+(?: \w+)?(?: only)? if\b", _SENTENCE_END.split(said)[0]))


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
