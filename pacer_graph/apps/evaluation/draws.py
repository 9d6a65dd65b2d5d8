"""The orders in which a problem's traces are replayed."""

import random
from collections.abc import Mapping

Draw = dict[str, list[int]]
"""For each model, the numbers of its stored attempts, in the order in which a replay gets them."""


def draws(key: str, sizes: Mapping[str, int], attempts: Mapping[str, int], resamples: int | None) -> list[Draw]:
    """Without `resamples`, the order of sampling. Else shuffles, or draws with replacement if a pool is small."""
    if resamples is None:
        return [{model: list(range(count)) for model, count in attempts.items()}]
    chance = random.Random(key)

    def order(model: str) -> list[int]:
        draw = chance.sample if attempts[model] <= sizes[model] else chance.choices
        return draw(range(sizes[model]), k=attempts[model])

    return [{model: order(model) for model in attempts} for _ in range(resamples)]
