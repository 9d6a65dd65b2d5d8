"""What a run does, worked out once from its settings."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from pacer_graph.method.screening import WINDOWS, auto_keep_percent, auto_window, median_length
from pacer_graph.method.stopping import OneRound, Race, StopRule, Waves
from pacer_graph.records import LineUp, Trace
from pacer_graph.settings import Settings, TraceScore

_SEEDS_A_RUN = 8192  # the most attempts, and a review for each


class Steps(NamedTuple):
    """The parts of PACER that one method keeps."""

    scores: bool
    """Whether it asks for logprobs, screens the traces and weighs their votes."""
    reviews: bool
    shows_packet: bool


METHODS = {
    "pacer": Steps(scores=True, reviews=True, shows_packet=True),
    "self_refine": Steps(scores=True, reviews=True, shows_packet=False),
    "deepconf": Steps(scores=True, reviews=False, shows_packet=False),
    "majority": Steps(scores=False, reviews=False, shows_packet=False),
}


class Voter(NamedTuple):
    """What the rules know of a model."""

    name: str = ""
    model: str = ""
    """Its name on its server. Voters that share one are one model, reached in different ways."""
    repeats: bool = False
    """Whether it gives the same reply every time."""
    shares_requests: bool = True
    """Whether several of its attempts may be the choices of one request."""


@dataclass(frozen=True)
class Recipe:
    steps: Steps
    stop: StopRule
    attempts: int
    warmup: int
    concurrency: int
    window: int | None
    keep_percent: float | None
    """These two are None under "auto". `window_after` and `keep_percent_after` then decide."""
    trace_score: TraceScore
    prunes: bool
    review_settled: bool
    review_unanimous: bool
    seed: int | None
    voters: tuple[Voter, ...]
    escalation: Voter | None

    @classmethod
    def of(
        cls,
        settings: Settings,
        line_up: LineUp | None = None,
        repeating: Collection[str] = (),
        escalation: Voter | None = None,
    ) -> Self:
        """With no `line_up`, there is a lone voter. `repeating` names those that give the same reply every time."""
        steps, stop = METHODS[settings.method], _stop_rule(settings, line_up)
        if line_up and not line_up["scored"]:
            steps = steps._replace(scores=False)
        window = None if settings.window == "auto" else settings.window
        keep_percent = None if settings.keep_percent == "auto" else settings.keep_percent
        # Only the lowest window can never recover. Under another score every attempt runs to its end, as in a warm-up.
        cancels = settings.trace_score == "lowest_window"
        warmup = (settings.warmup or max(1, settings.most_attempts // 4)) if cancels else settings.most_attempts
        may_prune = cancels and settings.prune_warmup and not stop.counts_ballots
        may_share = settings.token_budget is None  # a budget cancels attempts one by one
        servers = [(name, line_up["servers"][name]) for name in line_up["voters"]] if line_up else []
        voters = tuple(
            Voter(name, server["model"], name in repeating, may_share and not server.get("one_choice"))
            for name, server in servers
        )
        return cls(
            steps=steps,
            stop=stop,
            attempts=settings.most_attempts,
            warmup=warmup if steps.scores else 0,
            concurrency=settings.concurrency,
            window=window,
            keep_percent=keep_percent,
            trace_score=settings.trace_score,
            prunes=may_prune and None not in (window, keep_percent),
            review_settled=settings.review_settled,
            review_unanimous=settings.review_unanimous,
            seed=settings.seed,
            voters=voters or (Voter(shares_requests=may_share),),
            escalation=escalation,
        )

    def voter_of(self, attempt: int) -> Voter:
        return self.voters[attempt % len(self.voters)]

    def maker_of(self, trace: Trace) -> str:
        return trace.get("model") or self.voter_of(trace["attempt"]).name

    @cached_property
    def shares_requests(self) -> bool:
        return any(voter.shares_requests for voter in self.voters)

    @cached_property
    def is_greedy(self) -> bool:
        """Whether all attempts go to one model that always gives the same reply, so that agreement means nothing."""
        return all(voter.repeats and voter.model == self.voters[0].model for voter in self.voters)

    def without_repeats(self, traces: Sequence[Trace]) -> Sequence[Trace]:
        """A model that gives the same reply every time has one say, however often and in whatever role it is asked."""
        makers = {one.name: one for one in filter(None, [self.escalation, *self.voters])}
        if not any(maker.repeats for maker in makers.values()):
            return traces
        kept: list[Trace] = []
        firsts: dict[tuple[str, str | None], Voter] = {}
        for trace in traces:
            maker = makers.get(name := self.maker_of(trace), Voter(name, name))
            first = firsts.get(ballot := (maker.model, trace["answer"]))
            if not (first and first.repeats and trace["answer"] is not None):
                kept.append(trace)
            firsts.setdefault(ballot, maker)
        return kept

    @property
    def cancels(self) -> bool:
        """Whether a trace can be cancelled for its score."""
        return self.trace_score == "lowest_window"

    @property
    def windows(self) -> tuple[int, ...]:
        """The windows that the run may come to use."""
        return WINDOWS if self.window is None else (self.window,)

    @property
    def samples_at_once(self) -> bool:
        """Whether online attempts stream beside the warm-up's, so that one step has to run them all."""
        return self.stop.overlaps_warmup and self.warmup > 0

    @property
    def needs_logprobs(self) -> bool:
        """A race is worth running without screening, and "auto" does not always screen."""
        return self.steps.scores and self.keep_percent is not None and not self.stop.plain_when_clear

    def window_after(self, warmup: Iterable[Trace]) -> int:
        return self.window or auto_window(median_length(warmup))

    def keep_percent_after(self, warmup: Iterable[Trace]) -> float | None:
        """None if the run is to have no threshold."""
        return self.keep_percent or auto_keep_percent(median_length(warmup))

    def attempt_seed(self, attempt: int) -> int | None:
        """No two requests share a seed, even across runs."""
        return None if self.seed is None else _SEEDS_A_RUN * self.seed + attempt

    @property
    def spare_seed(self) -> int | None:
        """For the few requests that are neither attempts nor reviews."""
        return self.attempt_seed(_SEEDS_A_RUN - 1)

    def review_seed(self, attempt: int) -> int | None:
        return self.attempt_seed(self.attempts + attempt)


def _stop_rule(settings: Settings, line_up: LineUp | None) -> StopRule:
    if line_up and line_up["one_round"]:
        return OneRound(line_up["escalates"])
    if settings.stop_lead is not None:
        return Race(settings.stop_lead, len(line_up["voters"]) if line_up else 1)
    return StopRule() if settings.stop_confidence is None else Waves(settings.stop_confidence)
