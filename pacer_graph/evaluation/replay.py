"""What a live run would have done with recorded traces, and what it would have cost."""

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from pacer_graph.engine.traces import unstarted
from pacer_graph.method.stability import below
from pacer_graph.method.stopping import is_settled, waves
from pacer_graph.method.threshold import pruning_bar, screening_threshold
from pacer_graph.method.vote import Same
from pacer_graph.method.whole_trace import descent
from pacer_graph.report import Phase
from pacer_graph.settings import Settings, prunes, warmup_size
from pacer_graph.state import Trace


class Scanned(NamedTuple):
    trace: Trace
    """As it was when run to its end."""
    low_tokens: Sequence[int] = ()
    low_means: Sequence[float] = ()
    """Each new low of its window, and the token at which it came."""

    def first_below(self, bar: float | None) -> int | None:
        if bar is None:
            return None
        index = bisect_left(self.low_means, True, key=lambda mean: below(mean, bar))
        return self.low_tokens[index] if index < len(self.low_tokens) else None

    def ended(self, phase: Phase, cancelled_at: int | None = None) -> Trace:
        if cancelled_at is None:
            return {**self.trace, "phase": phase}
        return {
            **self.trace,
            "phase": phase,
            "status": "cancelled",
            "reason": "pruned" if phase == "warmup" else "unstable",
            "tokens": cancelled_at,
            "stability": self.low_means[bisect_left(self.low_tokens, cancelled_at + 1) - 1],
            "answer": None,
        }


def scan_trace(trace: Trace, confidences: Sequence[float], window: int) -> Scanned:
    stability, scored, tokens, means = descent(confidences, window)
    return Scanned({**trace, "stability": stability, "scored": scored}, array("I", tokens), array("d", means))


def replay(pool: Sequence[Scanned], settings: Settings, same: Same) -> tuple[list[Trace], float | None]:
    """The traces and the threshold of a run over the pool's first `settings.attempts`."""
    size = warmup_size(settings)
    traces: list[Trace] = []

    def sample(phase: Phase, attempts: range, threshold: float | None) -> None:
        for wave in waves(attempts, settings.stop_confidence):
            if is_settled(traces, same, settings.stop_confidence):
                traces.extend(unstarted(n, phase, "cancelled", "settled") for n in range(wave.start, attempts.stop))
                return
            traces.extend(pool[n].ended(phase, pool[n].first_below(threshold)) for n in wave)

    if prunes(settings):
        traces += _pruned_in_step(pool[:size], settings.keep_percent)
    else:
        sample("warmup", range(size), None)
    threshold = screening_threshold(traces, settings, same)
    sample("online", range(size, settings.attempts), threshold)
    for trace in traces if settings.method == "majority" else ():
        trace["stability"] = None  # a live one asks for no logprobs
    return traces, threshold


def _pruned_in_step(warmup: Sequence[Scanned], keep_percent: float) -> list[Trace]:
    """As if all streams advanced together, a token at a time."""
    finished: list[Trace] = []
    pruned_at: dict[int, int] = {}
    bar = None
    by_length = sorted(range(len(warmup)), key=lambda n: warmup[n].trace["tokens"])
    for position, attempt in enumerate(by_length):
        if attempt in pruned_at:
            continue
        finished.append(warmup[attempt].trace)
        earlier_bar, bar = bar, pruning_bar(finished, len(warmup), keep_percent)
        for other in by_length[position + 1 :] if bar != earlier_bar else ():
            if (dips_at := warmup[other].first_below(bar)) is not None:
                at = max(dips_at, finished[-1]["tokens"])
                if at < pruned_at.get(other, warmup[other].trace["tokens"]):
                    pruned_at[other] = at
    return [scanned.ended("warmup", pruned_at.get(n)) for n, scanned in enumerate(warmup)]
