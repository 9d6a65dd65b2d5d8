"""The window over a whole recorded trace at once. It adds in the same order as `Window`, so to the same bits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Descent(NamedTuple):
    stability: float | None
    scored: int
    tokens: list[int]
    means: list[float]
    """Each new low, and the token at which it came: enough to replay against any threshold."""


def descent(confidences: ArrayLike, size: int) -> Descent:
    """`confidences` has one for each token, NaN where there was none."""
    given = np.asarray(confidences, dtype=float)
    scored_at = np.flatnonzero(~np.isnan(given))
    steps = given[scored_at]
    steps[size:] -= steps[:-size].copy()
    sums = np.cumsum(steps)
    if len(sums) < size:
        return Descent(float(sums[-1]) / len(sums) if len(sums) else None, len(sums), [], [])
    lowest = np.minimum.accumulate(sums[size - 1 :]) / size
    lows = np.flatnonzero(np.diff(lowest, prepend=np.inf) < 0)
    return Descent(float(lowest[-1]), len(sums), (scored_at[lows + size - 1] + 1).tolist(), lowest[lows].tolist())
