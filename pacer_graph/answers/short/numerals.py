"""The exact value of a number, written in digits or in words."""

import re
from fractions import Fraction

_MAX_DIGITS = 1000

_SMALL = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen "
    "eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_WORDS = {word: value for value, word in enumerate(_SMALL.split())} | {
    word: 10 * value for value, word in enumerate(_TENS.split(), 2)
}
_MULTIPLES = {
    word: Fraction(factor)
    for factor, words in {
        12: "dozen",
        10**2: "hundred \u767e",
        10**3: "thousand tausend \u5343 \u0442\u044b\u0441",
        10**4: "\u4e07 \u842c \ub9cc",
        10**5: "lakh",
        10**6: "million mln millionen millones \u043c\u043b\u043d \u767e\u4e07",
        10**7: "crore \u5343\u4e07",
        10**8: "\u4ebf \u5104 \uc5b5",
        10**9: "billion bn milliard milliarden \u043c\u043b\u0440\u0434",
        10**12: "trillion \u4e07\u4ebf",
        10**15: "quadrillion",
    }.items()
    for word in words.split()
}
_PARTS = {
    word: Fraction(1, parts)
    for parts, word in [
        *enumerate(["half", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth"], 2),
        *[(2, "halve"), (12, "twelfth"), (16, "sixteenth"), (100, "hundredth"), (1000, "thousandth")],
        (10**6, "millionth"),
    ]
}
_SCALES = _MULTIPLES | _PARTS


def _any_of(words: dict[str, Fraction]) -> str:
    # The Chinese for kilometre, kilogram and their like starts with the word for a thousand.
    longest_first = "|".join(sorted(words, key=len, reverse=True))
    return rf"(?i:(?:{longest_first})s?)(?![A-Za-z\u0400-\u04ff-]|(?<=\u5343)[\u7c73\u514b\u74e6\u7126\u5361\u5e15])"


MULTIPLE = _any_of(_MULTIPLES)
"""A pattern for a word such as "million"."""
SCALE = _any_of(_SCALES)
"""A pattern for any word that multiplies the number before it, "tenths" included."""
NUMBER_WORD = rf"(?i:{'|'.join(sorted(_WORDS, key=len, reverse=True))})\b"
AND_A_PART = rf"(?i: and (?:an?|one|two|three)[ -](?:{_any_of(_PARTS)}|quarters?\b))"
"""A pattern for the end of "two and a half"."""
BC = r"(?<![A-Za-z])B\.? ?C(?:\.? ?E)?(?![A-Za-z])"
"""A pattern for the "BC" of a year, which like a minus sign is part of the value."""

_SIGN = re.compile(r"(?P<minus>-|(?i:minus|negative) |\u8d1f)|\+|")
_SCALED = re.compile(rf"(.*?[^ -])[ -]?({SCALE})")
_GROUPED = r"[1-9]\d{0,2}(?:(?:,|\{,\}| |')\d{3})+"
_POINT = re.compile(rf"(?P<whole>{_GROUPED}|\d*)(?:\.(?P<decimals>\d*))?")
_COMMA = re.compile(r"(?P<whole>[1-9]\d{0,2}(?:[. ]\d{3})+|\d+)(?P<comma>,|\{,\})(?P<decimals>\d+)")
_INDIAN = re.compile(r"[1-9]\d?(?:,\d\d)+,\d{3}")
_EXPONENT = re.compile(r"(.+?)(?:[eE]([-+]?\d{1,3})| ?(?:\\times|\\cdot|[x*]) ?10\^\{([-+]?\d{1,3})\})")
_REPEATING = re.compile(
    r"(\d*)(?:\.|,|\{,\})(\d*?) ?(\\overline ?\{\d+\}|\(\d+\)|\\dot\{\d\}(?:\d*\\dot\{\d\})?|(?:\d[\u0305\u0307])+)"
)
_FRACTION = re.compile(
    r"(?:(?P<whole>\d+)(?: | and |(?=\\)))?"
    r"(?:\\frac ?\{ ?(-?[\d.]+) ?\} ?\{ ?(-?[\d.]+) ?\}|([\d.]+) ?/ ?(-?[\d.]+))"
)
_SPOKEN = re.compile(
    rf"(?P<whole>.{{1,80}}?)(?:(?P<part>{AND_A_PART})| point(?P<decimals>(?: {NUMBER_WORD})+))"
    rf"(?: (?P<scale>{MULTIPLE}))?"
)
_CHINESE_DIGITS = {
    digit: value for value, digit in enumerate("\u96f6\u4e00\u4e8c\u4e09\u56db\u4e94\u516d\u4e03\u516b\u4e5d")
}
_CHINESE = re.compile("(?:(?:([{0}])\u767e)?([{0}])?(\u5341))?([{0}])?".format("".join(_CHINESE_DIGITS)))


def number_value(text: str, *, single: bool = False) -> Fraction | None:
    """The value of a text in normal form that is one number and nothing else.

    `single` says that it cannot be a list, as before a unit. Only then is `2,5` two and a half.
    """
    sign = _SIGN.match(text)
    assert sign
    digits = text[sign.end() :].strip()
    if not digits or len(digits) > _MAX_DIGITS:
        return None
    value = _in_words(digits)
    if value is None:
        value = _spoken(digits)
    if value is None:
        value = _scaled(digits, single)
    return -value if value is not None and sign["minus"] else value


def _spoken(text: str) -> Fraction | None:
    """A mixed number, decimal or Chinese fraction as it is said aloud, as in "two and a half million"."""
    if found := re.fullmatch(r"(\w{1,9})\u5206\u4e4b(\w{1,9})", text):
        bottom, top = (_MULTIPLES.get(part) or _whole(part) for part in found.groups())
        return top / bottom if top and bottom else None
    found = _SPOKEN.fullmatch(text.lower())
    if not found or (whole := _whole(found["whole"])) is None:
        return None
    if found["part"]:
        count, name = re.split("[ -]", found["part"].removeprefix(" and "))
        part = _WORDS.get(count, 1) * _PARTS.get(name.removesuffix("s"), Fraction(1, 4))
    else:
        digits = [_WORDS[word] for word in found["decimals"].split()]
        if len(digits) > 1 and max(digits) > 9:
            return None
        part = Fraction("0." + "".join(map(str, digits)))
    return (whole + part) * _MULTIPLES.get((found["scale"] or "").removesuffix("s"), 1)


def _whole(text: str) -> Fraction | None:
    return Fraction(int(text)) if text.isdecimal() else _in_words(text)


def _scaled(text: str, single: bool) -> Fraction | None:
    scaled = _SCALED.fullmatch(text)
    if not scaled:
        return _in_digits(text, single)
    amount = Fraction(1) if scaled[1].lower() == "a" else _in_words(scaled[1]) or _in_digits(scaled[1], True)
    factor = _SCALES.get(scaled[2].lower().removesuffix("s"), _SCALES.get(scaled[2].lower()))
    # "Twenty-third" is a place in a row, and not twenty thirds.
    ordinal = factor and factor < 1 and amount != 1 and not text.lower().endswith("s")
    return amount * factor if amount is not None and factor and not ordinal else None


def _in_digits(text: str, single: bool) -> Fraction | None:
    if found := _FRACTION.fullmatch(text):
        top, bottom = (_signed(part) for part in found.groups()[1:] if part is not None)
        if top is None or not bottom or (found["whole"] and min(top, bottom) < 0):
            return None
        return int(found["whole"] or 0) + top / bottom
    if found := _REPEATING.fullmatch(text):
        whole, fixed, period = found[1], found[2], re.sub(r"\D", "", found[3])
        return (int(whole + fixed or 0) + Fraction(int(period), 10 ** len(period) - 1)) / int(10 ** len(fixed))
    if found := _EXPONENT.fullmatch(text):
        mantissa = _decimal(found[1], single)
        return None if mantissa is None else mantissa * Fraction(10) ** int(found[2] or found[3])
    return _decimal(text, single)


def _signed(text: str) -> Fraction | None:
    value = _decimal(text.removeprefix("-"), True)
    return -value if value and text.startswith("-") else value


def _decimal(text: str, single: bool) -> Fraction | None:
    # No member of a list starts with a needless zero, or is followed by a comma in braces.
    single = single or bool(re.search(r",0\d|\{,\}|^0,\d{3}|\.\d{3},", text))
    if single and _INDIAN.fullmatch(text):
        text = text.replace(",", "")
    found = _POINT.fullmatch(text) or (_COMMA.fullmatch(text) if single else None)
    if not found or not (found["whole"] or found["decimals"]):
        return None
    return Fraction("0{}.{}0".format(re.sub(r"\D", "", found["whole"]), found["decimals"] or ""))


def _in_words(text: str) -> Fraction | None:
    if chinese := _CHINESE.fullmatch(text):
        hundreds, tens, _, ones = (_CHINESE_DIGITS.get(digit, 0) for digit in chinese.groups(""))
        return Fraction(100 * hundreds + 10 * (tens or bool(chinese[3])) + ones)
    total = group = 0
    room = 100  # the next word must be smaller than this, or "two three" would be five
    for word in re.sub(r"(?<=hundred) and|(?<=thousand) and", "", text.lower()).replace("-", " ").split():
        if _WORDS.get(word, room) < room:
            group += _WORDS[word]
            room = 10 if _WORDS[word] >= 20 else 0
        elif word == "hundred" and 0 < group < 100:
            group, room = group * 100, 100
        elif group and (factor := int(_MULTIPLES.get(word, 0))) >= 1000 and not 0 < total < factor:
            total, group, room = total + group * factor, 0, 100
        else:
            return None
    return Fraction(total + group) if text.strip("- ") else None
