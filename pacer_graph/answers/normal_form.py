"""A cheap normal form for mathematical answers, with exact values for plain numbers."""

import re
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple


class NormalForm(NamedTuple):
    latex: str
    value: Fraction | None
    """Set if `latex` is a plain number."""
    name: str = ""
    """The `x` of `x = 5`."""
    unit: str = ""


_TEXT = re.compile(r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox|boxed)\s*\{((?:[^{}]|\{[^{}]*\})*)\}")
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\\?\$|[\u20ac\u00a3]|(?<!\\)\\[()\[\]]|\*\*(?=\D|$)|^\*\*", ""),
        (r"\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![A-Za-z])|\\!", ""),
        (r"(?<!\\)\\[,;: ]|\\q?quad|[~\s]+", " "),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\\frac *(\d) *(\d)", r"\\frac{\1}{\2}"),
        (r"\\frac *(\d) *\{", r"\\frac{\1}{"),
        (r"(\\frac\{[^{}]*\}) *(\d)", r"\1{\2}"),
        (r"(?:\\sqrt *(\d)(?!\d)|\u221a(\d+)|(?<![\\a-z])sqrt\(([^()]*)\))", r"\\sqrt{\1\2\3}"),
        (r"\u03c0|(?<![\\a-z])pi\b", r"\\pi "),
        (r"\u2212", "-"),
        (r"\u00b2", "^2"),
        (r"\u00b3", "^3"),
        (r"\{,\}", ","),
        (r"\^ *\{? *\\circ *\}?|\u00b0|\\degree", " degrees "),
        (r"\\?%|\b(?:percent|pct)\b", " percent"),
    ]
]
_DECIMAL = r"(?:[1-9]\d{0,2}(?:[, ] ?\d{3})+|\d+)(?:\.\d+)?|\.\d+"
_PLAIN = re.compile(rf"([-+]?) *({_DECIMAL})(?:[eE]([-+]?\d{{1,3}}))?")
_FRACTION = re.compile(
    r"([-+]?) *(?:(\d+)(?: +| *(?=\\)))?(?:\\frac *\{ *(-?\d+) *\} *\{ *(-?\d+) *\}|(\d+) */ *(-?\d+))"
)
_NAME = re.compile(r"[A-Za-z]{1,2}(?:_\{?\w+\}?)?(?: *\+ *[A-Za-z])*|\([a-z](?: *, *[a-z])+\)")
_ARITHMETIC = re.compile(r"(?:[\d\s+\-*/^{}().]|\\times|\\cdot)+")
_UNIT = re.compile(r"(.*[\d})]|.*\\pi) +((?:[A-Za-z][A-Za-z./]*+(?:\^\{?[23]\}?)? ?){1,4})")
_NOT_A_UNIT = re.compile(
    r"\b(?:or|and|to|more|less|not|squared|cubed|factorial|half|halves|thirds?|dozen|hundreds?|thousands?"
    r"|[bm]illions?|trillions?|sin|cos|tan|log|ln|mod)\b"
)
_SHORT_UNITS = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "km": "kilometer",
    "g": "gram",
    "kg": "kilogram",
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "ft": "foot",
    "feet": "foot",
    "in": "inch",
    "inches": "inch",
    "lb": "pound",
    "lbs": "pound",
    "oz": "ounce",
    "ml": "milliliter",
    "am": "am",
    "pm": "pm",
}
_MAX_DIGITS = 1000


def unwrap_text(latex: str) -> str:
    r"""`\text{...}` and its kin replaced by their content."""
    return _TEXT.sub(r" \1 ", _TEXT.sub(r" \1 ", latex)).strip()


@lru_cache(maxsize=4096)
def normal_form(answer: str) -> NormalForm:
    latex = unwrap_text(answer)
    for pattern, replacement in _SPELLINGS:
        latex = pattern.sub(replacement, latex)
    latex = " ".join(latex.split()).rstrip(". ")
    name, latex = _split_name(latex)
    latex, unit = _split_unit(latex)
    # "1,\! 000" is one number, and "1, 000" two.
    listed = ", " in latex and "\\!" not in answer
    return NormalForm(latex, None if listed else _value(latex), name, unit)


def _split_name(latex: str) -> tuple[str, str]:
    first, *rest = (part.strip() for part in latex.split("="))
    if not rest or re.search(r"[,;<>]|\b(?:or|and)\b", "=".join([_NAME.sub("", first, count=1), *rest[:-1]])):
        return "", latex
    if _NAME.fullmatch(first) and not re.search(r"(?<![\\A-Za-z])[A-Za-z](?![A-Za-z])", rest[-1]):
        return first.replace(" ", ""), rest[-1]
    return ("", rest[-1]) if _ARITHMETIC.fullmatch(first) else ("", latex)


def _split_unit(latex: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(latex)
    if not found or _NOT_A_UNIT.search(found[2]) or re.search(r"(?<![\\a-z])[a-z]", found[1]):
        return latex, ""
    words = re.sub(r"[.{}]", "", found[2].lower()).replace("metre", "meter").replace("^", " ^").split()
    if len(words[0]) < 3 and words[0] not in _SHORT_UNITS and words[0] != "sq":
        return latex, ""  # more likely a variable
    units = ("square" if word in ("^2", "sq") else "cubic" if word == "^3" else word for word in words)
    return found[1], " ".join(sorted(_SHORT_UNITS.get(unit, unit.removesuffix("s")) for unit in units))


def _value(latex: str) -> Fraction | None:
    if len(latex) > _MAX_DIGITS or not latex.isascii():
        return None
    if plain := _PLAIN.fullmatch(latex):
        sign, digits, exponent = plain.groups()
        return Fraction(f"{sign}{re.sub('[, ]', '', digits)}e{exponent or 0}")
    if fraction := _FRACTION.fullmatch(latex):
        sign, whole, *parts = fraction.groups()
        top, bottom = (int(part) for part in parts if part is not None)
        if bottom:
            return (int(whole or 0) + Fraction(top, bottom)) * (-1 if sign == "-" else 1)
    return None
