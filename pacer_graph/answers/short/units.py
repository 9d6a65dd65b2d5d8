"""What a number counts or measures. Spellings of one unit are made equal, but no unit is converted to another."""

import re

from pacer_graph.answers.short.numerals import BC, NUMBER_WORD, SCALE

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
