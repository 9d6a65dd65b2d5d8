"""Choosing among the settings that were searched, and judging the choice on problems that it did not see."""

import math
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from pacer_graph.errors import InputError
from pacer_graph.evaluation.search import Fields, Search, is_plain_majority
from pacer_graph.evaluation.statistics import bootstrap_interval, cheapest_within_noise, standard_errors

_FOLDS = 5
# About a hundred settings use confidence or review, and by chance some will look two standard errors better.
_ERRORS_TO_BELIEVE = 3
_OF_THE_EVALUATION_ALONE = {"seed", "concurrency", "prune_warmup", "wait_for_server"}
_OF_THE_MODEL = {
    *("temperature", "top_p", "top_k", "reasoning_effort", "max_tokens", "context_length", "top_logprobs"),
    *("solve_prompt", "answer_format", "labels", "answer_schema", "free_text", "tokenizer", "voters", "reviewer"),
}


class Tuned(NamedTuple):
    fields: Fields
    tokens: float
    """For one question."""
    problems: int
    held_out: float
    interval: list[float]
    majority: float
    """The accuracy of the best plain majority that costs no more. It is picked with hindsight, which favours it."""
    gain_interval: list[float]


def tune(found: Search, most_tokens: int | None) -> Tuned:
    count, cost = found.accuracy.shape[1], found.tokens.mean(axis=1)
    if most_tokens is not None and cost.min() > most_tokens:
        raise InputError(f"--max-tokens-per-question is too low: even one attempt takes {math.ceil(cost.min()):,}.")
    ours, theirs = np.zeros(count), np.zeros(count)
    folds = np.random.default_rng(0).permutation(count) % min(_FOLDS, count)
    is_majority = np.array([is_plain_majority(fields) for fields in found.candidates])
    for fold in set(folds):
        chosen, unseen = _choose(found, folds != fold, most_tokens), folds == fold
        baseline = np.where(is_majority & (cost <= cost[chosen]), found.accuracy.mean(axis=1), -1).argmax()
        ours[unseen], theirs[unseen] = found.accuracy[chosen, unseen], found.accuracy[baseline, unseen]
    chosen = _choose(found, folds >= 0, most_tokens)
    fields = {**found.evaluated.model_dump(include=_OF_THE_MODEL, exclude_defaults=True), **found.candidates[chosen]}
    return Tuned(
        {name: value for name, value in fields.items() if name not in _OF_THE_EVALUATION_ALONE},
        float(cost[chosen]),
        count,
        float(ours.mean()),
        bootstrap_interval(ours),
        float(theirs.mean()),
        bootstrap_interval(ours - theirs, least=-1),
    )


def _choose(found: Search, seen: np.ndarray, most_tokens: int | None) -> int:
    accuracy, cost = found.accuracy[:, seen], found.tokens[:, seen].mean(axis=1)
    is_plain = np.array([fields["method"] == "majority" for fields in found.candidates])
    affordable = cost <= max(most_tokens or math.inf, cost.min())
    # Confidence and review must clearly beat the best plain vote that costs no more.
    rivals = [np.where(is_plain & (cost <= own), accuracy.mean(axis=1), -1).argmax() for own in cost]
    gains = accuracy - accuracy[rivals]
    believed = gains.mean(axis=1) > _ERRORS_TO_BELIEVE * standard_errors(gains) + 1e-9
    eligible = np.flatnonzero(affordable & (is_plain | (believed & (accuracy.shape[1] >= _FOLDS))))
    if most_tokens is not None:
        return int(max(eligible, key=lambda row: (round(accuracy[row].mean(), 9), -cost[row])))
    return int(eligible[cheapest_within_noise(accuracy[eligible], cost[eligible])])


def settings_file(tuned: Tuned) -> str:
    return tomli_w.dumps(_without_nulls({"preset": "paper", **tuned.fields}), multiline_strings=True)


def _without_nulls(value: Any) -> Any:
    """TOML has none. In a schema they are defaults and examples, which decide nothing about what is valid."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value if item is not None] if isinstance(value, list) else value
