"""The stopping rules, which say how many attempts to start and when a question needs no more."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from pacer_graph.answers.kind import Groups
from pacer_graph.records import TraceSummary

HOPELESS_AFTER = 8


class Standing(NamedTuple):
    """The counts by which a stopping rule judges a run. A ballot is an attempt that finished with an answer."""

    attempts: int
    warmup: int
    ended: int
    """The attempts that have ended, in any way."""
    leader: int
    runner_up: int
    """The ballots of the two most common answers."""
    cancelled: int = 0
    """Once sampling is over: how many of the attempts that count were cancelled, and so might have said anything."""
    fruitless: int | None = None
    """The attempts that gave no answer, or prose that no other shares. None once any attempt has given more."""


class StopRule:
    """The paper's rule, which is to run every attempt, and the base of the others.

    A rule keeps no state. Live runs and replays ask it again after every ending, through `Schedule`.
    """

    counts_ballots: ClassVar[bool] = False
    """Whether the rule reads `leader` and `runner_up`. If so, no warm-up trace is pruned, since each is a ballot."""
    overlaps_warmup: ClassVar[bool] = False
    """Whether `horizon` lets online attempts start before the warm-up has ended."""
    plain_when_clear: ClassVar[bool] = False
    """Whether a clear question pools all its ballots, with one vote each."""
    cuts_reviews: ClassVar[bool] = False
    """Whether a contested question's reviews are cancelled once they cannot change the winner."""

    def horizon(self, now: Standing) -> int:
        """How many attempts may have been started by now."""
        return now.warmup if now.ended < now.warmup else now.attempts

    def horizon_of_step(self, now: Standing) -> int:
        """The same, where attempts start in steps because a request costs much more than a reply."""
        return self.horizon(now)

    def is_over(self, now: Standing) -> bool:
        """Whether to stop sampling, and cancel what still runs."""
        return False

    def decided_by(self, now: Standing, ended: Mapping[int, TraceSummary], groups: Groups) -> int | None:
        """The n for which the first n attempts decide the question, if there is one. Later ones then do not count."""
        return None

    def is_clear(self, now: Standing) -> bool:
        """Whether the leader is so far ahead that screening could only do harm."""
        return False

    def is_hopeless(self, now: Standing) -> bool:
        """Whether neither more attempts nor reviews are likely to bring agreement."""
        return False

    def whole_rounds(self, attempts: int) -> int:
        """A number of attempts, rounded up to one that the rule can count."""
        return attempts


@dataclass(frozen=True)
class Race(StopRule):
    """`stop_lead`: ask for a lead, and for less of it as the attempts run out.

    Attempts count in the order of starting, and one that still runs counts against the leader. Counting them as they
    end would let quick wrong replies win.
    """

    lead: int
    round_size: int = 1
    """Attempts count in whole rounds of this many, so that a fast voter has no more say than a slow one."""
    counts_ballots = overlaps_warmup = plain_when_clear = cuts_reviews = True

    def horizon(self, now: Standing) -> int:
        missing = self._needed(now.ended, now.attempts) - (now.leader - now.runner_up)
        # Two spares hide the slowest streams. The last term widens a split race, so that it does not also take long.
        running = missing + 2 + now.ended - now.leader if missing > 0 else 1
        horizon = self.whole_rounds(now.ended + running)
        if now.fruitless is None:
            return horizon
        return min(horizon, now.ended + HOPELESS_AFTER - now.fruitless)

    def horizon_of_step(self, now: Standing) -> int:
        horizon = self.horizon(now)
        return max(horizon, self.whole_rounds(2 * now.ended)) if now.fruitless is None else horizon

    def is_over(self, now: Standing) -> bool:
        return self.is_hopeless(now)

    def decided_by(self, now: Standing, ended: Mapping[int, TraceSummary], groups: Groups) -> int | None:
        last = min(now.attempts, self.whole_rounds(max(ended, default=-1) + 1))
        # No lead is asked for at the last attempt, but a tie must not stop streams that could break it.
        least = max(1, self._needed(last, now.attempts))
        # Counted afresh each time, because a new answer can regroup the earlier ones.
        counts: dict[str, int] = {}
        first, leader, runner_up, running, most = None, 0, 0, 0, now.leader
        for n in range(1, last + 1):
            if (trace := ended.get(n - 1)) is None:
                running += 1
            elif (answer := trace["answer"]) is not None:
                name = groups[answer]
                count = counts[name] = counts.get(name, 0) + 1
                if name == first:
                    leader = count
                elif count > leader:
                    first, leader, runner_up = name, count, leader
                elif count > runner_up:
                    runner_up = count
            if most - runner_up - running < least:
                break  # no later n can have the lead either
            safe_lead = leader - runner_up - running
            if safe_lead >= least and safe_lead >= self._needed(n, now.attempts) and n in (last, self.whole_rounds(n)):
                return n
        return None

    def is_clear(self, now: Standing) -> bool:
        return now.leader - now.runner_up - now.cancelled >= self.lead

    def is_hopeless(self, now: Standing) -> bool:
        return now.fruitless is not None and now.fruitless >= HOPELESS_AFTER

    def whole_rounds(self, attempts: int) -> int:
        return attempts + -attempts % self.round_size

    def _needed(self, counted: int, attempts: int) -> int:
        """The lead to ask for after so many attempts, rounded up."""
        return self.lead - self.lead * counted // attempts


@dataclass(frozen=True)
class OneRound(StopRule):
    """Every attempt starts at once, and the question is clear only if they all agree."""

    escalates: bool
    """If so, the first disagreement or missing answer ends the round, once there is a ballot to fall back on."""
    counts_ballots = overlaps_warmup = plain_when_clear = cuts_reviews = True

    def horizon(self, now: Standing) -> int:
        return now.attempts

    def is_over(self, now: Standing) -> bool:
        return self.escalates and 0 < now.leader < now.ended

    def is_clear(self, now: Standing) -> bool:
        return now.leader == now.attempts


@dataclass(frozen=True)
class Waves(StopRule):
    """`stop_confidence`: the Beta rule of Adaptive-Consistency (Aggarwal et al. 2023).

    Attempts run in waves, and the rule is judged between them, so that timing cannot sway it.
    """

    confidence: float
    counts_ballots = True

    def horizon(self, now: Standing) -> int:
        return _wave(now).stop

    def is_over(self, now: Standing) -> bool:
        return now.ended == _wave(now).start and self.is_clear(now)

    def is_clear(self, now: Standing) -> bool:
        return lead_probability(now.leader, now.runner_up) >= self.confidence


_NARROWEST_WAVE = 8


def _wave(now: Standing) -> range:
    """The wave that is under way. Waves widen, so that a hard question is not sampled eight at a time."""
    start, last = (0, now.warmup) if now.ended < now.warmup else (now.warmup, now.attempts)
    while True:
        stop = min(start + _NARROWEST_WAVE * max(1, start // (3 * _NARROWEST_WAVE)), last)
        if now.ended < stop or stop == last:
            return range(start, stop)
        start = stop


def lead_probability(leader: int, runner_up: int) -> float:
    """P(p > 1/2) for p ~ Beta(leader + 1, runner_up + 1), which is a binomial tail."""
    trials = leader + runner_up + 1
    return 1 - sum(math.comb(trials, k) for k in range(runner_up + 1)) / (1 << trials)
