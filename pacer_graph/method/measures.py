"""How sure the model was of one token, judged from the log-probabilities that the server lists for it."""

import math
from collections.abc import Sequence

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
