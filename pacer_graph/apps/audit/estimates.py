"""Which calls to label, and what the labels say about all calls.

Every label counts as itself. An id is a hash, so the first calls of any stratum in the order of their ids are a
random sample of it, and only that sample stands for the calls with no label. A blank inside it may be a hard case, so
an interval counts it as right at one end and as wrong at the other.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple, TypedDict

import numpy as np

from pacer_graph.apps.evaluation.precision import Share

_DRAWS = 4000
_LEAST_LABELLED = 2 / 3
"""With more blanks than this allows, the user has picked the calls, and they are no random sample."""
_LEAST_SAMPLE = 5


class Judged(NamedTuple):
    """A call as one set-up treated it."""

    id: str
    conversation: str
    is_disputed: bool
    """Whether any model of any set-up differed."""
    is_approved: bool
    is_unsure: bool = False
    """Whether it goes to a person, or went to one. People's answers label only such calls."""


class Figures(TypedDict):
    """Each is None if the labels cannot tell. A call is stopped unless it is approved as it was written."""

    wrong_stopped: Share | None
    right_stopped: Share | None
    approved_right: Share | None


def to_label(is_disputed: Mapping[str, bool], unsure: Container[str], sample: int | None) -> list[str]:
    """The ids of the disputed calls and of a sample of the others. Strata take turns, so a user may stop early."""
    disputed = sorted(id_ for id_ in is_disputed if is_disputed[id_])
    paused, decided = [id_ for id_ in disputed if id_ in unsure], [id_ for id_ in disputed if id_ not in unsure]
    others = sorted(id_ for id_ in is_disputed if not is_disputed[id_])
    others = others[: sample or min(max(len(others) // 4, 10), 50)]
    return [id_ for turn in zip_longest(paused, decided, others) for id_ in turn if id_]


class Evidence(TypedDict):
    """These count calls that were logged alike only once."""

    labelled: int
    unlabelled: int
    extrapolated_from: int
    """Of the labelled calls, the random sample that stands for the unlabelled."""


class _Stratum(NamedTuple):
    is_approved: bool
    counts: Counter[str]
    """How often each call was logged."""
    sample: Sequence[str]


def evidence_of(calls: Sequence[Judged], labels: Mapping[str, bool]) -> Evidence:
    ids = {call.id for call in calls}
    unfinished = (one for one in _strata(calls, labels) if one.counts.keys() - labels.keys())
    sampled = {id_ for one in unfinished for id_ in one.sample if id_ in labels}
    labelled = len(ids & labels.keys())
    return Evidence(labelled=labelled, unlabelled=len(ids) - labelled, extrapolated_from=len(sampled))


class _Mass(NamedTuple):
    """How many calls are wrong, right, or may be either."""

    estimate: np.ndarray
    draws: np.ndarray
    """By kind, in two views: from the random sample alone, and from all labels with nothing extrapolated."""


def figures_of(calls: Sequence[Judged], labels: Mapping[str, bool]) -> Figures:
    """Each end of an interval has one more call in each stratum that goes its way, as Clopper and Pearson's has."""
    chance, home = np.random.default_rng(0), {call.id: call.conversation for call in calls}
    strata = _strata(calls, labels)

    def side(*, is_approved: bool) -> _Mass:
        own = [one for one in strata if one.is_approved == is_approved] or [_Stratum(is_approved, Counter(), ())]
        masses = [_mass_of(one, home, labels, chance) for one in own]
        return _Mass(*(np.sum(parts, axis=0) for parts in zip(*masses, strict=True)))

    stopped, approved = side(is_approved=False), side(is_approved=True)
    wrong, right, either = range(3)

    def share(these: _Mass, kind: int, rest: _Mass, rest_kind: int) -> Share | None:
        if not (total := these.estimate[kind] + rest.estimate[rest_kind]) > 0:  # NaN too
            return None
        part, other, value = these.draws[kind], rest.draws[rest_kind], float(these.estimate[kind] / total)
        # Both views hold, however the labels outside the sample were picked, so the closer end counts.
        low = np.percentile(part / (part + other + rest.draws[either]), 2.5, axis=-1).max()
        high = np.percentile(1 - other / (part + other + these.draws[either]), 97.5, axis=-1).min()
        return {"share": value, "interval": [min(value, float(low)), max(value, float(high))]}

    return {
        "wrong_stopped": share(stopped, wrong, approved, wrong),
        "right_stopped": share(stopped, right, approved, right),
        "approved_right": share(approved, right, approved, wrong),
    }


def _strata(calls: Sequence[Judged], labels: Mapping[str, bool]) -> list[_Stratum]:
    found = defaultdict[tuple[bool, bool, bool], Counter[str]](Counter)
    for call in calls:
        found[call.is_approved, call.is_disputed, call.is_unsure][call.id] += 1
    return [_Stratum(key[0], counts, _sample_of(sorted(counts), labels)) for key, counts in sorted(found.items())]


def _mass_of(
    stratum: _Stratum, home: Mapping[str, str], labels: Mapping[str, bool], chance: np.random.Generator
) -> _Mass:
    counts, size = stratum.counts, stratum.counts.total()

    def found_in(ids: Collection[str]) -> np.ndarray:
        return np.array([sum(counts[id_] for id_ in ids if labels.get(id_) is one) for one in (False, True, None)])

    def independent(ids: Collection[str]) -> float:
        return _effective_size((home[id_], counts[id_]) for id_ in ids)

    def shares_drawn(ids: Collection[str]) -> np.ndarray:
        found = found_in(ids)
        parts = chance.gamma(found / max(1, found.sum()) * independent(ids) + (0, 0, 1), size=(_DRAWS, 3)).T
        return np.asarray(parts / parts.sum(0))

    known, sampled = found_in(counts), found_in(stratum.sample)[:2]
    unlabelled = known[2] * sampled / sampled.sum() if sampled.any() else np.full(2, np.nan if known[2] else 0)
    # The stratum's own size would differ in the next log.
    whole = independent(counts)
    sizes = chance.gamma(whole + 1, size / whole if size else 1, _DRAWS)
    return _Mass(known[:2] + unlabelled, sizes * np.stack([shares_drawn(stratum.sample), shares_drawn(counts)], axis=1))


def _sample_of(ids: Sequence[str], labels: Mapping[str, bool]) -> Sequence[str]:
    """So many of the first ids as promise the narrowest interval, or none. What the labels say plays no part."""
    taken, labelled = np.arange(1, len(ids) + 1), np.cumsum([id_ in labels for id_ in ids])
    is_sample = (labelled >= _LEAST_LABELLED * taken) & (labelled >= min(_LEAST_SAMPLE, len(ids) / 2))
    widths = np.where(is_sample, 1 - labelled / taken + 1 / np.sqrt(taken), np.inf)
    return ids[: int(widths.argmin()) + 1] if is_sample.any() else ()


def _effective_size(counts: Iterable[tuple[str, int]]) -> float:
    """Kish's, as if the calls of a conversation were all right or all wrong together."""
    sizes = Counter[str]()
    for conversation, count in counts:
        sizes[conversation] += count
    return sizes.total() ** 2 / max(1, sum(size**2 for size in sizes.values()))
