"""The helper process: reads one or two formulas a line as JSON, and prints true or false.

For one formula: can it be parsed and evaluated? For two: are they equal?
"""

import json
import logging
import re
import signal
import sys
from functools import lru_cache
from typing import Any

import sympy
from latex2sympy2_extended import NormalizationConfig, latex2sympy
from latex2sympy2_extended.latex2sympy2 import ConversionConfig
from math_verify import grader, verify
from sympy.parsing import sympy_parser

_WORK_SECONDS = 1.0
_parse_python = sympy_parser.parse_expr
_KEEP_UNITS = NormalizationConfig(units=False, malformed_operators=True, nits=False, boxed="none")
_KEEP_CASE = ConversionConfig(lowercase_symbols=False)


def _parse_numbers_only(text: str, *args: Any, **kwargs: Any) -> Any:
    """SymPy turns a stray string into an expression with eval. Let only numbers get there."""
    if not re.fullmatch(r"[-+\d.eE/ ]+", text):
        raise ValueError("not a number")
    return _parse_python(text, *args, **kwargs)


def _exact(expression: Any) -> Any:
    decimals = {number: sympy.Rational(str(number)) for number in expression.atoms(sympy.Float)}
    return expression.xreplace(decimals).doit()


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


@lru_cache(maxsize=1024)
def _parse(latex: str) -> Any:
    return latex2sympy(latex, normalization_config=_KEEP_UNITS, conversion_config=_KEEP_CASE)


def _decide(formulas: list[str]) -> bool:
    try:
        parsed = [_parse(formula) for formula in formulas]
        if len(parsed) == 1:
            if isinstance(parsed[0], sympy.Expr):
                _exact(parsed[0]).evalf()
            return True
        # Math-Verify is lenient towards its second argument, so both orders must agree.
        return all(verify(x, y, timeout_seconds=None, allow_set_relation_comp=True) for x, y in (parsed, parsed[::-1]))
    except Exception:
        return False


def _replace(module: Any, name: str, replacement: object) -> None:
    getattr(module, name)  # refuse to start, rather than run unguarded, if the name has moved
    setattr(module, name, replacement)


def _limit_work(seconds: float) -> None:
    """End this process after so much CPU time, which a busy machine does not use up, and even as an orphan."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)


def main() -> None:
    logging.disable()
    _replace(sympy_parser, "parse_expr", _parse_numbers_only)
    _replace(grader, "sympy_numeric_eq", _exactly_equal)
    _replace(grader, "sympy_compare_symbols", _exactly_equal)  # its own ignores the case of Greek letters
    _replace(grader, "sympy_symbolic_eq", lambda *_: False)  # _exactly_equal has simplified already
    replies, sys.stdout = sys.stdout, sys.stderr
    _decide([r"\frac{x}{2}", r"\sqrt{2}"])  # lazy imports must not count against the first real pair
    print("true", file=replies, flush=True)
    for line in sys.stdin:
        _limit_work(_WORK_SECONDS)
        print(json.dumps(_decide(json.loads(line))), file=replies, flush=True)
        _limit_work(0)


if __name__ == "__main__":
    main()
