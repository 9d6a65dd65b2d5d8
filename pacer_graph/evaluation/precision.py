"""How right the answers are that a `min_confidence` accepts. With tools, only those that make a call count."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self, TypedDict

import numpy as np

from pacer_graph.evaluation.search import Search
from pacer_graph.evaluation.statistics import grouped_interval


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


class Answers(NamedTuple):
    """Each problem has a weight of 1 in all, which its draws share. So more draws never narrow an interval."""

    confidence: np.ndarray
    right: np.ndarray
    weight: np.ndarray
    conversation: np.ndarray
    tools: Sequence[Sequence[str]]

    @classmethod
    def of(cls, search: Search, answering: np.ndarray, *, as_middleware: bool) -> Self:
        """`answering` has, for each split and each problem, the number of a set-up."""
        uses = Counter((number, problem) for split in answering.tolist() for problem, number in enumerate(split))
        rows, called, conversations, has_tools = [], [], search.conversations, search.has_tools
        for (number, problem), times in uses.items():
            tried = search.set_ups[number]
            weight = times / len(answering) / len(tried.right[problem])
            for draw, (sure, right) in enumerate(zip(tried.confidence[problem], tried.right[problem], strict=True)):
                tools = search.problems[problem].tool_sets[tried.tool_set[problem][draw]] if has_tools else ()
                # A step with no call neither acts nor pauses, and is often so easy that it would hide wrong calls.
                if (tools or not has_tools) and not (as_middleware and tried.lone_draft[problem][draw] is not None):
                    pauses = as_middleware and tried.unchecked and tried.unchecked[problem][draw]
                    rows.append((-1 if sure is None or pauses else sure, right, weight, conversations[problem]))
                    called.append(tools)
        confidence, rights, weights, groups = np.array(rows).reshape(-1, 4).T
        return cls(confidence, rights, weights, groups.astype(int), called)

    def accepted(self, least: float, tool: str | None = None) -> np.ndarray:
        """The weights, with 0 for the answers that have less confidence or do not call the tool."""
        calls = True if tool is None else np.array([tool in tools for tools in self.tools], dtype=bool)
        return np.asarray(self.weight * (self.confidence >= least) * calls)


def views_of(search: Search, chosen: int, unseen: np.ndarray) -> list[Answers]:
    """The choice has seen these problems, a fold's choice may be another set-up, and the middleware skips some votes.

    So the worst of these views counts. The first is the choice's own.
    """
    own = np.full((1, unseen.shape[1]), chosen)
    hosts = (False, True) if search.has_tools else (False,)
    return [Answers.of(search, answering, as_middleware=host) for host in hosts for answering in (own, unseen)]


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
