"""Whether two mathematical answers are the same.

Each formula is evaluated once at a fixed point, and only those that agree there go on to algebra.
"""

import decimal
import re
from collections.abc import Hashable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from pacer_graph.answers.maths.notation import without_spaces
from pacer_graph.answers.maths.quantities import PERCENT, may_be_omitted, same_unit
from pacer_graph.answers.maths.values import (
    Composite,
    Formula,
    Letters,
    Phrase,
    Quantity,
    Ratio,
    Relation,
    Value,
    is_algebra,
    read_value,
)
from pacer_graph.answers.maths.verifier_pool import ask

_LONGEST_FORMULA = 2000


_ROUNDING = decimal.Context(prec=14, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])
_PRECISE = decimal.Context(prec=30, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])
# Scaled by this, no round number lies on a tie, where the smallest error would change its key.
_OFF_THE_TIES = _PRECISE.sqrt(2)
_NOISE = decimal.Decimal("1e-40")


def same_answer(a: str | None, b: str | None) -> bool:
    r"""Whether two answers have the same value, as `0.5` and `\frac12` do.

    Values that differ never match, however close. Safe on any text and from any thread. A pair that
    needs algebra blocks while a helper process decides, and counts as different if that takes too long.
    """
    if a is None or b is None:
        return False
    if a == b or max(len(a), len(b)) > _LONGEST_FORMULA:
        return a == b
    x, y = read_value(a), read_value(b)
    return x != Phrase("") and _same(x, y)


def value_key(answer: str) -> Hashable | None:
    """A key that all answers of this value share, if they have one. None for a form that may equal several."""
    if len(answer) > _LONGEST_FORMULA:
        return answer
    value = read_value(answer)
    if isinstance(value, Quantity) and value.unit != PERCENT:
        value = value.amount
    if isinstance(value, Fraction | Formula):
        return fingerprint(_for_algebra(value)).key
    return value if isinstance(value, Phrase) else None


def _same(x: Value, y: Value) -> bool:
    if x == y:
        return True
    if isinstance(x, Relation) and isinstance(y, Relation):
        return _same_relation(x, y)
    for wrapper in (Relation, Quantity, Ratio):
        if isinstance(y, wrapper) and not isinstance(x, wrapper):
            x, y = y, x
        if isinstance(x, wrapper):
            break
    match x, y:
        case Relation(value=value, bounds=bounds), _:
            listed = isinstance(y, Composite) and y.shape == "list"
            return value is not None and not (bounds and listed) and _same(value, y)
        case Quantity(), Quantity():
            return same_unit(x.unit, y.unit) and _same(x.amount, y.amount)
        case Quantity(amount=amount, unit=unit), _:
            if may_be_omitted(unit) and _same(amount, y):
                return True
            return unit == PERCENT and isinstance(amount, Fraction) and _same(amount / 100, y)
        case Ratio(), _:
            return _same_ratio(x, y)
        case Composite(), Composite():
            return _same_items(x, y)
        case Letters(), Letters():
            return _same_word(x.letters, y.letters)
        case Fraction() | Formula() | Letters(), Fraction() | Formula() | Letters():
            needs_algebra = isinstance(x, Formula) or isinstance(y, Formula)
            return needs_algebra and equivalent(_for_algebra(x), _for_algebra(y))
    return False


def _same_word(a: str, b: str) -> bool:
    """Case tells `R` from `r` and `CO` from `Co`, but not one option or word from another."""
    return a.lower() == b.lower() and (len(a) == 3 or a.lower() in ("a", "b", "c", "d", "no"))


def _same_relation(x: Relation, y: Relation) -> bool:
    if x.value is not None and y.value is not None and x.name == y.name:
        return _same(x.value, y.value)
    if without_spaces(x.latex) == without_spaces(y.latex):
        return True
    # Two names for constants cannot be one line, and a name such as `AB` is no product.
    if isinstance(x.value, Fraction) and isinstance(y.value, Fraction):
        return False
    return is_algebra(x.latex) and is_algebra(y.latex) and equivalent(x.latex, y.latex)


def _same_ratio(x: Ratio, y: Value) -> bool:
    if not isinstance(y, Ratio):
        # 7:32 is a fraction, but 3:15 is more likely a time than a fifth.
        quotient = _quotient(*x.parts) if len(x.parts) == 2 else None
        reduced = isinstance(quotient, Fraction) and quotient.denominator == x.parts[1]
        return quotient is not None and (reduced or not x.may_be_time) and _same(quotient, y)
    if _same_in_order(x.parts, y.parts):
        return True
    if x.may_be_time or y.may_be_time or len(x.parts) != len(y.parts):
        return False
    ours, theirs = ([_quotient(part, ratio.parts[-1]) for part in ratio.parts[:-1]] for ratio in (x, y))
    return all(a and b and _same(a, b) for a, b in zip(ours, theirs, strict=True))


def _quotient(top: Value, bottom: Value) -> Value | None:
    if bottom == 0:
        return None
    if isinstance(top, Fraction) and isinstance(bottom, Fraction):
        return top / bottom
    return Formula(rf"\frac{{{latex(_for_algebra(top))}}}{{{latex(_for_algebra(bottom))}}}")


def _same_items(x: Composite, y: Composite) -> bool:
    shapes = {x.shape, y.shape}
    if len(x.items) != len(y.items):
        return False
    if shapes == {"list"} and all(map(_is_label, x.items + y.items)):  # it may be a ranking, or a reply to each part
        return _same_in_order(x.items, y.items)
    if shapes in ({"list"}, {"set"}, {"list", "set"}, {"union"}) and not _order_matters(x.items, y.items):
        return _same_in_any_order(x.items, y.items)
    # A bare list may be a tuple that lost its brackets, but not a closed interval.
    alike = len(shapes) == 1 or shapes in ({"list", "()"}, {"list", "set"})
    return (alike or (shapes == {"list", "[]"} and len(x.items) > 2)) and _same_in_order(x.items, y.items)


def _is_label(value: Value) -> bool:
    """Whether a value is a short word or a capital, and so more likely a name than a variable."""
    return isinstance(value, Letters) and (len(value.letters) > 1 or value.letters.isupper())


def _order_matters(xs: Sequence[Value], ys: Sequence[Value]) -> bool:
    """Whether only its place says what an item is, as when `1, 2` is to mean `x = 1, y = 2`."""
    names = [[item.name for item in items if isinstance(item, Relation) and item.name] for items in (xs, ys)]
    if all(len({re.sub(r"_\{\d\}", "", name) for name in side}) <= 1 for side in names):
        return False
    return not all(len(set(side)) == len(xs) for side in names)


def _same_in_order(xs: Sequence[Value], ys: Sequence[Value]) -> bool:
    return len(xs) == len(ys) and all(map(_same, xs, ys))


def _same_in_any_order(xs: Sequence[Value], ys: Sequence[Value]) -> bool:
    left, unmatched = [], list(ys)
    for x in xs:  # identical items first, so that a loose match cannot take their partners
        if x in unmatched:
            unmatched.remove(x)
        else:
            left.append(x)
    for x in left:
        at = next((at for at, y in enumerate(unmatched) if _same(x, y)), None)
        if at is None:
            return False
        del unmatched[at]
    return True


def _for_algebra(value: Value) -> Fraction | str:
    assert isinstance(value, Fraction | Formula | Letters)
    return value if isinstance(value, Fraction) else value.latex if isinstance(value, Formula) else value.letters


class Fingerprint(NamedTuple):
    key: Hashable
    """Equal formulas share it."""
    exact: Fraction | None = None
    """The value, if it is plainly rational."""


def equivalent(a: Fraction | str, b: Fraction | str) -> bool:
    x, y = fingerprint(a), fingerprint(b)
    if x.key != y.key:
        return False
    if x.exact is not None and y.exact is not None:
        return x.exact == y.exact
    return _proved_equal(*sorted((latex(a), latex(b))))


@lru_cache(maxsize=65536)
def fingerprint(formula: Fraction | str) -> Fingerprint:
    if isinstance(formula, Fraction):
        return Fingerprint(_rounded(_PRECISE.divide(formula.numerator, formula.denominator)), formula)
    match ask(formula):
        case ["rational", top, bottom]:
            return fingerprint(Fraction(int(top, 16), int(bottom, 16)))
        case ["number", digits]:
            return Fingerprint(_rounded(_PRECISE.create_decimal(digits)))
        case ["relation", digits]:
            return Fingerprint(("relation", _rounded(_PRECISE.create_decimal(digits))))
        case ["symbolic", symbols]:
            return Fingerprint(("symbolic", symbols))
    return Fingerprint(("hopeless", formula))  # it costs one time-out, and not one for every pair


def latex(formula: Fraction | str) -> str:
    if isinstance(formula, str):
        return formula
    top, bottom = formula.as_integer_ratio()
    return str(top) if bottom == 1 else rf"\frac{{{top}}}{{{bottom}}}"


@lru_cache(maxsize=16384)
def _proved_equal(a: str, b: str) -> bool:
    return ask(a, b) is True


def _rounded(value: decimal.Decimal) -> str:
    return "0" if not value.is_nan() and value.copy_abs() < _NOISE else str(_ROUNDING.multiply(value, _OFF_THE_TIES))
