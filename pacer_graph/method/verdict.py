"""How a sampled question stands. The traces alone decide it, so resumed runs, forks and saved runs all agree."""

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Literal

from pacer_graph.method.recipe import Recipe
from pacer_graph.method.stopping import Standing
from pacer_graph.method.vote import Groups
from pacer_graph.records import Trace

IsProse = Callable[[str], bool]
"""Tells whether an answer is prose."""


def never_prose(answer: str) -> bool:
    return False


def verdict(
    recipe: Recipe, traces: Collection[Trace], groups: Groups, is_prose: IsProse = never_prose
) -> Literal["clear", "contested", "hopeless"]:
    """`traces` are as a `Schedule` left them. If the rule counts ballots, `groups` must cover their answers."""
    stop = recipe.stop
    if not stop.counts_ballots:
        return "contested"
    known = [trace["attempt"] for trace in traces if trace["status"] != "cancelled"]
    cancelled = min(recipe.attempts, stop.whole_rounds(max(known, default=-1) + 1)) - len(known)
    cancelled += sum(
        trace["status"] == "failed" and trace["tokens"] > 0 for trace in traces
    )  # broken off, so unknown too
    ballots = Counter(trace["answer"] for trace in traces if trace["answer"] is not None)
    now = standing(recipe, len(traces), ballots, groups, cancelled, fruitless(traces, groups, is_prose))
    return "clear" if stop.is_clear(now) else "hopeless" if stop.is_hopeless(now) else "contested"


def standing(
    recipe: Recipe,
    ended: int,
    ballots: Mapping[str, int],
    groups: Groups,
    cancelled: int = 0,
    fruitless: int | None = None,
) -> Standing:
    counts: dict[str, int] = {}
    for answer, count in ballots.items():
        counts[groups[answer]] = counts.get(groups[answer], 0) + count
    leader, runner_up = heapq.nlargest(2, [*counts.values(), 0, 0])
    return Standing(recipe.attempts, recipe.warmup, ended, leader, runner_up, cancelled, fruitless)


def fruitless(traces: Collection[Trace], groups: Groups, is_prose: IsProse) -> int | None:
    """How many attempts gave no answer, or prose that no other shares. None if any attempt gave more than that.

    An answer that the user's check rejected is more: the model can answer, and the next try may pass.
    """
    seen: set[str] = set()
    for trace in traces:
        if trace.get("rejected"):
            return None
        if (answer := trace["answer"]) is not None:
            if not is_prose(answer) or groups[answer] in seen:
                return None
            seen.add(groups[answer])
    return sum(trace["status"] in ("finished", "truncated") for trace in traces)
