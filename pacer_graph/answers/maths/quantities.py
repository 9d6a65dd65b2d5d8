"""The exact value of a number in digits or words, and what it counts or measures. No unit is converted to another."""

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


Unit = tuple[tuple[str, int], ...]
"""Names with their powers."""

PERCENT: Unit = (("percent", 1),)
CURRENCY = r"(?:US|[ACR]|HK)?\$|[\u00a3\u00a5\u20a0-\u20bf]|(?:USD|EUR|GBP|INR|Rs\.?)(?= ?\d)"

# Units that are used together, each with the next smaller one.
_LADDERS = (
    ("years?", "months?", "days?"),
    ("weeks?", "days?", "hours?|hrs?|h", "minutes?|mins?|m", "seconds?|secs?|s"),
    ("yards?|yd", "feet|foot|ft", "inch(?:es)?|in"),
    ("kilomet(?:er|re)s?|km", "met(?:er|re)s?|m", "centimet(?:er|re)s?|cm"),
    ("pounds?|lbs?", "ounces?|oz"),
    ("kilograms?|kg", "grams?|g"),
    ("dollars?|euros?", "cents?"),
    ("\u5c0f\u65f6", "\u5206\u949f?", "\u79d2"),
)
COMPOUND = "(?:{})".format(
    "|".join(
        rf"\d{{1,9}} ?(?:{large})" + next_part[0] + "".join(f"(?:{part})?" for part in next_part[1:])
        for ladder in _LADDERS
        for at, large in enumerate(ladder[:-1])
        for next_part in [[rf",? ?(?:and )?\d{{1,3}}(?:\.\d+)? ?(?:{unit})(?![A-Za-z/^])" for unit in ladder[at + 1 :]]]
    )
)
"""A pattern for one amount in several units, such as "2 hours and 30 minutes"."""

_PREFIXES = {
    "": "",
    "T": "tera",
    "G": "giga",
    "M": "mega",
    "k": "kilo",
    "h": "hecto",
    "d": "deci",
    "c": "centi",
    "m": "milli",
    "\u03bc": "micro",
    "u": "micro",
    "n": "nano",
    "p": "pico",
}
_METRIC = {
    "m": "meter",
    "g": "gram",
    "s": "second",
    "L": "liter",
    "l": "liter",
    "mol": "mole",
    "M": "molar",
    "N": "newton",
    "J": "joule",
    "W": "watt",
    "Pa": "pascal",
    "Hz": "hertz",
    "K": "kelvin",
    "eV": "electronvolt",
    "A": "ampere",
    "V": "volt",
    "C": "coulomb",
    "F": "farad",
    "H": "henry",
    "T": "tesla",
    "\u03a9": "ohm",
    "Wb": "weber",
    "Wh": "watthour",
    "cal": "calorie",
    "bar": "bar",
    "pc": "parsec",
    "Bq": "becquerel",
}
# The case of these matters: MeV is a billion meV.
_SYMBOLS = {
    prefix + symbol: prefix_name + name for prefix, prefix_name in _PREFIXES.items() for symbol, name in _METRIC.items()
} | {symbol: symbol for symbol in ("kB", "KB", "MB", "GB", "TB", "Mb", "Gb", "dB", "Nm", "AU", "BC", "AD")}
_ALIASES = {
    alias: name
    for name, aliases in {
        "percent": "% pct percentage",
        "permille": "\u2030",
        "degree": "\u00b0 deg \u5ea6",
        "radian": "rad",
        "dollar": "$ us$ usd \u7f8e\u5143",
        "cent": "\u00a2",
        "euro": "\u20ac eur",
        "sterling": "\u00a3 gbp",
        "lb": "lbs",
        "yuan": "\u5143",
        "rupee": "\u20b9 rs inr",
        "second": "sec secs \u79d2",
        "minute": "min mins \u5206\u949f",
        "hour": "h hr hrs \u5c0f\u65f6",
        "day": "\u5929",
        "year": "yr yrs \u5e74",
        "inch": "in inches",
        "foot": "ft feet",
        "yard": "yd yds",
        "mile": "mi",
        "ounce": "oz",
        "gallon": "gal",
        "ampere": "amp amps",
        "meter": "\u7c73",
        "centimeter": "cm \u5398\u7c73",
        "millimeter": "\u6beb\u7c73",
        "kilometer": "km \u5343\u7c73 \u516c\u91cc",
        "gram": "\u514b",
        "kilogram": "kg kgs \u5343\u514b \u516c\u65a4",
        "liter": "\u5347",
        "person": "people",
        "am": "am",
        "pm": "pm",
        "atm": "atm",
        "rpm": "rpm",
        "ppm": "ppm",
        "th": "st nd rd th",
    }.items()
    for alias in aliases.split()
}
del _SYMBOLS["pm"]  # far more often the afternoon than a picometer
_NAMES = {*_SYMBOLS.values(), *_ALIASES.values(), "celsius", "fahrenheit", "pound"}
_POWER_BEFORE = {"square": 2, "sq": 2, "\u5e73\u65b9": 2, "cubic": 3, "cu": 3, "\u7acb\u65b9": 3}
_POWER_AFTER = {"squared": 2, "cubed": 3}
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\\mu ?", "\u03bc"),
        (r"(?:(?<=[kM]) )?\\Omega", "\u03a9"),
        (r"(?i)\b([ap])\.m\b", r"\1m"),
        (r"(?i)(?:\u00b0|\bdeg(?:rees?)?) ?(?:\{\})? ?c(?:elsius)?\b", "celsius"),
        (r"(?i)(?:\u00b0|\bdeg(?:rees?)?) ?(?:\{\})? ?f(?:ahrenheit)?\b", "fahrenheit"),
        (BC, "BC"),
        (r"\b(?:A\.? ?D|C\.? ?E)\b", "AD"),
        (r"(?i)\bper cent\b", "percent"),
        (r"\bmph\b", "mi/h"),
        (r"\b(?:kph|kmph)\b", "km/h"),
        (r"\ban? (?=hour|day|week|month|year)", "per "),
        (r"(?<=.)(?: (?:are|is|left|remain(?:ing)?|in total|in all|total|altogether|old|long|tall))+$", ""),
        (r"^\^\{ ?(st|nd|rd|th) ?\}", r"\1"),
        (r"/ ?\(([^()]*)\)$", r"/\1"),
        (r"\\cdot|\.", " "),
    ]
]
_TOKEN = re.compile(
    rf"\^\{{(?P<power>-?\d)\}}|(?P<name>{CURRENCY}|[%\u2030\u00b0\u00a2/]|\u5e73\u65b9|\u7acb\u65b9|[^\W\d_]+)"
    r"|(?P<other>[^ -]|^-|-$)"
)
_CHANGES_THE_VALUE = re.compile(
    r"(?:or|and|to|not|no|more|less|fewer|least|most|over|under|above|below|plus|minus|times|negative|factorial|root"
    r"|power|quarters?|gross|score|grand|mil|mille|mio|sin|cos|tan|cot|csc|log|exp|mod|modulo|base|binary|octal|hex"
    rf"|pie?|\w+illi[oa]\w+|\w+(?<!mon)(?<!leng)(?<!pa)ths|{NUMBER_WORD}|{SCALE}.*"
    # In Chinese: "or", "to", "above", "more than", "half", "of", tenths, discounts, fractions and powers.
    r"|.*(?:[\u6216\u81f3\u5230\u4ee5\u591a\u4f59\u534a\u7684\u6210\u6298\u4e4b]|\u6b21\u65b9).*"
    r"|\u0442\u044b\u0441.*|.*\u0438\u043b\u043b\u0438.*)",
    re.IGNORECASE,
)
_MOST_WORDS = 5


def read_unit(text: str, *, known_only: bool = False) -> Unit | None:
    """The unit that a text names, or None if it may be something else, such as variables or "or more"."""
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    factors: list[tuple[str, int]] = []
    sign, power = 1, 1
    for token in _TOKEN.finditer(text):
        word = token["name"] or ""
        if token["power"] or word.lower() in _POWER_AFTER:
            if not factors:
                return None
            name, so_far = factors.pop()
            factors.append((name, so_far * int(token["power"] or _POWER_AFTER[word.lower()])))
        elif word.lower() in ("/", "per"):
            sign = -1
        elif word.lower() in _POWER_BEFORE:
            power = _POWER_BEFORE[word.lower()]
        elif named := _name(word, known_only, first=not factors):
            factors.append((named, sign * power))
            power = 1
        else:
            return None
    if power != 1 or not 0 < len(factors) <= _MOST_WORDS or (sign < 0 and text.rstrip().endswith("/")):
        return None
    # Known units multiply in any order. Other words are a phrase.
    return tuple(sorted(factors) if all(name in _NAMES for name, _ in factors) else factors)


def same_unit(a: Unit, b: Unit) -> bool:
    # The word "pounds" may be money or weight, but the sign for one never means the other.
    def spelled(unit: Unit) -> Unit:
        return tuple(sorted((name.replace("sterling", "pound"), power) for name, power in unit))

    def weighed(unit: Unit) -> Unit:
        return tuple(sorted(("pound" if name == "lb" else name, power) for name, power in unit))

    if any(name in ("sterling", "lb") for name, _ in a + b):
        return spelled(a) == spelled(b) or weighed(a) == weighed(b)
    return a == b


def may_be_omitted(unit: Unit) -> bool:
    """Whether the bare number means the same. It does for 44 metres, but the year 44 is not 44 BC."""
    return ("BC", 1) not in unit


def is_unit_symbol(word: str) -> bool:
    return word in _SYMBOLS


def _name(word: str, known_only: bool, first: bool) -> str | None:
    folded = word.lower().replace("metre", "meter").replace("litre", "liter")
    if known := _SYMBOLS.get(word) or _ALIASES.get(folded):
        return known
    singular = re.sub(r"(?<=[xs])es$|(?<=[cs]h)es$|(?<!s)s$", "", folded)
    if folded in _NAMES or singular in _NAMES:
        return folded if folded in _NAMES else singular
    if re.fullmatch(CURRENCY, word):
        return word
    if known_only or not word or _CHANGES_THE_VALUE.fullmatch(word):
        return None
    if first and word.isascii() and (len(word) < 3 or not re.search("[aeiou]", folded) or folded in "abcde"):
        return None  # more likely variables
    return singular if len(word) > 3 and word[1:].islower() else folded if word.islower() else word
