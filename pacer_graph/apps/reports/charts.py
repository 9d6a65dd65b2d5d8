"""Axes for the pages' SVG charts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float
    end: float
    """The pixels at which `low` and `high` are drawn."""
    logarithmic: bool = False

    def __call__(self, value: float) -> float:
        scale = math.log if self.logarithmic else float
        share = (scale(max(value, self.low)) - scale(self.low)) / (scale(self.high) - scale(self.low))
        return round(self.start + share * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[float]:
        if self.logarithmic:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)))
            steps = (1, 2, 5) if len(powers) < 5 else (1,)
            return [tick for power in powers for step in steps if self.low <= (tick := step * 10.0**power) <= self.high]
        rough = (self.high - self.low) / 7
        size = next(size for step in (1, 2, 5, 10) if (size := step * 10.0 ** math.floor(math.log10(rough))) >= rough)
        return [n * size for n in range(math.ceil(self.low / size), math.floor(self.high / size + 1e-9) + 1)]


def padded(values: Iterable[float]) -> tuple[float, float]:
    ordered = sorted(values) or [0.0]
    room = max(0.05 * (ordered[-1] - ordered[0]), 0.05)
    return ordered[0] - room, ordered[-1] + room


def short_number(value: float) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.4g}"
