"""How right the answers are that a `min_confidence` accepts. With tools, only those that make a call count."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple, Self, TypedDict

import numpy as np

from pacer_graph.apps.evaluation.search import Search, Tried
from pacer_graph.apps.evaluation.statistics import grouped_interval


class Accepted(TypedDict):
    """The answers that have at least some confidence."""

    min_confidence: float
    share: float
    right: float
    interval: list[float]


class ToolAccepted(TypedDict):
    """The accepted answers that call one tool."""

    count: float
    right: float
    interval: list[float]


class Share(TypedDict):
    share: float
    interval: list[float]


class GuardFigures(TypedDict):
    """What the guard does to the drafts that call a tool. A share is None if it would be one of nothing."""

    wrong_stopped: Share | None
    right_stopped: Share | None
    """A call is stopped unless it is approved as it was written."""
    approved_right: Share | None
    edited_right: Share | None
    to_a_person: Share | None
    wrong_with_no_call: Share | None
    """Of all the wrong drafts, those that the guard cannot see."""
    cost: float | None
    """For one step, with the agent's own draft. None without prices."""


class Answers(NamedTuple):
    """Each problem has a weight of 1 in all, which its draws share. So more draws never narrow an interval."""

    confidence: np.ndarray
    right: np.ndarray
    weight: np.ndarray
    conversation: np.ndarray
    tools: Sequence[Sequence[str]]

    @classmethod
    def of(cls, search: Search, answering: np.ndarray, *, under_the_guard: bool) -> Self:
        """`answering` has, for each split and each problem, the number of a set-up."""
        uses = Counter((number, problem) for split in answering.tolist() for problem, number in enumerate(split))
        rows, called, conversations, has_tools = [], [], search.conversations, search.has_tools
        for (number, problem), times in uses.items():
            tried = search.set_ups[number]
            weight = times / len(answering) / len(tried.right[problem])
            for sure, right, tool_set in _answers(tried, problem, under_the_guard=under_the_guard):
                tools = search.problems[problem].tool_sets[tool_set] if has_tools else ()
                # A step with no call neither acts nor pauses, and is often so easy that it would hide wrong calls.
                if tools or not has_tools:
                    rows.append((-1 if sure is None else sure, right, weight, conversations[problem]))
                    called.append(tools)
        confidence, rights, weights, groups = np.array(rows).reshape(-1, 4).T
        return cls(confidence, rights, weights, groups.astype(int), called)

    def accepted(self, least: float, tool: str | None = None) -> np.ndarray:
        """The weights, with 0 for the answers that have less confidence or do not call the tool."""
        calls = True if tool is None else np.array([tool in tools for tools in self.tools], dtype=bool)
        return np.asarray(self.weight * (self.confidence >= least) * calls)


def _answers(tried: Tried, problem: int, *, under_the_guard: bool) -> Iterable[tuple[float | None, float, int]]:
    """For each draw, the confidence, whether it is right, and its tools. A rejected call is no answer."""
    if under_the_guard and tried.guarded:
        steps = (step for step in tried.guarded[problem] if step.outcome != "rejected")
        return [(step.confidence if step.runs else None, step.is_right, step.tool_set) for step in steps]
    tool_sets = tried.tool_set[problem] if tried.tool_set else repeat(0)
    return zip(tried.confidence[problem], tried.right[problem], tool_sets, strict=False)


def guard_figures(search: Search, chosen: int) -> GuardFigures | None:
    by_problem = search.set_ups[chosen].guarded
    steps = [step for draws in by_problem for step in draws]
    voted = np.array([step.outcome is not None for step in steps], dtype=bool)
    if not voted.any():
        return None
    right, runs, runs_right = np.array([(step.draft_is_right, step.runs, step.is_right) for step in steps]).T
    approved, unsure = (np.array([step.outcome == one for step in steps]) for one in ("approved", "unsure"))
    count = len(by_problem[0])

    def share(these: np.ndarray, among: np.ndarray) -> Share | None:
        if not among.any():
            return None
        interval = grouped_interval(these, among / count, np.repeat(search.conversations, count))
        return {"share": float(these[among].mean()), "interval": interval}

    return {
        "wrong_stopped": share(~approved, voted & ~right),
        "right_stopped": share(~approved, voted & right),
        "approved_right": share(right, approved),
        "edited_right": share(runs_right, runs & ~approved),
        "to_a_person": share(unsure, voted),
        "wrong_with_no_call": share(~voted, ~right),
        "cost": float(np.mean([step.cost for step in steps])) or None if search.priced else None,
    }


def views_of(search: Search, chosen: int, unseen: np.ndarray) -> list[Answers]:
    """The choice has seen these problems, a fold's choice may be another set-up, and the guard has its own rule.

    So the worst of these views counts. The first is the choice's own.
    """
    own = np.full((1, unseen.shape[1]), chosen)
    hosts = (False, True) if search.has_tools else (False,)
    return [Answers.of(search, answering, under_the_guard=host) for host in hosts for answering in (own, unseen)]


def by_threshold(views: Sequence[Answers]) -> Iterator[Accepted]:
    own = views[0]
    # Rounded down, or a threshold that is written to a file would refuse the very answers that it was measured on.
    for least in sorted({math.floor(1000 * value) / 1000 for value in own.confidence if value >= 0}):
        weights = [view.accepted(least) for view in views]
        if all(weight.any() for weight in weights):
            right, interval = _worst(views, weights)
            # Every second view is of the folds' choices, which are not what will run.
            shares = (weight.sum() / view.weight.sum() for view, weight in zip(views[::2], weights[::2], strict=True))
            share = min(1.0, *map(float, shares))
            yield {"min_confidence": least, "share": share, "right": right, "interval": interval}


def by_tool(views: Sequence[Answers], least: float) -> dict[str, ToolAccepted]:
    found: dict[str, ToolAccepted] = {}
    for tool in sorted({tool for tools in views[0].tools for tool in tools}):
        weights = [view.accepted(least, tool) for view in views]
        if weights[0].any():
            right, interval = _worst(views, weights)
            found[tool] = {"count": float(weights[0].sum()), "right": right, "interval": interval}
    return found


def _worst(views: Sequence[Answers], weights: Sequence[np.ndarray]) -> tuple[float, list[float]]:
    used = [(view, weight) for view, weight in zip(views, weights, strict=True) if weight.any()]
    lows, highs = zip(*(grouped_interval(view.right, weight, view.conversation) for view, weight in used), strict=True)
    return min(float(np.average(view.right, weights=weight)) for view, weight in used), [min(lows), min(highs)]
