"""Token confidence, and a trace's stability: its lowest mean confidence over a window."""

import math
from array import array
from collections import deque
from collections.abc import Sequence
from itertools import accumulate, chain, repeat
from operator import sub

TOLERANCE = 1e-9
MINUS_INFINITY = -9999.0  # vLLM's stand-in
_CURVE_POINTS = 48


def below(value: float, bar: float) -> bool:
    """Lower by more than rounding could explain."""
    return value < bar - TOLERANCE


def usable_logprobs(logprobs: Sequence[float | None]) -> list[float]:
    return [value for value in logprobs if value is not None and MINUS_INFINITY < value < math.inf]


def token_confidence(logprobs: Sequence[float | None]) -> float | None:
    """Minus the mean of the usable log-probabilities, if there are two or more."""
    usable = usable_logprobs(logprobs)
    total = sum(usable)
    return -total / len(usable) if len(usable) > 1 and math.isfinite(total) else None


class Window:
    """A sliding mean in O(1) a token. The result does not depend on how the tokens are batched."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.lowest: float | None = None
        """The lowest mean of a full window."""
        self._recent: deque[float] = deque(maxlen=size)
        self._sums = array("d")

    def __len__(self) -> int:
        return len(self._sums)

    def extend(self, confidences: Sequence[float], threshold: float | None = None) -> None:
        """Take in tokens, up to the first one whose window is below `threshold`."""
        leaving = chain(repeat(0.0, self.size - len(self._recent)), self._recent, confidences)
        sums = list(accumulate(map(sub, confidences, leaving), initial=self._sums[-1] if self._sums else 0.0))
        del sums[0]
        first_full = max(0, self.size - 1 - len(self._sums))
        if first_full < len(sums):
            lowest = min(sums[first_full:]) / self.size
            if threshold is not None and below(lowest, threshold):
                last = next(i for i in range(first_full, len(sums)) if below(sums[i] / self.size, threshold))
                del sums[last + 1 :]
                lowest = sums[last] / self.size
            self.lowest = lowest if self.lowest is None else min(lowest, self.lowest)
        self._recent.extend(confidences[: len(sums)])
        self._sums.fromlist(sums)

    def is_below(self, threshold: float | None) -> bool:
        return threshold is not None and self.lowest is not None and below(self.lowest, threshold)

    @property
    def stability(self) -> float | None:
        """A trace shorter than the window scores its mean."""
        if self.lowest is None and self._sums:
            return self._sums[-1] / len(self._sums)
        return self.lowest

    def curve(self) -> list[list[float]]:
        """A few [token, mean] points. Each is the low of its stretch, so no dip is lost."""
        if self.stability is None:
            return []
        if self.lowest is None:
            return [[len(self), round(self.stability, 3)]]
        stride = math.ceil((len(self) - self.size + 1) / _CURVE_POINTS)
        return [
            [min(start + stride, len(self)), round(min(self._sums[start : start + stride]) / self.size, 3)]
            for start in range(self.size - 1, len(self), stride)
        ]
