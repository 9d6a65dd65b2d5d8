"""A seed for every request, so that no two of any two runs collide."""

_STRIDE = 8192  # the most attempts, and a review for each


def attempt_seed(seed: int | None, attempt: int) -> int | None:
    return None if seed is None else _STRIDE * seed + attempt


def review_seed(seed: int | None, attempts: int, attempt: int) -> int | None:
    return attempt_seed(seed, attempts + attempt)
