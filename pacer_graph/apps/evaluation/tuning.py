"""Choosing among the set-ups that were searched, and judging the choice on problems that it did not see."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from functools import cache
from statistics import fmean
from typing import NamedTuple, TypedDict

import numpy as np
import tomli_w

from pacer_graph.apps.evaluation.guarding import Guarded
from pacer_graph.apps.evaluation.precision import (
    Accepted,
    GuardFigures,
    ToolAccepted,
    by_threshold,
    by_tool,
    guard_figures,
    views_of,
)
from pacer_graph.apps.evaluation.search import Search, Tried
from pacer_graph.apps.evaluation.set_ups import Fields, is_one_attempt, is_plain_majority
from pacer_graph.apps.evaluation.statistics import (
    bootstrap_interval,
    cheapest_within_noise,
    least_gains,
    standard_errors,
)
from pacer_graph.apps.problems.conversations import HOW_CONVERSATIONS_COUNT
from pacer_graph.errors import InputError

FEWEST_PROBLEMS = 30
_FOLDS = 5
_SPLITS = 20  # one split into folds can be lucky by a point or more
# About a hundred settings use confidence or review, and by chance some will look two standard errors better.
_ERRORS_TO_BELIEVE = 3


class Baseline(TypedDict):
    settings: Fields
    accuracy: float
    cost: float


class Precision(TypedDict):
    wanted: float
    threshold: Accepted | None
    """The lowest at which even the lower end of the interval reaches what is wanted."""
    tools: dict[str, ToolAccepted]
    """At that threshold."""


class Tuned(TypedDict):
    settings: Fields
    set_ups: int
    problems: int
    conversations: int
    priced: bool
    cost: float
    """For one question: money if `priced`, and else generated tokens."""
    tokens: float
    accuracy: float
    """On all the problems, which flatters the choice."""
    held_out: float
    interval: list[float]
    held_out_cost: float
    baseline: Baseline
    """The strongest single model if there are several, and else the best plain majority that costs no more.

    It is picked with hindsight, which favours it.
    """
    gain_interval: list[float]
    max_loss: float | None
    """None unless the choice was made among several models, with no cap on tokens."""
    qualifies: bool
    """False if `--precision` left no set-up that is within `max_loss`."""
    alone: dict[str, Baseline]
    """One attempt of each model."""
    accepted: list[Accepted]
    """For each confidence that the choice gives, from the lowest."""
    calls_only: bool
    """Whether `accepted` and `precision` are of the steps that call a tool."""
    guard: GuardFigures | None
    """If the guard can run the choice, and some draft calls a tool."""
    precision: Precision | None


class _Table(NamedTuple):
    """Each array has a row for each set-up, and a column for each problem."""

    settings: list[Fields]
    accuracy: np.ndarray
    under_the_guard: np.ndarray
    """The accuracy there, which is the same if the problems have no tools."""
    tokens: np.ndarray
    cost: np.ndarray
    allowed: np.ndarray
    """Whether each set-up may be chosen."""
    conversations: np.ndarray
    """The number of each problem's conversation."""
    max_loss: float


def why_no_tuning(search: Search) -> str | None:
    calling = [n for n, problem in enumerate(search.problems) if problem.wants_call]
    if not search.right_traces and not any(np.any(tried.right) for tried in search.set_ups):
        return _suspect("No trace at all was graded right", search)
    if calling and not any(
        search.problems[n].has_right_trace or any(any(tried.right[n]) for tried in search.set_ups) for n in calling
    ):
        return _suspect("No trace was graded right on any problem whose gold answer has a call", search)
    if (count := len(search.conversations)) < FEWEST_PROBLEMS:
        return (
            f"Nothing is recommended yet: that takes {FEWEST_PROBLEMS} problems, and there "
            f"{'is only 1' if count == 1 else f'are only {count}'}. Add more, a few hundred if you can, and "
            "run the same `pacer eval` again. It samples only the new ones."
        )
    if search.set_ups:
        return None
    return f"Choosing needs two conversations or more, so that some can be held out. {HOW_CONVERSATIONS_COUNT}"


def check_max_loss(max_loss: float | None, models: int, most_tokens: int | None = None) -> None:
    if max_loss is None:
        return
    if not 0 <= max_loss < 1:
        raise InputError(f"--max-loss must be a share from 0 to below 1, such as 0.02 for 2 points, not {max_loss:g}.")
    if models == 1:
        raise InputError("--max-loss compares with the strongest of several models, but only one is evaluated.")
    if most_tokens is not None:
        raise InputError("Give --max-loss or --max-tokens-per-question: they are two ways to choose.")


def _suspect(finding: str, search: Search) -> str:
    return (
        f"{finding}, so the grading is suspect and no settings are chosen. {about_wrong_fields(search, 1)}"
        "Compare the gold answers with the traces in the report. Then mend them, or give --answer-format, "
        "--free-text or --grader."
    )


def about_wrong_fields(search: Search, fewest_problems: int) -> str:
    """The fields that no trace of any problem has right. Their wording may be all that is wrong."""
    graded = [field for problem in search.problems for field in problem.fields.items()]
    sometimes = {"(tool)", "(value)", *(name for name, is_right in graded if is_right)}
    counts = Counter(name for name, _ in graded if name not in sometimes)
    if wrong := [name for name, count in counts.most_common(5) if count >= fewest_problems]:
        return f"Always wrong: {', '.join(wrong)}. If that may be worded freely, give --free-text {','.join(wrong)}. "
    return ""


def holds_a_vote(tried: Tried) -> bool:
    """One attempt has no usable confidence, and copies of one greedy reply have none at all."""
    is_one = tried.settings.get("attempts") == 1 and "escalate_to" not in tried.settings
    return not is_one and any(sure is not None for draws in tried.confidence for sure in draws)


def tune(search: Search, most_tokens: int | None = None, precision: float | None = None) -> Tuned:
    """With `precision`, the choice is among the set-ups whose confidence can guard an answer."""
    tried = search.set_ups
    right = np.array([np.mean(one.right, axis=1) for one in tried])
    table = _Table(
        [one.settings for one in tried],
        right,
        np.array(list(map(_under_the_guard, tried))) if search.has_tools else right,
        np.array([one.tokens for one in tried]),
        np.array([one.cost if search.priced else one.tokens for one in tried]),
        np.array(
            [not precision or (holds_a_vote(one) and (bool(one.guarded) or not search.has_tools)) for one in tried]
        ),
        np.array(search.conversations),
        search.max_loss,
    )
    count, accuracy, cost = table.accuracy.shape[1], table.accuracy.mean(axis=1), table.cost.mean(axis=1)
    if most_tokens is not None and (least := table.tokens.mean(axis=1).min()) > most_tokens:
        raise InputError(f"--max-tokens-per-question is too low: even one attempt takes {math.ceil(least):,}.")
    if not (table.allowed & _are_plain(table) & (table.tokens.mean(axis=1) <= (most_tokens or math.inf))).any():
        remedy = "Evaluate several models, or more --attempts at a temperature above 0"
        raise InputError(
            "--precision needs a vote, because one attempt has no usable confidence. Nothing was written. "
            f"{'Raise --max-tokens-per-question' if most_tokens and table.allowed.any() else remedy}."
        )
    singles = [row for row, fields in enumerate(table.settings) if is_one_attempt(fields)]
    majorities = [row for row, fields in enumerate(table.settings) if is_plain_majority(fields)]

    def baseline_for(chosen: int) -> int:
        rivals = singles if len(singles) > 1 else [row for row in majorities if cost[row] <= cost[chosen]]
        return max(rivals or singles, key=lambda row: (round(accuracy[row], 9), -cost[row]))

    def as_baseline(row: int) -> Baseline:
        return {"settings": table.settings[row], "accuracy": float(accuracy[row]), "cost": float(cost[row])}

    groups = search.conversations
    unseen, problems = np.array(list(_held_out_choices(table, most_tokens))), np.arange(count)
    rivals = np.vectorize(cache(baseline_for))(unseen)
    ours, theirs = (table.accuracy[rows, problems].mean(axis=0) for rows in (unseen, rivals))
    chosen = _choose(table, problems >= 0, most_tokens)
    max_loss = search.max_loss if len(singles) > 1 and most_tokens is None else None
    accepted = list(by_threshold(views := views_of(search, chosen, unseen)))

    def reaching(wanted: float) -> Precision:
        threshold = next((one for one in accepted if one["interval"][0] >= wanted), None)
        tools = by_tool(views, threshold["min_confidence"]) if threshold else {}
        return {"wanted": wanted, "threshold": threshold, "tools": tools}

    return {
        "settings": table.settings[chosen],
        "set_ups": len(tried),
        "problems": count,
        "conversations": max(groups) + 1,
        "priced": search.priced,
        "cost": float(cost[chosen]),
        "tokens": float(table.tokens[chosen].mean()),
        "accuracy": float(accuracy[chosen]),
        "held_out": float(ours.mean()),
        "interval": bootstrap_interval(ours, groups),
        "held_out_cost": float(table.cost[unseen, problems].mean()),
        "baseline": {**as_baseline(baseline_for(chosen)), "accuracy": float(theirs.mean())},
        "gain_interval": bootstrap_interval(ours - theirs, groups, least=-1),
        "max_loss": max_loss,
        "qualifies": max_loss is None or bool(_excess_losses(table, problems >= 0)[chosen] == 0),
        "alone": dict(zip(search.models, map(as_baseline, singles), strict=True)),
        "accepted": accepted,
        "calls_only": search.has_tools,
        "guard": guard_figures(search, chosen),
        "precision": reaching(precision) if precision else None,
    }


def _under_the_guard(tried: Tried) -> list[float]:
    """The accuracy on each problem. A step that the guard stops is neither right nor wrong, and counts half."""

    def worth(step: Guarded) -> float:
        return step.draft_is_right if step.outcome is None else step.is_right if step.runs else 0.5

    return [fmean(map(worth, steps)) for steps in tried.guarded] or list(map(fmean, tried.right))


def _held_out_choices(table: _Table, most_tokens: int | None) -> Iterator[np.ndarray]:
    """For each split, the set-up that answers each problem: the one that was chosen on the other folds."""
    chance, count = np.random.default_rng(0), table.conversations.max() + 1
    for _ in range(_SPLITS if count > _FOLDS else 1):
        folds = (chance.permutation(count) % _FOLDS)[table.conversations]
        yield np.array([_choose(table, folds != fold, most_tokens) for fold in range(folds.max() + 1)])[folds]


def _are_plain(table: _Table) -> np.ndarray:
    return np.array([fields["method"] == "majority" for fields in table.settings])


def _choose(table: _Table, seen: np.ndarray, most_tokens: int | None) -> int:
    accuracy, cost, tokens = table.accuracy[:, seen], table.cost[:, seen].mean(axis=1), table.tokens[:, seen].mean(1)
    means, is_plain = accuracy.mean(axis=1), _are_plain(table)
    affordable = table.allowed & (tokens <= max(most_tokens or math.inf, tokens[is_plain & table.allowed].min()))
    # Confidence and review must clearly beat the best plain vote that costs no more.
    rivals = np.where(is_plain & (cost <= cost[:, None]), means, -1).argmax(axis=1)
    gains = accuracy - accuracy[rivals]
    believed = gains.mean(axis=1) > _ERRORS_TO_BELIEVE * standard_errors(gains) + 1e-9
    eligible = np.flatnonzero(affordable & (is_plain | (believed & (accuracy.shape[1] >= _FOLDS))))
    if most_tokens is not None:
        return int(max(eligible, key=lambda row: (round(means[row], 9), -cost[row])))
    if sum(map(is_one_attempt, table.settings)) == 1:
        return int(eligible[cheapest_within_noise(accuracy[eligible], cost[eligible])])
    # Where the strongest model may not be chosen, perhaps nothing qualifies. Those that come nearest are then left.
    excess = _excess_losses(table, seen)[eligible]
    eligible = eligible[excess == excess.min()]
    cheapest = min(eligible, key=lambda row: (round(cost[row], 12), -means[row]))
    # The voters' order costs next to nothing, but the first wins a tie and drafts under the guard.
    reordered = [row for row in eligible if _only_order_differs(table.settings[row], table.settings[cheapest])]
    in_both = (means + table.under_the_guard[:, seen].mean(axis=1)).round(9)
    return int(max([cheapest, *reordered], key=in_both.__getitem__))


def _excess_losses(table: _Table, seen: np.ndarray) -> np.ndarray:
    """By how much more than `max_loss` each set-up may trail the strongest single model. At 0 it qualifies."""
    accuracy, cost = table.accuracy[:, seen], table.cost[:, seen]
    singles = [row for row, fields in enumerate(table.settings) if is_one_attempt(fields)]
    strongest = max(singles, key=lambda row: (round(accuracy[row].mean(), 9), -cost[row].mean()))
    losses = -least_gains(accuracy - accuracy[strongest], table.conversations[seen])
    losses[strongest] = 0
    return np.asarray(np.maximum(losses - table.max_loss, 0).round(9))


def _only_order_differs(one: Fields, other: Fields) -> bool:
    first, second = ({**fields, "voters": sorted(fields.get("voters", ()))} for fields in (one, other))
    return first == second


def settings_file(fields: Fields, comment: str) -> str:
    if "answer_schema" in fields:  # TOML has no null
        fields = {**fields, "answer_schema": json.dumps(fields["answer_schema"], ensure_ascii=False, indent=1)}
    line = "".join(letter if letter.isprintable() else " " for letter in comment)
    return f"# {line}\n" + tomli_w.dumps({"preset": "paper", **fields}, multiline_strings=True)
