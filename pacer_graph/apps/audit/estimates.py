"""Which calls to label, and what the labels say about all calls.

An id is a hash, so the first calls of any stratum in the order of their ids are a random sample of it. Labels
beyond that sample are not used, because we cannot know why those calls were picked. A blank inside it may be a hard
case, so an interval counts it as right at one end and as wrong at the other.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple, TypedDict

import numpy as np

from pacer_graph.apps.evaluation.precision import Share

_DRAWS = 4000
_LEAST_LABELLED = 1 / 3


class Judged(NamedTuple):
    """A call as one set-up treated it."""

    id: str
    conversation: str
    is_disputed: bool
    """Whether any model of any set-up differed."""
    is_approved: bool


class Figures(TypedDict):
    """Each is None if the labels cannot tell. A call is stopped unless it is approved as it was written."""

    wrong_stopped: Share | None
    right_stopped: Share | None
    approved_right: Share | None


def to_label(is_disputed: Mapping[str, bool], sample: int | None) -> list[str]:
    """The ids of the disputed calls and of a sample of the others, in turns, so that a user may stop anywhere."""
    disputed = sorted(id_ for id_ in is_disputed if is_disputed[id_])
    others = sorted(id_ for id_ in is_disputed if not is_disputed[id_])
    others = others[: sample or min(max(len(others) // 4, 10), 50)]
    return [id_ for pair in zip_longest(disputed, others) for id_ in pair if id_]


class _Mass(NamedTuple):
    """How many calls are wrong, right, or may be either: as an estimate, and in many draws."""

    estimate: np.ndarray
    draws: np.ndarray


def figures_of(calls: Sequence[Judged], labels: Mapping[str, bool]) -> Figures:
    """Each end of an interval has one more call in each stratum that goes its way, as Clopper and Pearson's has."""
    chance, home = np.random.default_rng(0), {call.id: call.conversation for call in calls}
    strata: defaultdict[tuple[bool, bool], list[str]] = defaultdict(list)
    for call in calls:
        strata[call.is_approved, call.is_disputed].append(call.id)

    def side(*, is_approved: bool) -> _Mass:
        own = [ids for key, ids in sorted(strata.items()) if key[0] == is_approved] or [[]]
        masses = [_mass_of(Counter(ids), home, labels, chance) for ids in own]
        return _Mass(*(np.sum(parts, axis=0) for parts in zip(*masses, strict=True)))

    stopped, approved = side(is_approved=False), side(is_approved=True)
    wrong, right, either = range(3)

    def share(these: _Mass, kind: int, rest: _Mass, rest_kind: int) -> Share | None:
        if not (total := these.estimate[kind] + rest.estimate[rest_kind]) > 0:  # NaN too
            return None
        part, other, value = these.draws[kind], rest.draws[rest_kind], float(these.estimate[kind] / total)
        low = np.percentile(part / (part + other + rest.draws[either]), 2.5)
        high = np.percentile(1 - other / (part + other + these.draws[either]), 97.5)
        return {"share": value, "interval": [min(value, float(low)), max(value, float(high))]}

    return {
        "wrong_stopped": share(stopped, wrong, approved, wrong),
        "right_stopped": share(stopped, right, approved, right),
        "approved_right": share(approved, right, approved, wrong),
    }


def _mass_of(
    counts: Counter[str], home: Mapping[str, str], labels: Mapping[str, bool], chance: np.random.Generator
) -> _Mass:
    """`counts` says how often each call of one stratum was logged."""
    sample, size = _sample_of(sorted(counts), labels), counts.total()
    found = np.array([sum(counts[id_] for id_ in sample if labels.get(id_) is one) for one in (False, True, None)])
    shares, labelled = found / max(1, found.sum()), found[:2].sum()
    independent = _effective_size((home[id_], counts[id_]) for id_ in sample)
    parts = chance.gamma(shares * independent + (0, 0, 1), size=(_DRAWS, 3)).T
    # The stratum's own size would differ in the next log.
    whole = _effective_size((home[id_], count) for id_, count in counts.items())
    sizes = chance.gamma(whole + 1, size / whole if size else 1, _DRAWS)
    is_known = labelled >= _LEAST_LABELLED * found.sum()
    return _Mass(size * found[:2] / max(1, labelled) if is_known else np.full(2, np.nan), sizes * parts / parts.sum(0))


def _sample_of(ids: Sequence[str], labels: Mapping[str, bool]) -> Sequence[str]:
    """So many of the first ids as promise the narrowest interval. What the labels say plays no part."""
    taken = np.arange(1, len(ids) + 1)
    widths = np.cumsum([id_ not in labels for id_ in ids]) / taken + 1 / np.sqrt(taken)
    return ids[: int(widths.argmin()) + 1] if ids else ids


def _effective_size(counts: Iterable[tuple[str, int]]) -> float:
    """Kish's, as if the calls of a conversation were all right or all wrong together."""
    sizes = Counter[str]()
    for conversation, count in counts:
        sizes[conversation] += count
    return sizes.total() ** 2 / max(1, sum(size**2 for size in sizes.values()))
