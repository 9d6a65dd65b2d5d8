"""Where the marks and labels of an evaluation's charts lie. `templates/charts.html` draws them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

from pacer_graph.apps.evaluation.search import Search
from pacer_graph.apps.evaluation.summary import Summary
from pacer_graph.apps.reports.evaluation_text import row_name, series_name
from pacer_graph.apps.reports.pages import Axis, padded
from pacer_graph.apps.reports.terminal import one_line
from pacer_graph.apps.reports.tuning_text import described

_COLOURS = 8
_WIDTHS = (960, 380)
_LETTER_WIDTH, _LINE_HEIGHT, _MARK, _GAP = 6.1, 14, 7, 16


class Point(NamedTuple):
    name: str
    cost: float
    percent: float


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def overlaps(self, other: "Box") -> bool:
        return (
            self.left < other.right and other.left < self.right and self.top < other.bottom and other.top < self.bottom
        )


class Label(NamedTuple):
    text: str
    box: Box
    mark: tuple[float, float]


def cost_chart(summary: Summary, search: Search | None = None, peers: Sequence[Summary] = ()) -> dict[str, Any]:
    """Accuracy against tokens, or against money if `search` has prices. Charts with the same `peers` share colours."""
    results, total, is_priced = summary["results"], len(summary["problems"]), bool(search and search.priced)
    peers = peers or results
    scale, least = (1000, 1e-6) if is_priced else (1, 1)

    def point(name: str, cost: float, accuracy: float) -> Point:
        return Point(name, max(least, scale * cost), 100 * accuracy)

    series: dict[str, list[tuple[Point, list[float]]]] = {}
    named: dict[str, Point] = {}
    tried = []
    for one in search.set_ups if search else ():
        cost, accuracy = fmean(one.cost if is_priced else one.tokens), fmean(map(fmean, one.right))
        tried.append(point(described(one.settings), cost, accuracy))
        if summary["choice"] and one.settings == summary["choice"]["settings"]:
            named["the choice"] = tried[-1]
    chosen, legend = named.get("the choice"), _legend(peers)
    for row in results:
        own = point(row_name(peers, row), row["cost" if is_priced else "tokens"] / total, row["accuracy"])
        series.setdefault(name := series_name(peers, row), []).append((own, row["interval"]))
        if row["method"] == "single" and name != "single":
            named[name] = own
    is_one_model = len({str(row["voters"]) for row in results}) == 1
    majorities = summary["majority_curve"] if is_one_model and not is_priced else []
    curve = [point("", row["tokens"] / total, row["correct"] / total) for row in majorities]
    marks = [own for rows in series.values() for own, _ in rows]
    points = [*marks, *tried, *curve]
    low, high = padded(one.percent + room for one in points for room in (-2, 2))
    cheapest, dearest = min(one.cost for one in points) / 1.3, max(one.cost for one in points) * 1.3
    y, colours = Axis(max(0, low), min(100, high), 300, 22), list(dict.fromkeys(legend.values()))
    x_axes = {width: Axis(cheapest, dearest, 56, width - 20, logarithmic=True) for width in _WIDTHS}
    return {
        "series": [(colours.index(legend[name]), rows) for name, rows in series.items()],
        "legend": {legend[name]: colours.index(legend[name]) for name in series},
        "tried": tried,
        "chosen": chosen,
        "curve": curve,
        "label": "price of 1,000 questions" if is_priced else "generated tokens a problem",
        "x_axes": x_axes,
        "y": y,
        "labels": {width: list(_labels(named, marks, x, y)) for width, x in x_axes.items()},
    }


def _legend(rows: Sequence[Summary]) -> dict[str, str]:
    """What the colour of each series stands for. With more series than colours, that is its method."""
    methods = {series_name(rows, row): row["method"] for row in rows}
    alone = {name: "one attempt" for name, method in methods.items() if method == "single"}
    legend = {name: name for name in methods} | alone
    return legend if len(set(legend.values())) <= _COLOURS else methods | alone


def _labels(named: Mapping[str, Point], marks: Sequence[Point], x: Axis, y: Axis) -> Iterator[Label]:
    """Each takes the nearest place beside its mark that covers no mark and no earlier label."""
    centres = [(x(one.cost), y(one.percent)) for one in (*marks, *named.values())]
    taken = [Box(at - _MARK, level - _MARK, at + _MARK, level + _MARK) for at, level in centres]
    for name, one in named.items():
        at, level, width = x(one.cost), y(one.percent), _LETTER_WIDTH * len(text := one_line(name, 28))
        places = []
        for line, left in product(sorted(range(-12, 13), key=abs), (at + 10, at - 10 - width, at - width / 2)):
            start, top = min(max(left, x.start + 2), x.end + 14 - width), level + (line - 0.5) * _LINE_HEIGHT
            if 0 <= top <= y.start - _LINE_HEIGHT:
                places.append(Box(round(start), round(top), round(start + width), round(top) + _LINE_HEIGHT))
        place = min(places, key=lambda box: sum(map(box.overlaps, taken)))
        taken.append(place._replace(left=place.left - _GAP, right=place.right + _GAP))
        yield Label(text, place, (at, level))


def share_chart(choice: Summary) -> dict[str, Any]:
    """Accuracy against the share of the answers that a threshold accepts."""
    accepted, labelled = choice["accepted"], list[Summary]()
    low, _ = padded(100 * value for one in accepted for value in (one["right"] - 0.05, 1))
    fewest = max(0, accepted[-1]["share"] - 0.1)
    for one in accepted:
        # A label is about a fifth of the narrow chart wide, and a tenth of it high.
        if all(
            other["share"] - one["share"] > (1 - fewest) / 5
            or 100 * abs(other["right"] - one["right"]) > (100 - low) / 10
            for other in labelled
        ):
            labelled.append(one)
    return {
        "x_axes": {width: Axis(100 * fewest, 100, 56, width - 20) for width in _WIDTHS},
        "y": Axis(max(0, low), 100, 220, 22),
        "labelled": labelled,
    }
