"""Intervals and tests that stay honest on thirty problems."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

SIGNIFICANCE = 0.05
_Z = 1.959964
_ONE_SIDED_Z = 1.645
# Two rows that nearly always agree have almost no standard error, and the dearer one would win by a hair.
_NEGLIGIBLE = 0.005


def wilson_interval(right: float, total: float) -> list[float]:
    """The 95% score interval of a share."""
    centre = (right + _Z**2 / 2) / (total + _Z**2)
    spread = _Z * math.sqrt(max(0, right * (total - right)) / total + _Z**2 / 4) / (total + _Z**2)
    return [max(0.0, centre - spread), min(1.0, centre + spread)]


def grouped_interval(right: np.ndarray, weight: np.ndarray, groups: ArrayLike) -> list[float]:
    """Wilson's interval, as if the answers of a group were all right or all wrong together (Kish's effective size).

    How much they really go together cannot be estimated from the few errors that a high precision leaves.
    """
    sizes = np.bincount(np.asarray(groups), weight)
    total = float(sizes.sum() ** 2 / (sizes @ np.maximum(sizes, 1)))
    return wilson_interval(float(np.average(right, weights=weight)) * total, total)


def sign_test(wins: int, losses: int) -> float:
    """The exact two-sided p-value on the problems where two methods disagree (McNemar's test)."""
    tail = sum(math.comb(wins + losses, k) for k in range(min(wins, losses) + 1))
    return min(1.0, 2 * tail / (1 << wins + losses))


def auroc(right: Sequence[float], wrong: Sequence[float]) -> float | None:
    """How often a right trace scores above a wrong one. Ties count half."""
    if not right or not wrong:
        return None
    ranked = sorted(wrong)
    return sum(bisect_left(ranked, score) + bisect_right(ranked, score) for score in right) / (
        2 * len(right) * len(wrong)
    )


def bootstrap_interval(values: np.ndarray, groups: ArrayLike, least: float = 0.0) -> list[float]:
    """The 95% interval of a mean over problems, from resampling their groups, which are numbered from 0.

    Each end is found with one more group that went as far that way as any can. Without it, six problems that were
    all right would give an interval of 100% to 100%.
    """
    chance, sizes = np.random.default_rng(0), np.bincount(np.asarray(groups))
    sizes = np.append(sizes, sizes @ sizes / sizes.sum())

    def end(extreme: float, percent: float) -> float:
        sums = np.append(np.bincount(np.asarray(groups), values), extreme * sizes[-1])
        drawn = (chance.choice(len(sums), len(sums)) for _ in range(2000))
        return float(np.percentile([sums[some].sum() / sizes[some].sum() for some in drawn], percent))

    return [end(least, 2.5), end(1.0, 97.5)]


def standard_errors(differences: np.ndarray) -> np.ndarray:
    """Of the mean of each row."""
    count = differences.shape[-1]
    return np.asarray(differences.std(axis=-1) / math.sqrt(max(1, count - 1)))


def cheapest_within_noise(accuracy: np.ndarray, cost: np.ndarray) -> int:
    """The cheapest row within one standard error, or half a point, of the best. A column is a problem."""
    shortfalls = accuracy[accuracy.mean(axis=1).argmax()] - accuracy
    close = shortfalls.mean(axis=1) <= np.maximum(standard_errors(shortfalls) * (1 - 1e-9), _NEGLIGIBLE)
    return int(np.lexsort((shortfalls.mean(axis=1), np.where(close, cost, np.inf).round(12)))[0])


def least_gains(differences: np.ndarray, groups: ArrayLike) -> np.ndarray:
    """For each row of wins and losses, the one-sided 95% bound below which its true gain is unlikely to lie.

    One more disagreement is counted, or a few problems with none would prove two set-ups equal. Groups widen the
    bound as they do in `grouped_interval`.
    """
    sizes = np.bincount(np.asarray(groups))
    problems = sizes.sum() ** 2 / (sizes @ sizes)
    disagreements = problems * np.abs(differences).mean(axis=-1)
    return np.asarray(differences.mean(axis=-1) - _ONE_SIDED_Z * np.sqrt(disagreements + 1) / problems)
