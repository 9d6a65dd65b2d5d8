"""When to stop sampling: the Beta rule of Adaptive-Consistency (Aggarwal et al. 2023)."""

import math
from collections.abc import Iterable, Iterator

from pacer_graph.method.vote import Same, tally
from pacer_graph.report import TraceSummary

WAVE = 8


def lead_probability(leader: int, runner_up: int) -> float:
    """P(p > 1/2) for p ~ Beta(leader + 1, runner_up + 1), which is a binomial tail."""
    trials = leader + runner_up + 1
    return 1 - sum(math.comb(trials, k) for k in range(runner_up + 1)) / (1 << trials)


def is_settled(traces: Iterable[TraceSummary], same: Same, confidence: float | None) -> bool:
    """Every finished attempt with an answer is one ballot, however unstable."""
    if confidence is None:
        return False
    ballots = sorted(traces, key=lambda trace: trace["attempt"])
    counts = [len(candidate.attempts) for candidate in tally(ballots, same, weighted=False)]
    leader, runner_up, *_ = [*counts, 0, 0]
    return lead_probability(leader, runner_up) >= confidence


def waves(attempts: range, confidence: float | None) -> Iterator[range]:
    """The attempts that run together. The rule is judged between waves, so timing cannot sway it.

    Waves widen as a question stays contested, so that a hard one is not sampled eight at a time.
    """
    start = attempts.start
    while start < attempts.stop:
        width = len(attempts) if confidence is None else WAVE * max(1, start // (3 * WAVE))
        stop = min(start + width, attempts.stop)
        yield range(start, stop)
        start = stop
