"""Finding numbers and formulas, each in full, among the words of a sentence."""

import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from pacer_graph.answers.maths.notation import plain_characters, unwrap_text
from pacer_graph.answers.maths.quantities import (
    AND_A_PART,
    BC,
    COMPOUND,
    CURRENCY,
    MULTIPLE,
    NUMBER_WORD,
    SCALE,
    number_value,
    read_unit,
)
from pacer_graph.answers.statements import MATH_SPAN, inside

_BRACED = r"\{(?:[^{}\n]|\{[^{}\n]{0,40}\}){1,80}+\}"
_DECIMAL = (
    r"(?:[1-9]\d{0,2}(?:(?:,|,\\! ?|\{,\}|\\,)\d{3}){1,20}(?!\d)(?:\.\d+)?|[1-9]\d?(?:,\d\d){1,9},\d{3}(?!\d)"
    r"|[1-9]\d{0,2}(?:(?: \d{3}){1,20}(?![\d/])(?:[.,]\d+)?|(?:\.\d{3}){1,20},\d+)"
    r"|(?<![(\[,])\d++(?:,|\{,\})\d++(?![)\]]|,\d)"
    rf"|\d*+\.\d*+\\overline{_BRACED}|\d++(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
)
_SYMBOLIC = (
    rf"(?:\\[dt]?frac(?:{_BRACED}{_BRACED}|\d\d)|(?:\\sqrt|sqrt|\u221a)(?:{_BRACED}|\([^()\n]{{1,40}}\)|\d+)"
    r"|\\pi\b|\u03c0)"
)
_SCRIPT = rf"(?:[_^](?:{_BRACED}|\(-?\d+\)|-?\d+))?"
_TERM = rf"(?:{_DECIMAL}|{_SYMBOLIC}){_SCRIPT}(?: ?{_SYMBOLIC}{_SCRIPT}){{0,4}}(?:[ *]?pi\b)?"
_MEMBER = rf"-?{_TERM}(?:/\d+)?"
# Values that have words or brackets among their numbers. Any one of those numbers would be a wrong answer.
_SEVERAL_NUMBERS = (
    rf"(?:(?=\d{{1,9}} ?[^\W\d])(?:{COMPOUND}|\d++{AND_A_PART}(?: {MULTIPLE})?|\d++\u5206\u4e4b\d++"
    r"|\d++ (?:(?:with (?:a )?)?remainder (?:of )?|R ?)\d++)"
    rf"|(?<![\w)\]}}])[(\[](?![\d,]*,\d{{3}}\b){_MEMBER}(?:, ?{_MEMBER}){{1,5}}[)\]])"
)
# Only a stated answer is read so, since in a sentence these more often give the data of the problem.
_STATED_WHOLE = re.compile(
    rf"-?(?=\d){_SEVERAL_NUMBERS}(?! ?[-+=*/])|\d++ out of \d++(?=$|[,;] )"
    rf"|\d++(?:(?:st|nd|rd|th) century)? {BC}(?=\.?(?:$|[,;]| (?!or |and |to )[a-z]{{2}}))"
    rf"|between {_MEMBER} and {_MEMBER}(?!.*(?:\d|{MULTIPLE}))"
)
# Numbers that are about the answer or the text: its precision, or a reference to a step.
_ASIDE = re.compile(
    r"(?i:(?:\bto |\()\d{1,2} (?:decimal (?:place|digit)|significant (?:figure|digit)|sig\.? ?fig|d\.?p\b|s\.f\b)"
    r"|\b(?:see|in|from|by|of) (?:step|part|equation|eq\.) \(?\d{1,2}\b(?![.,]\d))"
)
_VALUE = re.compile(
    # The first branch takes the digits of names, powers of units and citations, so that they are never a value.
    r"(?<=[A-Za-z])(?:\d[A-Za-z\d_]*+|[_^](?:\{[^{}\n]{0,20}\}|-?\d++))|(?<=[A-Za-z]\})\^(?:\{-?\d\}|-?\d)"
    r"|(?P<sign>(?:(?<![A-Za-z\d)}%-])-|(?:\b(?i:negative)|(?<=is )minus|(?<=at )minus) |\u8d1f)"
    r"(?:\\?\$|[\u00a3\u20ac])?)?"
    rf"(?<!\d\.)(?P<value>{_SEVERAL_NUMBERS}|"
    rf"(?:(?<![A-Za-z.])|(?!\.))(?:\d++ \d++/\d++|{_TERM}(?:(?:[/:]| : ){_TERM}){{0,4}})"
    rf"(?: ?(?:[x*\u00d7]|\\times|\\cdot) ?10\^(?:{_BRACED}|-?\d+))?"
    rf"(?: ?{MULTIPLE}| ?\\text\{{ ?{MULTIPLE}[ A-Za-z]{{0,20}}\}}| {BC}|\\?%)?)"
)
_PROSE_WORD = re.compile(
    r"(?<![\\A-Za-z{])(?!(?:sqrt|pi|sin|cos|tan|log|ln|exp)\b)[A-Za-z]{3,}|[\u0400-\u04ff\u3040-\ud7af]"
    r"|(?<=[ (])(?:as|at|by|if|in|is|it|of|so|to|we)\b|(?<=\d )[a-z]{2}\b(?<!pi)(?<!or)"
    r"|^(?:a|[Aa][nst]|[Ii][nft]|[Tt]o|[Oo]n|[Bb]y|[Ss]o|[Ww]e) (?=\w)"
)
_CONTINUATION = re.compile(
    rf"{SCALE}|and (?=\(-?\d[^()]*,)|(?:and|to|\u548c|\u6216) ?(?:[a-z] ?= ?)?-?\$?{_TERM}(?:/\d+)?\$?"
    r"(?= ?(?:$|[.,;)]|and\b|or\b|respectively)|(?<=\d) [a-z]+$)"
)
_IN_WORDS = re.compile(
    rf"(?i:minus |negative )?{NUMBER_WORD}(?:{AND_A_PART}|[ -](?:and |point )?(?:{NUMBER_WORD}|{SCALE}))*"
)
_BOLD = re.compile(
    r"(?:\*\*|__)([^*_\n]{1,80})(?:\*\*|__)(?!:)|<(?:b|strong|u|mark)>([^<\n]{1,80})</"
    r"|\\(?:textbf|mathbf|boldsymbol|bm|underline)\{([^{}\n]{1,80})\}"
)
_MOST_MENTIONS = 50
_TAIL = 20_000


class _Mention(NamedTuple):
    value: str
    start: int
    end: int


def values_in(text: str) -> list[str]:
    return [mention.value for mention in _mentions(_ASIDE.sub(" ", plain_characters(text)))]


def last_value(reply: str) -> str | None:
    """The last number or formula of a reply, unless one before it on its line is set in bold."""
    text = _ASIDE.sub(" ", plain_characters(reply))
    last = max(map(text.rfind, "0123456789\u03c0"))
    # Only the end matters, and it is read from the start of a line so that delimiters pair up.
    text = text[text.rfind("\n", 0, max(0, last - _TAIL)) + 1 :]
    mentions = deque(_mentions(text), maxlen=_MOST_MENTIONS)
    if not mentions:
        return None
    line_start = text.rfind("\n", 0, mentions[-1].start) + 1
    for bold in deque(_BOLD.finditer(text, line_start, mentions[-1].start), maxlen=1):
        marked = [mention for mention in mentions if bold.start() < mention.end and mention.start < bold.end()]
        words = bold[bold.lastindex or 0]
        heading = re.match(r"(?i:step|part|case) |.*:$|\d+[.)]", words) and not re.match(r"\d+\.\d", words)
        if len(marked) == 1 and not heading and "=" not in text[bold.end() : mentions[-1].end]:
            return marked[0].value
    return mentions[-1].value


def leading_formula(sentence: str) -> tuple[str, bool]:
    """What a sentence says before its first word of prose, and whether any prose follows."""
    if (words := _IN_WORDS.match(sentence)) and not re.match(
        r" (?:of|that|which|more|less|we)\b", sentence[words.end() :]
    ):
        return _in_digits(words[0]), False
    if whole := _STATED_WHOLE.match(sentence):
        return whole[0], False
    if not sentence.isascii() and sentence.isalpha() and (digits := _in_digits(sentence)):
        return digits, False
    sentence = re.sub(rf"^(?:{CURRENCY})(?<=[A-Za-z.]) ?", "", sentence)
    prose = _PROSE_WORD.search(sentence)
    while prose and prose.start() and (more := _CONTINUATION.match(sentence, prose.start())):
        prose = _PROSE_WORD.search(sentence, more.end())
    # A bracket that is still open where the prose starts is an aside, as in "12 (2 ways)".
    formula = re.sub(r" \([^()\]]*$", "", sentence[: prose.start()]) if prose else sentence
    if prose and re.fullmatch(r"-?\d+,\d\d? ", formula) and read_unit(sentence[prose.start() :]):
        formula = formula if re.search(r"\b(?:are|respectively)\b", sentence) else formula.replace(",", ".")
    return formula.rstrip(" ,;:(-\u2014").replace("\\$", "").replace("$", ""), bool(prose)


def _in_digits(words: str) -> str:
    value = number_value(words)
    return "" if value is None else str(value)


def _mentions(text: str) -> Iterator[_Mention]:
    read_to = search_from = 0
    while span := MATH_SPAN.search(text, search_from):
        formula = inside(span)
        # Two prices in one sentence look like delimiters, but have words between them.
        if span[4] and _PROSE_WORD.search(re.sub(r"\\text\w*\{[^{}]*\}", "", formula)):
            search_from = span.start() + 1
            continue
        yield from _numbers(text, read_to, span.start())
        read_to = search_from = span.end()
        result = re.split(r"(?<![<>!])=|\\approx", formula)[-1].strip(" &,\n")
        if _stands_alone(result):
            scale = re.match(rf" (?:{MULTIPLE}|{BC})", text[span.end() : span.end() + 20])
            yield _Mention(_tidy(result) + (scale[0] if scale else ""), *span.span())
        else:
            yield from _numbers(text, *span.span())
    yield from _numbers(text, read_to, len(text))


def _stands_alone(formula: str) -> bool:
    """Whether a piece of a formula is a value, and not a name such as `x_1` or the end of an environment."""
    has_number = re.search(r"\d|\\pi", re.sub(r"[_^](?:\{[^{}]*\}|\d)", "", formula))
    whole = formula.count("{") == formula.count("}") and formula.count("\\begin") == formula.count("\\end")
    return bool(has_number) and whole and not re.match(r"[A-Za-z]{3}", unwrap_text(formula))


def _numbers(text: str, start: int, end: int) -> Iterator[_Mention]:
    previous = None
    for found in _VALUE.finditer(text, start, end):
        if found["value"]:
            value = re.sub(r"^(0|\d+(?=,\d\d?$)),", r"\1.", _tidy(found["value"]))
            mention = _Mention(("-" if found["sign"] else "") + value, *found.span())
            if previous and text[previous.end : mention.start] == "-" and _ascending(previous.value, value):
                mention = _Mention(f"{previous.value}-{value}", previous.start, mention.end)
            yield (previous := mention)


def _ascending(low: str, high: str) -> bool:
    a, b = number_value(low), number_value(high.rstrip("\\%"))
    return a is not None and b is not None and a < b


def _tidy(value: str) -> str:
    return re.sub(r"(?<=\d)(?:,\\! ?|\\,| )(?=\d{3}(?![\d/]))|\\\$", "", value)
