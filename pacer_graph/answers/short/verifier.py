"""Comparing formulas. Each is evaluated once at a fixed point, and only those that agree there go on to algebra."""

import decimal
from collections.abc import Hashable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from pacer_graph.answers.short.verifier_pool import ask

_ROUNDING = decimal.Context(prec=14, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])
_PRECISE = decimal.Context(prec=30, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])
# Scaled by this, no round number lies on a tie, where the smallest error would change its key.
_OFF_THE_TIES = _PRECISE.sqrt(2)
_NOISE = decimal.Decimal("1e-40")


class Sample(NamedTuple):
    key: Hashable
    """Equal formulas share it."""
    exact: Fraction | None = None
    """The value, if it is plainly rational."""


def equivalent(a: Fraction | str, b: Fraction | str) -> bool:
    x, y = sample(a), sample(b)
    if x.key != y.key:
        return False
    if x.exact is not None and y.exact is not None:
        return x.exact == y.exact
    return _proved_equal(*sorted((latex(a), latex(b))))


@lru_cache(maxsize=65536)
def sample(formula: Fraction | str) -> Sample:
    if isinstance(formula, Fraction):
        return Sample(_rounded(_PRECISE.divide(formula.numerator, formula.denominator)), formula)
    match ask(formula):
        case ["rational", top, bottom]:
            return sample(Fraction(int(top, 16), int(bottom, 16)))
        case ["number", digits]:
            return Sample(_rounded(_PRECISE.create_decimal(digits)))
        case ["relation", digits]:
            return Sample(("relation", _rounded(_PRECISE.create_decimal(digits))))
        case ["symbolic", symbols]:
            return Sample(("symbolic", symbols))
    return Sample(("hopeless", formula))  # it costs one time-out, and not one for every pair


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
