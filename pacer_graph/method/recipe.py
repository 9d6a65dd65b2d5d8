"""What a run does, worked out once from its settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from pacer_graph.method.auto import WINDOWS, auto_keep_percent, auto_window, median_length
from pacer_graph.method.stopping import OneRound, Race, StopRule, Waves
from pacer_graph.records import LineUp, Trace
from pacer_graph.settings import Settings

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
    prunes: bool
    review_settled: bool
    review_unanimous: bool
    seed: int | None
    sharing: tuple[bool, ...] = (True,)
    """For each voter, whether its attempts may share requests."""

    @classmethod
    def of(cls, settings: Settings, line_up: LineUp | None = None) -> Self:
        """With no `line_up`, there is a lone voter."""
        steps, stop = METHODS[settings.method], _stop_rule(settings, line_up)
        if line_up and not line_up["scored"]:
            steps = steps._replace(scores=False)
        window = None if settings.window == "auto" else settings.window
        keep_percent = None if settings.keep_percent == "auto" else settings.keep_percent
        servers: list[Mapping[str, object]] = (
            [line_up["servers"].get(name, {}) for name in line_up["voters"]] if line_up else [{}]
        )
        return cls(
            steps=steps,
            stop=stop,
            attempts=settings.attempts,
            warmup=(settings.warmup or max(1, settings.attempts // 4)) if steps.scores else 0,
            concurrency=settings.concurrency,
            window=window,
            keep_percent=keep_percent,
            prunes=settings.prune_warmup and not stop.counts_ballots and None not in (window, keep_percent),
            review_settled=settings.review_settled,
            review_unanimous=settings.review_unanimous,
            seed=settings.seed,
            # A budget cancels attempts one by one.
            sharing=tuple(settings.token_budget is None and not server.get("one_choice") for server in servers),
        )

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

    def wants_review(self, candidates: int, *, clear: bool) -> bool:
        return self.steps.reviews and (self.review_unanimous or candidates != 1) and (self.review_settled or not clear)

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
