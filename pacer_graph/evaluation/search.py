"""Replaying a folder's pools under many settings, for `pacer tune` to choose among."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple, TypedDict

import msgspec
import numpy as np

from pacer_graph.engine.conversation import Conversation, problem_from
from pacer_graph.engine.start import start_run
from pacer_graph.errors import InputError
from pacer_graph.evaluation.attempts import StoredAttempts
from pacer_graph.evaluation.draws import draws
from pacer_graph.evaluation.folder import RUN_EVAL_AGAIN, Folder
from pacer_graph.evaluation.scoring import grade, majorities
from pacer_graph.method.auto import WINDOWS, median_length
from pacer_graph.method.recipe import METHODS, Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.threshold import select_pool
from pacer_graph.method.verdict import verdict
from pacer_graph.method.vote import Groups, tally
from pacer_graph.models.base import SHAPING_FIELDS, CallOptions, NoModel
from pacer_graph.models.team import Roles
from pacer_graph.problems.reader import GoldProblem
from pacer_graph.records import Problem, lone_voter
from pacer_graph.runtime import background
from pacer_graph.settings import MAX_STREAMS, STOP_RULES, Measure, Settings, merged

Fields = dict[str, Any]

_MEASURES: tuple[Measure, ...] = ("top_k", "top_token")
_RACE_SIZES = (5, 8, 16, 32, 64, 128, 256)
_STOPPING = ("method", "attempts", *STOP_RULES)
_SCREENING = ("warmup", "window", "keep_percent", "confidence_measure")
# Small evaluations get more draws, so that all take about as long.
_TRACES_TO_REPLAY = 16_000
_MOST_DRAWS = 20


class Search(NamedTuple):
    evaluated: Settings
    candidates: list[Fields]
    accuracy: np.ndarray
    tokens: np.ndarray
    """These two have a row for each candidate, and a column for each problem."""


class _Row(TypedDict):
    settings: Fields
    review: dict[str, Any] | None


class _Scores(TypedDict):
    accuracies: list[float]
    tokens: list[float]


class _Summary(TypedDict):
    """What tuning reads of summary.json."""

    settings: Fields
    results: list[_Row]
    problems: list[_Scores]


def is_plain_majority(fields: Fields) -> bool:
    return fields["method"] == "majority" and fields.keys().isdisjoint(STOP_RULES)


def search(folder: Folder) -> Search:
    problems = folder.problems()
    summary = _summary(folder, len(problems))
    if len(problems) < 2:
        raise InputError(f"{folder.path}: tuning needs two problems or more, so that some can be held out.")
    settings = merged(Settings(), summary["settings"])
    if len(settings.voters or ()) > 1 or settings.escalate_to:
        raise InputError(
            f"{folder.path}: it was evaluated with several models, and tuning weighs only one model's tokens."
        )
    rows = [merged(Settings(), row["settings"]) for row in summary["results"]]
    windows = {*WINDOWS, *(row.window for row in rows if row.window != "auto")}
    sampled = folder.sampled_with() or {}
    request = {name: sampled[name] for name in SHAPING_FIELDS if name in sampled}
    rounds = max(1, min(_MOST_DRAWS, _TRACES_TO_REPLAY // (len(problems) * settings.attempts)))
    candidates, columns = list[Fields](), []
    for problem in problems:
        asked: Problem = {**problem_from(problem.question)[0], "request": request}
        run = start_run(
            Roles([NoModel()]), lone_voter(CallOptions().server), CallOptions(), settings, Conversation(asked)
        )
        stored = StoredAttempts(run, folder.attempts(problem.question), windows, _MEASURES)
        stored.scan()
        if not stored.size:
            raise InputError(f"{folder.path}: the problem of line {problem.line} has no traces. {RUN_EVAL_AGAIN}")
        pools = {measure: stored.whole(measure, stored.size) for measure in _MEASURES}
        candidates = candidates or _distinct([*_candidates(settings.attempts, windows, pools), *_unreviewed(rows)])
        groups, right = background.wait(grade(run, problem.answer, [known.trace for known in pools["top_k"]]))
        columns.append(_column(problem, pools, groups, right, candidates, settings.attempts, rounds))
    accuracy, tokens = np.array(columns).transpose(2, 1, 0)
    # A review cannot be replayed under other settings, so those that the evaluation paid for are all there are.
    for index, row in enumerate(summary["results"]):
        if row["review"]:
            candidates.append({"method": "pacer", **row["settings"]})
            accuracy = np.vstack([accuracy, [problem["accuracies"][index] for problem in summary["problems"]]])
            tokens = np.vstack([tokens, [problem["tokens"][index] for problem in summary["problems"]]])
    return Search(settings, candidates, accuracy, tokens)


def _summary(folder: Folder, problems: int) -> _Summary:
    path = folder.path / "summary.json"
    with suppress(OSError, msgspec.DecodeError):
        summary = msgspec.json.decode(path.read_bytes(), type=_Summary)
        widths = {len(scores[name]) for scores in summary["problems"] for name in ("accuracies", "tokens")}
        if len(summary["problems"]) == problems and widths == {len(summary["results"])}:
            return summary
    raise InputError(f"{path}: missing, damaged or out of date. {RUN_EVAL_AGAIN}")


def _distinct(candidates: Sequence[Fields]) -> list[Fields]:
    return list({frozenset(fields.items()): fields for fields in candidates}.values())


def _unreviewed(rows: Sequence[Settings]) -> Iterator[Fields]:
    """The evaluation's own rows, so that the choice is never worse than a row that the user has seen."""
    for row in rows:
        steps = METHODS[row.method]
        if not steps.reviews:
            names = {*_STOPPING, *(_SCREENING if steps.scores else ())}
            yield row.model_dump(include=names, exclude_none=True)


def _candidates(most: int, windows: set[int], pools: dict[Measure, list[WholeTrace]]) -> Iterator[Fields]:
    """The first problem tells which measures were kept, and roughly which windows can fill."""
    yield from ({"method": "majority", "attempts": size} for size in range(1, most + 1))
    for size, lead in product(sorted({most, *(size for size in _RACE_SIZES if size < most)}), (2, 3, 4)):
        if size >= 2 * lead:
            yield {"method": "majority", "attempts": size, "stop_lead": lead}
    length = median_length({**known.trace, "phase": "warmup"} for known in pools["top_k"])
    fitting = sorted(window for window in windows if window <= 2 * length or window == min(windows))[-4:]
    measures = [measure for measure, pool in pools.items() if any(known.trace["scored"] for known in pool)]
    rules: list[Fields] = [{"attempts": size} for size in sorted({min(size, most) for size in (4, 8, 16, most)})]
    rules.append({"attempts": most, "stop_lead": 4 if most > 16 else 3})
    for rule, window, measure, keep in product(rules, fitting, measures, (10.0, 25.0, 50.0)):
        yield {"method": "deepconf", **rule, "window": window, "confidence_measure": measure, "keep_percent": keep}


def _column(
    problem: GoldProblem,
    pools: dict[Measure, list[WholeTrace]],
    groups: Groups,
    right: set[str],
    candidates: Sequence[Fields],
    attempts: int,
    rounds: int,
) -> np.ndarray:
    """Each candidate's mean accuracy and tokens on one problem. All get the same draws."""
    orders = draws(problem.question, len(pools["top_k"]), attempts, rounds)
    drawn = {measure: [[pool[n] for n in order] for order in orders] for measure, pool in pools.items()}
    plain = [majorities([known.trace for known in traces], groups, right.__contains__) for traces in drawn["top_k"]]
    by_size, means = np.mean(plain, axis=0)[:, :2], []
    for fields in candidates:
        if is_plain_majority(fields):
            means.append(by_size[fields["attempts"] - 1])
            continue
        settings = Settings(**fields, concurrency=MAX_STREAMS, prune_warmup=False)
        runs = [_vote(traces, Recipe.of(settings), groups) for traces in drawn[settings.confidence_measure]]
        means.append(np.mean([(answer in right, tokens) for answer, tokens in runs], axis=0))
    return np.array(means)


def _vote(recorded: Sequence[WholeTrace], recipe: Recipe, groups: Groups) -> tuple[str | None, int]:
    """The answer and the tokens of a run with no review. It skips the report, which takes longer than the replay."""
    traces, threshold, _ = replay(recorded, recipe, groups)
    plain = recipe.stop.plain_when_clear and verdict(recipe, traces, groups) == "clear"
    votes = tally(select_pool(traces, threshold), groups, weighted=recipe.steps.scores and not plain)
    return votes[0].answer if votes else None, sum(trace["tokens"] for trace in traces)
