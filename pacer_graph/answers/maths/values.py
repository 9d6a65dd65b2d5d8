"""Reading a mathematical answer, once, into a small typed form."""

import re
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from pacer_graph.answers.maths.notation import GREEK, normal_form, spaced_words, without_spaces
from pacer_graph.answers.maths.quantities import COMPOUND, CURRENCY, NUMBER_WORD, PERCENT, Unit, number_value, read_unit


@dataclass(frozen=True)
class Formula:
    """An expression that only algebra can compare."""

    latex: str


@dataclass(frozen=True)
class Phrase:
    """Words, or anything that algebra would misread, such as a date. Only its spelling counts."""

    spelling: str


@dataclass(frozen=True)
class Letters:
    """Up to three letters, which are a word or an option beside other letters, and a product beside a formula."""

    letters: str


@dataclass(frozen=True)
class Quantity:
    amount: "Value"
    unit: Unit


@dataclass(frozen=True)
class Ratio:
    parts: tuple["Value", ...]
    may_be_time: bool


@dataclass(frozen=True)
class Composite:
    shape: str
    """`list`, `set`, `union`, `range`, `sum`, or the two brackets of a tuple or an interval."""
    items: tuple["Value", ...]


@dataclass(frozen=True)
class Relation:
    """An equation or an inequality."""

    latex: str
    name: str = ""
    value: "Value | None" = None
    """What it says that `name` is, if it is solved for one: the 5 of `x = 5`, or the interval of `x > 5`."""
    bounds: bool = False
    """Whether `value` is an interval that came from an inequality."""


Value = Fraction | Formula | Phrase | Letters | Quantity | Ratio | Composite | Relation

_DEEPEST = 8
_INFINITY, _MINUS_INFINITY = Formula(r"\infty"), Formula(r"-\infty")
_BRACKET = r"(?P<open>\\begin|\\langle|[(\[{])|(?P<close>\\end|\\rangle|[)\]}])"
_OR = r"(?<![A-Za-z\\])or(?![A-Za-z])|\u6216\u8005?"
_JOINER = rf",? ?(?:{_OR}|(?<![A-Za-z\\])and(?![A-Za-z])|\u548c)"
_COMPARISON = r"[<>]|\\[lg]e(?![A-Za-z])"
_ROUNDED = re.compile(r"^(?:\\approx|=|(?i:about|approximately|exactly) |\u7ea6) ?")
_WORD = re.compile(
    r"(?<![\\A-Za-z])(?<!\\begin\{)(?<!\\end\{)(?<!name\{)(?!(?:arc)?(?:sin|cos|tan)|log)[A-Za-z]{4,}"
    r"|(?<![\\A-Za-z])[A-Za-z]{2,} (?!sin|cos|tan|log)[A-Za-z]{2}"
)
_NOT_ALGEBRA = re.compile(
    r"[^A-Za-z\d\\{}()\[\]^_+\-*/.,|!& <>=]|\d_|\d \d|\.\d*\.|\d\{,|\\p?mod|\\(?:overline|dot)\{\d"
    r"|^\d+(?:[-/]\d+){2,}$|\d (?:ft|in|lbs?|oz|hrs?|min|sec|[ck]m|kg)\b"
    # No product is written with a number after a letter: `3 R 2` has a remainder, and `A1` is a cell.
    r"|(?<![\\A-Za-z])(?!(?:arc)?(?:sin|cos|tan)|log|ln)[A-Za-z]+ ?\d"
    # Algebra would multiply the labels of parts, drop a transpose, and let vectors commute.
    r"|^\([aAi1]\) ?[^-+*/^(].*\((?:[bB2]|ii)\)|[A-Z)]\^\{? ?(?:T\b|\\top|\\intercal)"
    r"|\\times ?\(?\\(?:vec|hat|overrightarrow)"
)
_VARIABLE = re.compile(
    rf"(?<![\\A-Za-z])(?![ei](?![A-Za-z]))[A-Za-z]+|\\(?![pP]i)(?:var)?(?:{'|'.join(GREEK.values())})(?![A-Za-z])"
)
_CLAUSE = re.compile(r"\b(?:[Aa]ll|[Aa]ny|[Ee]very|except|[Nn]ot?|[Ii]f|unless|when|for)\b|(?<![\\A-Za-z])[A-Za-z]{16}")
_SYMBOL = r"(?:(?:\\angle|\\triangle|\\Delta)?[A-Za-z]+|\\(?!pi|frac|sqrt)[A-Za-z]+)(?:_\{[^{}]*\})?"
_ONE_NAME = re.compile(rf"{_SYMBOL}(?:\([\w,]*\))?")
_NAMES = re.compile(
    rf"{_SYMBOL}(?:[+:/]{_SYMBOL})+|\({_SYMBOL}(?:,{_SYMBOL})+\)|\|{_SYMBOL}\||\\frac\{{{_SYMBOL}\}}\{{{_SYMBOL}\}}"
)
_CURRENCY_FIRST = re.compile(rf"([-+]?) ?({CURRENCY}) ?(.+)")
_UNIT_START = re.compile(
    rf"(?:(?<=[\d}})\]])|(?<=\\pi)|(?<=[^\W\d_])(?= )|(?<=[\u4e07\u4ebf]))"
    rf"(?= ?(?:[^\W\d_]|[%\u2030\u00b0\u00a2]|{CURRENCY}|\\mu|\\Omega|\^\{{ ?(?:st|nd|rd|th)))"
)
_COMPOUND = re.compile(COMPOUND)
_LONGEST_UNIT = 60
# The zeros of a bit string or a code count. Those of 016 do not, as AIME pads its answers to three digits.
_DIGIT_STRING = re.compile(r"0\d{3,}|0[01]")
_TIME = re.compile(r"\d{1,2}(?::[0-5]\d){1,2}")


@lru_cache(maxsize=16384)
def read_value(answer: str) -> Value:
    return _Reader(has_text=bool(re.search(r"\\(?:text|mathrm|mbox|rm)", answer))).read(normal_form(answer))


@dataclass(frozen=True)
class _Reader:
    """Tries each form in turn, from the loosest binding to the tightest."""

    has_text: bool
    """Whether the answer set some letters upright, as it would a unit and not a variable."""
    depth: int = 0

    def read(self, text: str) -> Value:
        text = _ROUNDED.sub("", text.strip())
        if _DIGIT_STRING.fullmatch(text):
            return Phrase(text)
        if (number := number_value(text)) is not None:
            return number
        if self.depth < _DEEPEST:
            inner = _Reader(self.has_text, self.depth + 1)
            if _COMPOUND.fullmatch(text):
                parts = re.findall(r"([\d.]+) ?([^\W\d]+)", text)
                return Composite("sum", inner._all([f"{amount} {unit}" for amount, unit in parts]))
            for form in (inner._list, inner._relation, inner._bracketed, inner._measure, inner._range, inner._ratio):
                if (value := form(text)) is not None:
                    return value
        return _leaf(text)

    def _all(self, texts: list[str]) -> tuple[Value, ...]:
        return tuple(map(self.read, texts))

    def _members(self, texts: list[str]) -> tuple[Value, ...]:
        return self._all([member for text in texts for member in _both_signs(text)])

    def _list(self, text: str) -> Value | None:
        if len(rows := _split(text, ";")) > 1:
            # Within each part the order matters, as in `1, 2; 3, 4`.
            items = self._members(rows)
            return Composite("list", tuple(_reshaped(item, "()") for item in items))
        if text.lower().startswith("between ") or self._amount_with_comma(text):
            return None
        parts = _split_list(text)
        if len(parts) == 1 and len(_both_signs(text)) == 1:
            return None
        items = self._members(parts)
        if any(isinstance(item, Phrase) and not re.search(r"\d", item.spelling) for item in items):
            return Phrase(_spelling(", ".join(parts) if not re.search(_OR, text) else text))  # it may be a ranking
        ranges = [item for item in items if isinstance(item, Relation) and item.bounds and item.value]
        if len(ranges) == len(items) and len({item.name for item in ranges}) == 1 and re.search(_OR, text):
            union = Composite("union", tuple(item.value for item in ranges if item.value))
            return Relation(text, ranges[0].name, union, bounds=True)
        return Composite("list", items)

    def _amount_with_comma(self, text: str) -> bool:
        return not re.search(rf", |{_JOINER}|=", text) and "," in text and self._measure(text) is not None

    def _relation(self, text: str) -> Value | None:
        if len(sides := _split(text, r"\\in(?![A-Za-z])")) == 2 and _is_name(sides[0]):
            return Relation(text, without_spaces(sides[0]), self.read(sides[1]))
        if len(_split(text, rf"{_COMPARISON}|\\ne(?![A-Za-z])")) > 1:
            return self._inequality(text)
        exact, *rounded = _split(text, r"\\approx")
        sides = _split(exact, "=")
        if rounded and len(sides) == 1:
            if not _is_name(exact):
                return self.read(exact)
            sides.append(rounded[-1])
        if len(sides) == 1:
            return None
        first, last = sides[0], sides[-1]
        value, name = self.read(last), without_spaces(first)
        if not _VARIABLE.search(first) and not _is_name(first):
            return Relation(text) if _VARIABLE.search(last) else value  # a calculation, and its result
        constant = not isinstance(value, Formula | Letters) or not _VARIABLE.search(last)
        if _is_name(first) and (constant or (_ONE_NAME.fullmatch(name) and name not in _VARIABLE.findall(last))):
            return Relation(f"{first}={last}", name, value)
        return Relation(text)

    def _inequality(self, text: str) -> Relation:
        sides, signs = _split(text, _COMPARISON), re.findall(_COMPARISON, text)
        if set(signs) <= {">", r"\ge"}:
            sides, signs = sides[::-1], signs[::-1]
        elif not set(signs) <= {"<", r"\le"}:
            return Relation(text)
        unknown = [at for at, side in enumerate(sides) if _VARIABLE.search(side) or _is_name(side)]
        if len(unknown) != 1 or len(sides) != len(signs) + 1 or not 1 <= len(signs) <= 2:
            return Relation(text)
        (at,) = unknown
        name = without_spaces(sides[at])
        if not (_is_name(sides[at]) and _ONE_NAME.fullmatch(name)) or (len(signs) == 2 and at != 1):
            return Relation(text)
        closed = [len(sign) > 1 for sign in signs]
        left, low = ("[" if closed[0] else "(", self.read(sides[0])) if at else ("(", _MINUS_INFINITY)
        right, high = ("]" if closed[-1] else ")", self.read(sides[-1])) if at < len(signs) else (")", _INFINITY)
        return Relation(text, name, Composite(left + right, (low, high)), bounds=True)

    def _bracketed(self, text: str) -> Value | None:
        if len(parts := _split(text, r"\\cup(?![A-Za-z])")) > 1:
            return Composite("union", self._all(parts))
        if text in (r"\emptyset", r"\{\}", r"\{ \}"):
            return Composite("set", ())
        found = re.fullmatch(r"(\\\{|\\langle|[(\[{])(.+?)(\\\}|\\rangle|[)\]}])", text)
        if not found or not _is_balanced(found[2]):
            return None
        brackets, inside = found[1] + found[3], found[2].strip()
        if brackets == "{}":
            return self.read(inside)
        parts = _split(inside, ";") if ";" in inside else _split_list(inside)
        if brackets == r"\{\}":
            if re.search(r"[|:]|\\mid", inside):
                return None
            items = self._members(parts)
            return Composite("set", items) if len(items) > 1 else items[0]
        if len(parts) > 1:
            return Composite(brackets, self._all(parts))
        if brackets == "()" and re.fullmatch("[a-eA-Z]", inside):
            return Letters(inside.upper())
        return self.read(inside) if brackets == "()" else None

    def _measure(self, text: str) -> Value | None:
        currency = ""
        if money := _CURRENCY_FIRST.fullmatch(text):
            currency, text = money[2], money[1] + re.sub(re.escape(money[2]), "", money[3])
            if (amount := self._amount(text)) is not None:
                return Quantity(amount, read_unit(currency) or ())
        for start in _UNIT_START.finditer(text, max(0, len(text) - _LONGEST_UNIT)):
            before, after = text[: start.start()], text[start.start() :]
            spaced, after = after.startswith(" "), after.strip()
            # `2m` is a product, and so is `\frac12 g`. After a currency, one letter is a scale, as in `$5M`.
            upright = self.has_text or re.fullmatch(r"[-\d.,]+|.* [A-Za-z]+", before)
            if re.match(r"(?:[A-Za-z]|\\mu|\\Omega)(?![A-Za-z]|\.m| ?/ ?[A-Za-z]| m)", after) and (
                currency or not (spaced and upright)
            ):
                continue
            known_only = not spaced and after[0].isascii()
            if known_only and len(after) == 2 and not re.fullmatch("[ckm]m|[km]g|m[lL]|ft|[ap]m|st|nd|rd|th", after):
                continue
            unit, own = read_unit(after, known_only=known_only), read_unit(currency)
            if unit and currency and not set(own or ()) <= set(unit):
                unit = read_unit(f"{currency} {after}")
            # In `10% - 20%` each end has the unit.
            before = re.sub(rf" ?{re.escape(after)}(?= ?(?:-|to |and |\\sim))", "", before)
            amount = self._amount(before) if unit else None
            # In `2 + 3%` the sign belongs to the last term alone.
            if unit and amount is not None and not (unit == PERCENT and len(_split(before, r"\+")) > 1):
                return Quantity(amount, unit)
        return None

    def _amount(self, text: str) -> Value | None:
        if (number := number_value(text, single=True)) is not None:
            return number
        for form in (self._range, self._ratio, self._bracketed):
            if (value := form(text)) is not None:
                return value
        takes_an_argument = re.search(r"\\(?:arc)?(?:sin|cos|tan|cot|sec|csc)", text)
        if _VARIABLE.search(text) or takes_an_argument or len(_split(text, ",")) > 1 or not _is_balanced(text):
            return None
        value = _leaf(text)
        return value if isinstance(value, Formula) and not re.search(r"[A-Za-z]$", text.removesuffix("pi")) else None

    def _range(self, text: str) -> Value | None:
        found = (
            re.fullmatch(r"(?i:between) (.+?) and (.+)", text)
            or re.fullmatch(r"(?:(?i:from) )?(.+?) ?(?:\bto\b|\\sim|\u81f3|\u5230) ?(.+)", text)
            or re.fullmatch(r"(-?[\d.,]+) ?(?:-{1,3}|\u2014) ?([\d.,]+(?: [A-Za-z]+)?)", text)
        )
        ends = [number_value(end.strip(), single=True) for end in found.groups()] if found else [None]
        return None if None in ends else Composite("range", tuple(end for end in ends if end is not None))

    def _ratio(self, text: str) -> Value | None:
        texts = _split(text, ":")
        # The 01 of 3:01 is a number of minutes, and no bit string.
        parts = self._all([re.sub(r"^0(?=\d$)", "", part) for part in texts]) if len(texts) > 1 else ()
        if not parts or not all(isinstance(part, Fraction | Formula | Letters) for part in parts):
            return None
        return Ratio(parts, bool(_TIME.fullmatch(":".join(texts))))


def is_algebra(text: str) -> bool:
    """Whether a text in normal form can be given to algebra, which reads any word as a product."""
    return bool(text) and not _NOT_ALGEBRA.search(text) and not _WORD.search(text)


def _leaf(text: str) -> Value:
    if re.fullmatch(r"[A-Za-z]{1,3}", text):
        return Letters(text)
    if re.fullmatch(r"\+? ?(?:\\infty|(?i:infinity))", text):
        return _INFINITY
    if not is_algebra(text) or re.fullmatch(r"[A-Za-z]{2,}(?:[ -][A-Za-z]+)+|.*\b" + NUMBER_WORD + ".*", text):
        return Phrase(_spelling(text))
    # A space matters only where it ends a command.
    return Formula(re.sub(r"(\\[A-Za-z]+ (?=[A-Za-z])|\d (?=\d))| ", lambda found: found[1] or "", text))


def _spelling(text: str) -> str:
    """Words lose their capitals, but symbols keep them."""
    if not re.search(r"[\d\\]", text):
        return spaced_words(text).casefold()
    return without_spaces(re.sub(r"(?<![\\\w])[A-Z][a-z]{2,}", lambda word: word[0].lower(), text))


def _is_name(text: str) -> bool:
    """Whether a text names a quantity, as `x`, `f(2)` and `total cost` do and "all except x" does not."""
    name = without_spaces(text)
    return name != r"\infty" and not _CLAUSE.search(text) and bool(_ONE_NAME.fullmatch(name) or _NAMES.fullmatch(name))


def _reshaped(value: Value, shape: str) -> Value:
    return Composite(shape, value.items) if isinstance(value, Composite) and value.shape == "list" else value


def _both_signs(text: str) -> list[str]:
    parts = re.split(r"\\pm(?![A-Za-z])", text)
    if len(parts) != 2 or "\\mp" in text or "\\{" in parts[0]:
        return [text]
    plus = "" if re.search(r"(?:^|[=(,{]) ?$", parts[0]) else "+"
    return [plus.join(parts), "-".join(parts)]


def _split_list(text: str) -> list[str]:
    """In `1,000, 2,000` only the comma before a space separates."""
    spaced = re.search(rf", |{_JOINER}", text)
    return _split(text, rf"{_JOINER}|(?<!\d),|,(?!\d{{3}}(?!\d))" if spaced else ",")


def _split(text: str, separator: str) -> list[str]:
    """The parts between the separators that stand outside all brackets."""
    parts, start, depth = [], 0, 0
    for token in re.finditer(f"{_BRACKET}|{separator}", text):
        if token["open"] or token["close"]:
            depth += 1 if token["open"] else -1
        elif depth == 0:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    parts.append(text[start:].strip())
    return parts if all(parts) else [text]


def _is_balanced(text: str) -> bool:
    depth = 0
    for token in re.finditer(_BRACKET, text):
        depth += 1 if token["open"] else -1
        if depth < 0:
            return False
    return depth == 0
