"""Steps 1 to 5 of the method: how confident a token is, how stable a trace is, and which traces are stable enough.

A stability is the lowest mean confidence over a window of tokens. `Window` follows a live stream, only to tell when to
cancel it, and `profile` scores a whole trace at once. They add in the same order, so they agree to the last bit.
"""

import math
import statistics
from array import array
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import accumulate, chain, repeat
from operator import sub
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pacer_graph.records import Trace, TraceSummary, WindowScore
from pacer_graph.settings import TraceScore

MINUS_INFINITY = -9999.0  # vLLM's stand-in
ROUNDED_ZERO = 0.01


def usable_logprobs(logprobs: Sequence[float | None]) -> list[float]:
    """None is usable if one is above zero, because they are then logits."""
    finite = [value for value in logprobs if value is not None and MINUS_INFINITY < value < math.inf]
    return finite if max(finite, default=0) <= ROUNDED_ZERO else []


def top_k_confidence(logprobs: Sequence[float | None]) -> float | None:
    """Minus the mean of the usable log-probabilities, if there are two or more."""
    usable = usable_logprobs(logprobs)
    total = sum(usable)
    return -total / len(usable) if len(usable) > 1 and math.isfinite(total) else None


def top_token_confidence(logprobs: Sequence[float | None]) -> float | None:
    """The probability of the best listed token."""
    usable = usable_logprobs(logprobs)
    return math.exp(min(0.0, max(usable))) if usable else None


TOLERANCE = 1e-9
_CURVE_POINTS = 48


def below(value: float, bar: float) -> bool:
    """Lower by more than rounding could explain."""
    return value < bar - TOLERANCE


class Window:
    """A sliding mean in O(1) a token. The result does not depend on how the tokens are batched."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = 0
        """The tokens taken in so far."""
        self.lowest: float | None = None
        """The lowest mean of a full window."""
        self._recent: deque[float] = deque(maxlen=size)
        self._sum = 0.0

    def extend(self, confidences: Sequence[float], threshold: float | None = None) -> None:
        """Take in tokens, up to the first one whose window is below `threshold`."""
        leaving = chain(repeat(0.0, self.size - len(self._recent)), self._recent, confidences)
        sums = list(accumulate(map(sub, confidences, leaving), initial=self._sum))
        first_full = max(1, self.size - self.count)
        if first_full < len(sums):
            lowest = min(sums[first_full:]) / self.size
            if threshold is not None and below(lowest, threshold):
                last = next(i for i in range(first_full, len(sums)) if below(sums[i] / self.size, threshold))
                del sums[last + 1 :]
                lowest = sums[last] / self.size
            self.lowest = lowest if self.lowest is None else min(lowest, self.lowest)
        self._recent.extend(confidences[: len(sums) - 1])
        self.count += len(sums) - 1
        self._sum = sums[-1]

    def is_below(self, threshold: float | None) -> bool:
        return threshold is not None and self.lowest is not None and below(self.lowest, threshold)


class Profile(NamedTuple):
    """A whole trace under one window."""

    stability: float | None = None
    """A trace shorter than the window scores its mean."""
    curve: Sequence[list[float]] = ()
    """A few [token, mean] points. Each is the low of its stretch, so no dip is lost."""
    low_tokens: Sequence[int] = ()
    low_means: Sequence[float] = ()
    """Each new low, and the token at which it came, which is enough to replay the trace against any threshold."""
    other_scores: Mapping[TraceScore, float] = {}

    def under(self, score: TraceScore) -> "Profile":
        """With that score as its stability."""
        return self._replace(stability=self.other_scores[score]) if score in self.other_scores else self

    def first_below(self, bar: float | None) -> int | None:
        """The token at which a live run would cancel the trace."""
        if bar is None:
            return None
        index = bisect_left(self.low_means, True, key=lambda mean: below(mean, bar))
        return self.low_tokens[index] if index < len(self.low_tokens) else None

    def lowest_after(self, tokens: int) -> float | None:
        index = bisect_right(self.low_tokens, tokens)
        return self.low_means[index - 1] if index else None


def scored_count(confidences: ArrayLike) -> int:
    return int(np.count_nonzero(~np.isnan(np.asarray(confidences, dtype=float))))


def profile(confidences: ArrayLike, size: int, upto: int | None = None) -> Profile:
    """Score a trace, or its first `upto` scored tokens. `confidences` has NaN for a token that had none."""
    given = np.asarray(confidences, dtype=float)
    scored_at = np.flatnonzero(~np.isnan(given))[:upto]
    count = len(scored_at)
    if not count:
        return Profile()
    steps = given[scored_at]
    mean = float(steps.mean())
    steps[size:] -= steps[:-size].copy()
    sums = np.cumsum(steps)
    if count < size:
        mean = float(sums[-1]) / count
        return Profile(mean, [[count, round(mean, 3)]])
    means = sums[size - 1 :] / size
    stride = math.ceil(len(means) / _CURVE_POINTS)
    starts = range(0, len(means), stride)
    dips = np.minimum.reduceat(means, starts).tolist()
    curve = [[min(size - 1 + start + stride, count), round(dip, 3)] for start, dip in zip(starts, dips, strict=True)]
    lowest = np.minimum.accumulate(means)
    lows = np.flatnonzero(np.diff(lowest, prepend=np.inf) < 0)
    low_tokens = array("I", (scored_at[lows + size - 1] + 1).tolist())
    tenth = max(1, len(means) // 10)
    others: dict[TraceScore, float] = {
        "tail": float(means[-1]),
        "lowest_tenth": float(np.partition(means, tenth - 1)[:tenth].mean()),
        "mean": mean,
    }
    return Profile(float(lowest[-1]), curve, low_tokens, array("d", lowest[lows].tolist()), others)


WINDOWS = (32, 128, 512, 2048)
_LONG_TRACE = 2048


def median_length(traces: Iterable[Trace]) -> float:
    """Of the warm-up's finished traces, or 0 if there are none."""
    lengths = [trace["length"] for trace in traces if trace["phase"] == "warmup" and trace["status"] == "finished"]
    return statistics.median(lengths or [0])


def auto_window(length: float) -> int:
    return max((window for window in WINDOWS if 4 * window <= length), default=WINDOWS[0])


def auto_keep_percent(length: float) -> float | None:
    """None means no threshold: on the real models that were tried, screening short traces lost to a plain majority."""
    return 50.0 if length >= _LONG_TRACE else None


def with_scores(trace: Trace, profiles: Mapping[int, Profile]) -> Trace:
    """Give a trace its stability and curve. With several windows, it carries them all until `under_window`."""
    scores: dict[str, WindowScore] = {
        str(window): {"stability": profile.stability, "curve": list(profile.curve)}
        for window, profile in profiles.items()
    }
    undecided: Trace = {**trace, "stability": None, "curve": [], "by_window": scores}
    return under_window(undecided, *profiles) if len(profiles) == 1 else undecided


def under_window(trace: Trace, window: int) -> Trace:
    if "by_window" not in trace:
        return trace
    decided = trace.copy()
    score = decided.pop("by_window")[str(window)]
    return {**decided, "stability": score["stability"], "curve": score["curve"]}


T = TypeVar("T", bound=TraceSummary)


def _rank(warmup: int, keep_percent: float) -> Fraction:
    # Through str, so that 10.1 is the decimal that was typed.
    return (1 - Fraction(str(keep_percent)) / 100) * (warmup - 1)


def _scores(traces: Iterable[TraceSummary]) -> list[float]:
    return sorted(t["stability"] for t in traces if t["answer"] is not None and t["stability"] is not None)


def deciding_count(warmup: int, keep_percent: float) -> int:
    """How many of the best warm-up scores the threshold depends on."""
    return warmup - math.floor(_rank(warmup, keep_percent))


def find_threshold(traces: Iterable[TraceSummary], warmup: int, keep_percent: float) -> float | None:
    """The percentile of `warmup` attempts. Those with no answer or no score rank lowest."""
    scores = _scores(traces)
    if not scores:
        return None
    rank = _rank(warmup, keep_percent) - (warmup - len(scores))
    if rank < 0:
        return scores[0]
    low, high = scores[math.floor(rank)], scores[math.ceil(rank)]
    return low + (high - low) * float(rank % 1)


def pruning_bar(ended: Iterable[TraceSummary], warmup: int, keep_percent: float) -> float | None:
    """A score that the threshold can no longer fall under, once enough traces have an answer."""
    scores, needed = _scores(ended), deciding_count(warmup, keep_percent)
    return scores[-needed] if len(scores) >= needed else None


def passes(trace: TraceSummary, threshold: float | None) -> bool:
    if trace["answer"] is None:
        return False
    return threshold is None or (trace["stability"] is not None and not below(trace["stability"], threshold))


def select_pool(traces: Sequence[T], threshold: float | None) -> list[T]:
    """The pool, from the most stable trace to the least."""
    pool = (trace for trace in traces if passes(trace, threshold))
    return sorted(pool, key=lambda trace: (-(trace["stability"] or 0.0), trace["attempt"]))
