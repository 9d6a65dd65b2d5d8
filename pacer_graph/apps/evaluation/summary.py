"""summary.json: the scores of all problems, added up and compared."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from statistics import fmean
from typing import Any

import numpy as np

from pacer_graph.apps.evaluation.bench import Evaluation
from pacer_graph.apps.evaluation.conversations import conversation_numbers
from pacer_graph.apps.evaluation.scoring import ProblemScores, Score
from pacer_graph.apps.evaluation.set_ups import SetUp
from pacer_graph.apps.evaluation.statistics import (
    SIGNIFICANCE,
    bootstrap_interval,
    cheapest_within_noise,
    grouped_interval,
    sign_test,
)
from pacer_graph.apps.evaluation.tuning import Tuned
from pacer_graph.apps.evaluation.variants import Variant, baseline_rows
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.settings import Settings

SUMMARY_FORMAT = 1
_MARGIN_BANDS = {"0-0.25": 0.25, "0.25-0.5": 0.5, "0.5-0.75": 0.75, "0.75-1": float("inf")}
_CONFIDENCES = (0, 0.4, 0.6, 0.8)

Summary = dict[str, Any]
Runs = list[list[Score]]
"""Those of one variant: for each problem, one for each draw."""


def summarise(
    model: str,
    settings: Settings,
    plan: Evaluation,
    rows: Sequence[SetUp],
    scored: Sequence[ProblemScores],
    *,
    priced: bool,
) -> Summary:
    problems, variants = plan.problems, plan.variants
    kinds = sum((problem.traces for problem in scored), Counter())
    aurocs = [problem.auroc for problem in scored if problem.auroc is not None]
    majorities = {row.voters: np.array([problem.majorities[row.voters] for problem in scored]) for row in rows}
    runs = [[problem.scores[index] for problem in scored] for index in range(len(variants))]
    groups = conversation_numbers(problems)
    results = [
        _result(variant, row, own, majorities[row.voters], groups) | {"cost": _cost(own) if priced else None}
        for variant, row, own in zip(variants, rows, runs, strict=True)
    ]
    longest = max(majorities.values(), key=lambda curves: curves.shape[1])
    accuracy = np.array([_each(own, "right") for own in runs])
    for result, own, row in zip(results, accuracy, baseline_rows(variants, plan.baseline), strict=True):
        result["baseline"] = None if row is None else {"result": row, **_paired(own, accuracy[row], groups)}
    comparisons = list(_prompt_comparisons(variants, accuracy, groups))
    return {
        "format": SUMMARY_FORMAT,
        "has_search": True,
        "model": model,
        "settings": settings.model_dump(),
        "resamples": len(runs[0][0]),
        "is_logged": plan.is_logged,
        "baseline": plan.baseline,
        "results": results,
        "best_value": cheapest_within_noise(accuracy, np.array([result["tokens"] for result in results])),
        "prompt_comparisons": comparisons,
        "best_prompt": _best_prompt(results, rows, comparisons),
        "warnings": _warnings(variants, runs),
        "majority_curve": [
            {"attempts": count, "correct": _plain(right), "tokens": round(tokens)}
            for count, (right, tokens, _) in enumerate(longest.sum(axis=0), 1)
        ],
        "traces": {
            "total": kinds.total(),
            **{kind: kinds[kind] for kind in ("right", "wrong", "no_answer", "truncated", "failed")},
            "auroc": fmean(aurocs) if aurocs else None,
            "auroc_problems": len(aurocs),
        },
        "problems": [_problem(problem, scores) for problem, scores in zip(problems, scored, strict=True)],
    }


def with_choice(summary: Summary, tuned: Tuned, row: int | None, runs: Runs) -> Summary:
    """`row` is the choice's place in the results, if it has one, and `runs` are its own."""
    choice = {
        **tuned,
        "result": row,
        "escalated": float(_each(runs, "escalated").mean()),
        "fields": _fields(runs),
        "answers": [draws[0].answer for draws in runs],
        "shown": [draws[0].shown for draws in runs],
        "right": [draws[0].right for draws in runs],
    }
    return {**summary, "choice": choice}


def _cost(runs: Runs) -> float:
    return float(_each(runs, "cost").sum())


def _fields(runs: Runs) -> Summary:
    """For each field of the answers: on how many problems it was graded, and on how many it was right."""
    graded: defaultdict[str, float] = defaultdict(float)
    right: defaultdict[str, float] = defaultdict(float)
    for draws in runs:
        for name, is_right in (field for score in draws for field in score.fields.items()):
            graded[name] += 1 / len(draws)
            right[name] += is_right / len(draws)
    return {
        name: {"total": _plain(round(graded[name], 3)), "correct": _plain(round(right[name], 3))} for name in graded
    }


def _each(runs: Runs, name: str) -> np.ndarray:
    """The mean over the draws, for each problem."""
    return np.array([fmean(getattr(score, name) for score in draws) for draws in runs])


def _plain(count: float) -> float:
    """A count stays a whole number unless it is a mean over draws."""
    return int(count) if float(count).is_integer() else round(float(count), 3)


def _problem(problem: GoldProblem, scored: ProblemScores) -> Summary:
    first = [draws[0] for draws in scored.scores]
    return {
        "line": problem.line,
        "question": problem.question[:300],
        "gold": problem.answer,
        "right_traces": scored.traces["right"],
        "answers": [score.answer for score in first],
        "shown": [score.shown for score in first],
        "right": [score.right for score in first],
        "thresholds": [score.threshold for score in first],
        "pool_sizes": [score.pool for score in first],
        "accuracies": list(map(_plain, _each(scored.scores, "right"))),
        "tokens": list(map(_plain, _each(scored.scores, "tokens"))),
    }


def _result(variant: Variant, row: SetUp, runs: Runs, majorities: np.ndarray, groups: list[int]) -> Summary:
    right, tokens, scores = (
        _each(runs, "right"),
        round(_each(runs, "tokens").sum()),
        [s for draws in runs for s in draws],
    )
    majority_tokens = [round(total) for total in majorities[:, :, 1].sum(axis=0)]

    def against(attempts: int) -> Summary:
        baseline = majorities[:, attempts - 1, 0]
        cost = {"attempts": attempts, "tokens": majority_tokens[attempts - 1]}
        return {**cost, "correct": _plain(baseline.sum()), **_paired(right, baseline, groups)}

    resampled = len(runs[0]) > 1
    return {
        **variant.identity,
        "settings": variant.settings.model_dump(exclude_defaults=True),
        "correct": _plain(right.sum()),
        "total": len(runs),
        "accuracy": float(right.sum()) / len(runs),
        "interval": bootstrap_interval(right, groups)
        if resampled
        else grouped_interval(right, np.ones(len(runs)), groups),
        "tokens": tokens,
        "review_tokens": round(_each(runs, "review_tokens").sum()),
        "models": _models(scores, len(runs[0])),
        "time": float(_each(runs, "ticks").sum() / (majorities[:, 0, 2].sum() or 1)),
        "fields": _fields(runs),
        "coverage": list(_coverage(scores)),
        "majority_at_equal_attempts": against(variant.settings.most_attempts),
        "majority_at_equal_tokens": {
            **against(max(1, bisect_right(majority_tokens, tokens))),
            "pool_too_small": tokens > majority_tokens[-1],
        },
        "review": _review(scores) if row.reviews else None,
    }


def _models(scores: list[Score], draws: int) -> Summary:
    """What live runs on all the problems would have used of each model."""
    used: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for score in scores:
        for name, usage in score.models.items():
            used[name].update(usage)
    return {name: {key: total / draws for key, total in usage.items()} for name, usage in used.items()}


def _paired(ours: np.ndarray, theirs: np.ndarray, groups: list[int]) -> Summary:
    ours, theirs = np.bincount(groups, ours), np.bincount(groups, theirs)
    wins, losses = int((ours > theirs + 1e-9).sum()), int((ours < theirs - 1e-9).sum())
    p_value = sign_test(wins, losses)
    # Over several draws, a method can win more problems and still lose more accuracy.
    agreed = (wins > losses) == bool(ours.sum() > theirs.sum())
    verdict = "cannot tell apart" if p_value >= SIGNIFICANCE or not agreed else "better" if wins > losses else "worse"
    return {"wins": wins, "losses": losses, "p_value": p_value, "verdict": verdict}


def _coverage(scores: list[Score]) -> Iterator[Summary]:
    """How right the method is if only its answers of at least some confidence are used."""
    for least in _CONFIDENCES:
        kept = [score.right for score in scores if (score.confidence or 0) >= least]
        yield {"confidence": least, "coverage": len(kept) / len(scores), "accuracy": fmean(kept) if kept else None}


def _prompt_comparisons(variants: Sequence[Variant], accuracy: np.ndarray, groups: list[int]) -> Iterator[Summary]:
    for (a, first), (b, second) in combinations(enumerate(variants), 2):
        if {**first.identity, "review_prompt": None} == {**second.identity, "review_prompt": None}:
            yield {"results": [a, b], **_paired(accuracy[a], accuracy[b], groups)}


def _best_prompt(results: Sequence[Summary], rows: Sequence[SetUp], comparisons: Sequence[Summary]) -> Summary | None:
    """The row of the prompt that is ahead, among those of the most attempts and the first of the other values."""
    pairs = [pair for pair in comparisons if rows[pair["results"][0]].reviews]
    if not pairs:
        return None
    first = max((pair["results"][0] for pair in pairs), key=lambda row: results[row]["attempts"])
    rivals = [first, *(pair["results"][1] for pair in pairs if pair["results"][0] == first)]
    best = max(rivals, key=lambda row: (results[row]["correct"], -results[row]["tokens"]))
    verdicts = (pair["verdict"] for pair in pairs if best in pair["results"])
    return {
        "result": best,
        "rivals": [row for row in rivals if row != best],
        "is_shown": "cannot tell apart" not in verdicts,
        "settings": rows[best].as_fields(),
    }


def _warnings(variants: Sequence[Variant], runs: Iterable[Runs]) -> list[Summary]:
    """What `pacer solve` would have said, with the number of problems on which some method would have said it."""
    problems: dict[str, set[int]] = {}
    examples: dict[str, Summary] = {}
    most = max(variant.settings.most_attempts for variant in variants)
    for row, (variant, own) in enumerate(zip(variants, runs, strict=True)):
        for index, draws in enumerate(own if variant.settings.most_attempts == most else ()):
            for warning in draws[0].warnings:
                if warning["code"] == "small_pool" and variant.method == "single" and len(variants) > 1:
                    continue  # nobody took it for a vote
                problems.setdefault(warning["code"], set()).add(index)
                examples.setdefault(warning["code"], {**warning, "result": row})
    return [{**examples[code], "problems": len(found)} for code, found in problems.items()]


def _review(scores: list[Score]) -> Summary:
    bands: dict[str, list[Score]] = {name: [] for name in _MARGIN_BANDS}
    for score in scores:
        if score.moves:
            bands[next(name for name, top in _MARGIN_BANDS.items() if (score.margin or 0) < top)].append(score)
    statuses = sum((score.review_statuses for score in scores), Counter())
    return {
        **_rates(scores),
        "truncated": statuses["truncated"],
        "failed": statuses["failed"],
        "by_margin": [{"margin": name, **_rates(band)} for name, band in bands.items() if band],
    }


def _rates(scores: list[Score]) -> Summary:
    moves = sum((score.moves for score in scores), Counter())
    repaired, damaged = moves[False, True], moves[True, False]
    wrong, right = repaired + moves[False, False], damaged + moves[True, True]
    return {
        "reviews": wrong + right,
        "right_before": right,
        "repaired": repaired,
        "damaged": damaged,
        "repair_rate": repaired / wrong if wrong else None,
        "damage_rate": damaged / right if right else None,
        # (1 - p) alpha >= p beta, multiplied through by the number of reviews.
        "helps": repaired >= damaged if wrong + right else None,
    }
