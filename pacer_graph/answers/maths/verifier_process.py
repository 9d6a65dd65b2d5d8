"""The helper process: reads one or two formulas a line as JSON, and prints a line of JSON for each.

For one formula it prints the value at a fixed point. For two it prints whether they are equal.
It prints null if it fails or runs out of time.
"""

import json
import logging
import os
import random
import re
import signal
import sys
from functools import lru_cache
from typing import Any, TextIO

import sympy
import sympy.physics.units  # `simplify` needs it, and it cannot be imported once strings are refused
from latex2sympy2_extended import NormalizationConfig, latex2sympy, normalize_latex
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, _Latex2Sympy
from math_verify import grader, verify
from sympy.core.function import AppliedUndef
from sympy.parsing import sympy_parser

_WORK_SECONDS = 1.0
_DIGITS = 80
_MOST_BITS = 12_000
_parse_python = sympy_parser.parse_expr
_KEEP_UNITS = NormalizationConfig(units=False, malformed_operators=True, nits=False, boxed="none")
_POWER_IN_A_SUM = re.compile(r"(?<![A-Za-z\\ ])([a-cf-z])(?=\^\{\d+\} ?[-+])")
_KEEP_CASE = ConversionConfig(lowercase_symbols=False)


def _parse_numbers_only(text: str, *args: Any, **kwargs: Any) -> Any:
    """SymPy turns a stray string into an expression with eval. Let only numbers get there."""
    if not re.fullmatch(r"[-+\d.eE/ ]+", text):
        raise ValueError("not a number")
    return _parse_python(text, *args, **kwargs)


def _exact(expression: Any) -> Any:
    decimals = {number: sympy.Rational(str(number)) for number in expression.atoms(sympy.Float)}
    imaginary = {symbol: sympy.I for symbol in expression.free_symbols if str(symbol) == "i"}
    return expression.xreplace(decimals | imaginary).doit()


def _exactly_equal(a: Any, b: Any, *_precision: int) -> bool:
    """Stands in for Math-Verify's numeric test, which rounds."""
    a, b = _exact(a), _exact(b)
    if isinstance(a, sympy.MatrixBase) and isinstance(b, sympy.MatrixBase):
        return a.shape == b.shape and all(map(_exactly_equal, a.flat(), b.flat()))
    if a.has(sympy.nan, sympy.zoo) or not (isinstance(a, sympy.Expr) and isinstance(b, sympy.Expr)):
        return False
    if a == b:
        return True
    difference = a - b
    if difference.is_number:
        try:
            return bool(difference.evalf(15, strict=True) == 0)
        except sympy.PrecisionExhausted:
            return bool(difference.equals(0))
    return bool(sympy.simplify(difference) == 0)


class _QuickReader(_Latex2Sympy):  # type: ignore[misc]
    """Parses in ANTLR's SLL mode, which is about eight times quicker and fails where it would need more context."""

    def create_parser(self, latex: str) -> Any:
        parser = super().create_parser(latex)
        parser._interp.predictionMode = type(parser._interp.predictionMode).SLL
        return parser


@lru_cache(maxsize=1024)
def _parse(latex: str) -> Any:
    latex = normalize_latex(latex, _KEEP_UNITS)
    try:
        # Without the braces, the quick mode fails on every polynomial.
        return _QuickReader(config=_KEEP_CASE).parse(_POWER_IN_A_SUM.sub(r"{\1}", latex))
    except Exception:
        return latex2sympy(latex, normalization_config=None, conversion_config=_KEEP_CASE)


def _is_comparison(parsed: Any) -> bool:
    return isinstance(parsed, sympy.Rel) and all(isinstance(side, sympy.Expr) for side in parsed.args)


def _against_zero(relation: Any) -> tuple[str, Any]:
    """The relation as one of `==`, `!=`, `<` and `<=`, and what stands left of it when zero stands right."""
    difference = _exact(relation.lhs) - _exact(relation.rhs)
    return relation.rel_op.replace(">", "<"), -difference if ">" in relation.rel_op else difference


def _proportional(a: Any, b: Any) -> bool:
    (sign, left), (other_sign, right) = _against_zero(a), _against_zero(b)
    if sign != other_sign or not left.free_symbols:
        return bool(a == b)
    factor = sympy.simplify(left / right)
    return bool(factor.is_number and factor.is_finite and (factor.is_positive if "<" in sign else factor.is_nonzero))


def _equal(a: Any, b: Any) -> bool:
    if _is_comparison(a) and _is_comparison(b):
        return _proportional(a, b)
    # Math-Verify is lenient towards its second argument, so both orders must agree.
    return all(verify(x, y, timeout_seconds=None) for x, y in ((a, b), (b, a)))


def _coordinate(name: str) -> Any:
    return sympy.Float(random.Random(name).uniform(2, 9), _DIGITS)


def _value_at(expression: Any, point: str) -> Any:
    """One real number that equal expressions share. None if the expression has no value there."""

    def stand_in(call: Any) -> Any:
        return sum(_coordinate(f"{call.func}{at}") * (x + 1) ** 2 for at, x in enumerate(call.args))

    if expression.has(sympy.Sum, sympy.Product, sympy.Integral, sympy.Limit, sympy.Derivative):
        return None
    expression = expression.replace(lambda part: isinstance(part, AppliedUndef), stand_in)
    value = expression.xreplace({x: _coordinate(point + str(x)) for x in expression.free_symbols}).evalf(_DIGITS)
    real, imaginary = value.as_real_imag()
    mixed = real + _coordinate("imaginary") * imaginary
    return mixed if mixed.is_Number and mixed.is_finite else None


def _sample(parsed: Any) -> list[str]:
    symbols = sorted(map(str, getattr(parsed, "free_symbols", ())))
    if _is_comparison(parsed):
        # Scaling a relation leaves the quotient of its values at two points as it was.
        first, second = (_value_at(_against_zero(parsed)[1], point) for point in "ab")
        if first is not None and second:
            return ["relation", str((first / second).evalf(30))]
    elif isinstance(parsed, sympy.Expr | sympy.MatrixBase):
        exact = _exact(parsed)
        if isinstance(exact, sympy.Rational) and max(abs(exact.p), exact.q).bit_length() < _MOST_BITS:
            return ["rational", hex(exact.p), hex(exact.q)]
        if isinstance(exact, sympy.MatrixBase):
            exact = sum(_coordinate(str(at)) * entry for at, entry in enumerate(exact.flat()))
        if (value := _value_at(exact, "a")) is not None:
            return ["number", str(value.evalf(30))]
    return ["symbolic", " ".join(symbols)]


def _decide(formulas: list[str]) -> object:
    try:
        parsed = [_parse(formula) for formula in formulas]
        return _sample(*parsed) if len(parsed) == 1 else _equal(*parsed)
    except Exception:
        return None


def _replace(module: Any, name: str, replacement: object) -> None:
    getattr(module, name)  # refuse to start, rather than run unguarded, if the name has moved
    setattr(module, name, replacement)


def _limit_work(seconds: float) -> None:
    """End this process after so much CPU time, which a busy machine does not use up, and even as an orphan."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)


def _serve(replies: TextIO) -> None:
    for line in sys.stdin:
        _limit_work(_WORK_SECONDS)
        reply = json.dumps(_decide(json.loads(line)))
        _limit_work(0)
        print(reply, file=replies, flush=True)


def _serve_in_copies(replies: TextIO) -> None:
    """Leave the work to a copy of this process, so that a time-out costs a fork and not all the imports."""
    while child := os.fork():
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != -signal.SIGPROF:
            return
        print("null", file=replies, flush=True)
    _serve(replies)


def main() -> None:
    logging.disable()
    _replace(sympy_parser, "parse_expr", _parse_numbers_only)
    _replace(grader, "sympy_numeric_eq", _exactly_equal)
    _replace(grader, "sympy_compare_symbols", _exactly_equal)  # its own ignores the case of Greek letters
    _replace(grader, "sympy_symbolic_eq", lambda *_: False)  # _exactly_equal has simplified already
    replies, sys.stdout = sys.stdout, sys.stderr
    _decide([r"\frac{x}{2}+\sin(x)^{2}", r"\sqrt{2}"])  # lazy imports must not count against the first real pair
    print("true", file=replies, flush=True)
    (_serve_in_copies if hasattr(os, "fork") else _serve)(replies)


if __name__ == "__main__":
    main()
