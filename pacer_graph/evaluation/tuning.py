"""Choosing among the set-ups that were searched, and judging the choice on problems that it did not see."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypedDict

import numpy as np
import tomli_w

from pacer_graph.errors import InputError
from pacer_graph.evaluation.search import Search, Tried
from pacer_graph.evaluation.set_ups import Fields, is_one_attempt, is_plain_majority
from pacer_graph.evaluation.statistics import (
    bootstrap_interval,
    cheapest_within_noise,
    standard_errors,
    wilson_interval,
)

_FOLDS = 5
_SPLITS = 20  # one split into folds can be lucky by a point or more
# About a hundred settings use confidence or review, and by chance some will look two standard errors better.
_ERRORS_TO_BELIEVE = 3
# The best of many combinations of models owes about one standard error of its lead to chance.
_ERRORS_OF_COMBINATIONS = 2

SUSPECT_GRADING = (
    "No trace at all was graded right, so the grading is suspect and no settings are chosen. Compare the gold answers "
    "with the traces in the report. Then mend them, or give --answer-format, --free-text or --grader."
)


class Accepted(TypedDict):
    """The answers that have at least some confidence."""

    min_confidence: float
    share: float
    right: float
    interval: list[float]


class Baseline(TypedDict):
    settings: Fields
    accuracy: float
    cost: float


class Tuned(TypedDict):
    settings: Fields
    set_ups: int
    problems: int
    priced: bool
    cost: float
    """For one question: money if `priced`, and else generated tokens."""
    tokens: float
    held_out: float
    interval: list[float]
    held_out_cost: float
    baseline: Baseline
    """The strongest single model if there are several, and else the best plain majority that costs no more.

    It is picked with hindsight, which favours it.
    """
    gain_interval: list[float]
    alone: dict[str, Baseline]
    """One attempt of each model."""
    accepted: list[Accepted]
    """For each confidence that the choice gives, from the lowest."""


class _Table(NamedTuple):
    """Each array has a row for each set-up, and a column for each problem."""

    settings: list[Fields]
    accuracy: np.ndarray
    tokens: np.ndarray
    cost: np.ndarray


def why_no_tuning(search: Search) -> str | None:
    if not search.right_traces and not any(np.any(tried.right) for tried in search.set_ups):
        return SUSPECT_GRADING
    return None if search.set_ups else "Choosing settings needs two problems or more, so that some can be held out."


def tune(search: Search, most_tokens: int | None = None) -> Tuned:
    tried = search.set_ups
    table = _Table(
        [one.settings for one in tried],
        np.array([np.mean(one.right, axis=1) for one in tried]),
        np.array([one.tokens for one in tried]),
        np.array([one.cost if search.priced else one.tokens for one in tried]),
    )
    count, accuracy, cost = table.accuracy.shape[1], table.accuracy.mean(axis=1), table.cost.mean(axis=1)
    if most_tokens is not None and (least := table.tokens.mean(axis=1).min()) > most_tokens:
        raise InputError(f"--max-tokens-per-question is too low: even one attempt takes {math.ceil(least):,}.")
    singles = [row for row, fields in enumerate(table.settings) if is_one_attempt(fields)]
    majorities = [row for row, fields in enumerate(table.settings) if is_plain_majority(fields)]

    def baseline_for(chosen: int) -> int:
        rivals = singles if len(singles) > 1 else [row for row in majorities if cost[row] <= cost[chosen]]
        return max(rivals or singles, key=lambda row: (round(accuracy[row], 9), -cost[row]))

    def as_baseline(row: int) -> Baseline:
        return {"settings": table.settings[row], "accuracy": float(accuracy[row]), "cost": float(cost[row])}

    unseen, problems = np.array(list(_held_out_choices(table, most_tokens))), np.arange(count)
    rivals = np.vectorize(cache(baseline_for))(unseen)
    ours, theirs = (table.accuracy[rows, problems].mean(axis=0) for rows in (unseen, rivals))
    chosen = _choose(table, problems >= 0, most_tokens)
    return {
        "settings": table.settings[chosen],
        "set_ups": len(tried),
        "problems": count,
        "priced": search.priced,
        "cost": float(cost[chosen]),
        "tokens": float(table.tokens[chosen].mean()),
        "held_out": float(ours.mean()),
        "interval": bootstrap_interval(ours),
        "held_out_cost": float(table.cost[unseen, problems].mean()),
        "baseline": {**as_baseline(baseline_for(chosen)), "accuracy": float(theirs.mean())},
        "gain_interval": bootstrap_interval(ours - theirs, least=-1),
        "alone": dict(zip(search.models, map(as_baseline, singles), strict=True)),
        "accepted": list(_accepted(_Answers.of(tried, np.full((1, count), chosen)), _Answers.of(tried, unseen))),
    }


def _held_out_choices(table: _Table, most_tokens: int | None) -> Iterator[np.ndarray]:
    """For each split, the set-up that answers each problem: the one that was chosen on the other folds."""
    chance, count = np.random.default_rng(0), table.accuracy.shape[1]
    for _ in range(_SPLITS if count > _FOLDS else 1):
        folds = chance.permutation(count) % _FOLDS
        yield np.array([_choose(table, folds != fold, most_tokens) for fold in range(folds.max() + 1)])[folds]


def _choose(table: _Table, seen: np.ndarray, most_tokens: int | None) -> int:
    accuracy, cost, tokens = table.accuracy[:, seen], table.cost[:, seen].mean(axis=1), table.tokens[:, seen].mean(1)
    means, is_plain = accuracy.mean(axis=1), np.array([fields["method"] == "majority" for fields in table.settings])
    affordable = tokens <= max(most_tokens or math.inf, tokens[is_plain].min())
    # Confidence and review must clearly beat the best plain vote that costs no more.
    rivals = np.where(is_plain & (cost <= cost[:, None]), means, -1).argmax(axis=1)
    gains = accuracy - accuracy[rivals]
    believed = gains.mean(axis=1) > _ERRORS_TO_BELIEVE * standard_errors(gains) + 1e-9
    eligible = np.flatnonzero(affordable & (is_plain | (believed & (accuracy.shape[1] >= _FOLDS))))
    if most_tokens is not None:
        return int(max(eligible, key=lambda row: (round(means[row], 9), -cost[row])))
    if len(singles := means[list(map(is_one_attempt, table.settings))]) == 1:
        return int(eligible[cheapest_within_noise(accuracy[eligible], cost[eligible])])
    eligible = eligible[means[eligible] >= singles.max() - 1e-9]
    return int(eligible[cheapest_within_noise(accuracy[eligible], cost[eligible], _ERRORS_OF_COMBINATIONS)])


class _Answers(NamedTuple):
    """Each problem has a weight of 1 in all, which its draws share. So more draws never narrow an interval."""

    confidence: np.ndarray
    right: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, set_ups: Sequence[Tried], answering: np.ndarray) -> "_Answers":
        """`answering` has, for each split and each problem, the number of a set-up."""
        uses = Counter((number, problem) for split in answering.tolist() for problem, number in enumerate(split))
        rows = []
        for (number, problem), times in uses.items():
            confidences, rights = set_ups[number].confidence[problem], set_ups[number].right[problem]
            weight = times / len(answering) / len(rights)
            rows += [
                (-1 if sure is None else sure, right, weight) for sure, right in zip(confidences, rights, strict=True)
            ]
        return cls(*np.array(rows).T)

    def right_of(self, least: float) -> tuple[float, float]:
        """How many of the answers with at least this confidence are right, and how many there are."""
        weight = self.weight * (self.confidence >= least)
        return float(weight @ self.right), float(weight.sum())


def _accepted(own: _Answers, held_out: _Answers) -> Iterator[Accepted]:
    """The choice has seen these problems, and a fold's choice may be another set-up. So the worse of the two counts."""
    # Rounded down, or a threshold that is written to a file would refuse the very answers that it was measured on.
    for least in sorted({math.floor(1000 * value) / 1000 for value in own.confidence if value >= 0}):
        counts = [own.right_of(least), held_out.right_of(least)]
        if all(total for _, total in counts):
            lows, highs = zip(*(wilson_interval(*one) for one in counts), strict=True)
            yield {
                "min_confidence": least,
                "share": min(1.0, counts[0][1] / float(own.weight.sum())),
                "right": min(right / total for right, total in counts),
                "interval": [min(lows), min(highs)],
            }


def threshold_for(tuned: Tuned, precision: float) -> Accepted | None:
    """The lowest at which even the lower end of the interval reaches `precision`."""
    return next((one for one in tuned["accepted"] if one["interval"][0] >= precision), None)


def settings_file(fields: Fields, comments: Sequence[str]) -> str:
    if "answer_schema" in fields:  # TOML has no null
        fields = {**fields, "answer_schema": json.dumps(fields["answer_schema"], ensure_ascii=False, indent=1)}
    lines = (f"# {''.join(letter if letter.isprintable() else ' ' for letter in text)}\n" for text in comments)
    return "".join(lines) + tomli_w.dumps({"preset": "paper", **fields}, multiline_strings=True)
