"""Whether two mathematical answers are the same."""

import re

from pacer_graph.answers import verifier
from pacer_graph.answers.normal_form import NormalForm, normal_form

_LONGEST_FORMULA = 2000
# Algebra would read these as products, ratios or plain numbers: "on" = "no", 3:15 = 1:05, 11_2 = 11_3.
_LITERAL = re.compile(r"\(?[A-Za-z]\)?|[A-Za-z ']{3,}|no|[A-Z]{2}|\d{1,2}:\d\d|\w+_\{?\d+\}?|\d+(?:[-/]\d+){2,}")


def same_answer(a: str | None, b: str | None) -> bool:
    r"""Whether two answers have the same value, as `0.5` and `\frac12` do.

    Values that differ never match, however close. Safe on any text and from any thread. A pair that
    needs algebra blocks while a helper process decides, and counts as different if that takes too long.
    """
    if a is None or b is None:
        return False
    if a == b or max(len(a), len(b)) > _LONGEST_FORMULA:
        return a == b
    x, y = normal_form(a), normal_form(b)
    if (x.name and y.name and x.name != y.name) or _units_differ(x.unit, y.unit):
        return False
    if x.value is not None and y.value is not None:
        return x.value == y.value or _is_share_of(x, y) or _is_share_of(y, x)
    if _spelling(x) == _spelling(y):
        return bool(x.latex)
    if _LITERAL.fullmatch(x.latex) and _LITERAL.fullmatch(y.latex):
        return _spelling(x).strip("()").casefold() == _spelling(y).strip("()").casefold()
    if not (_is_formula(x) and _is_formula(y)) or _lists_differ_in_length(x.latex, y.latex):
        return False
    return verifier.equivalent(_for_algebra(x), _for_algebra(y))


def _units_differ(a: str, b: str) -> bool:
    """`rolls` and `rolls are left` agree. `cm` and `m` do not, nor `m` and `square m`."""
    fewer, more = sorted((set(a.split()), set(b.split())), key=len)
    return bool(fewer) and (not fewer <= more or bool((more - fewer) & {"square", "cubic", "per"}))


def _is_share_of(percent: NormalForm, plain: NormalForm) -> bool:
    if percent.unit != "percent" or plain.unit or percent.value is None:
        return False
    return percent.value / 100 == plain.value


def _spelling(form: NormalForm) -> str:
    return re.sub(r"(?<![\d,]) | (?!\d)", "", form.latex)


def _is_formula(form: NormalForm) -> bool:
    prose = re.search(r"(?<![\\A-Za-z{])(?!and|sin|cos|tan|log)[A-Za-z]{4,}|\d_|\d \d", form.latex)
    return form.value is not None or (bool(form.latex) and not prose)


def _lists_differ_in_length(a: str, b: str) -> bool:
    """As sets, `1, 2, 2` and `1, 2` would be equal."""
    return all("," in x and not re.search(r"\\pm|\\cup|and|or", x) for x in (a, b)) and a.count(",") != b.count(",")


def _for_algebra(form: NormalForm) -> str:
    if form.value is None:
        return form.latex
    top, bottom = form.value.as_integer_ratio()
    return str(top) if bottom == 1 else rf"\frac{{{top}}}{{{bottom}}}"
