"""One problem under every row, reduced to the few numbers that the summary needs."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pacer_graph.apps.evaluation.attempts import Place
from pacer_graph.apps.evaluation.replays import Concluded, Draw, Replays, cost_of
from pacer_graph.apps.evaluation.set_ups import SetUp
from pacer_graph.apps.evaluation.statistics import auroc
from pacer_graph.method.screening import auto_window, median_length, with_scores
from pacer_graph.records import ModelUsage, ReportWarning, Trace


class Score(NamedTuple):
    """One replayed run."""

    answer: str | None
    shown: str | None
    """The answer in a few words, if it is calls or an object."""
    right: bool
    fields: dict[str, bool]
    confidence: float | None
    escalated: bool
    tokens: int
    cost: float
    review_tokens: int
    ticks: int
    """How long it took, in tokens of one stream."""
    threshold: float | None
    pool: int
    margin: float | None
    moves: Counter[tuple[bool, bool]]
    """Traces whose review came back, by whether they were right before and after."""
    review_statuses: Counter[str]
    warnings: list[ReportWarning]
    models: dict[str, ModelUsage]
    tool_set: int
    """As in `ReplayedVote`."""


class ScoredRow(NamedTuple):
    """One problem under one set-up."""

    scores: list[Score]
    """One for each draw."""
    first: Concluded
    """The first draw in full, for the problem's page."""


@dataclass(frozen=True)
class ProblemScores:
    scores: list[list[Score]]
    """For each row, one for each draw."""
    majorities: dict[tuple[str, ...], np.ndarray]
    """By the voters: the mean accuracy, tokens and time of a plain majority of their first 1, 2, ... attempts."""
    traces: Counter[str]
    auroc: float | None


class Detail(NamedTuple):
    """What a problem's page shows. It is too large to keep for all problems."""

    traces: dict[Place, tuple[Trace, str]]
    """Each with its verdict."""
    text_of: Callable[[Place], str]
    rows: list[ScoredRow]


async def score_problem(
    replays: Replays, rows: Sequence[SetUp], majorities: Mapping[tuple[str, ...], SetUp], draws: Sequence[Draw]
) -> tuple[ProblemScores, Detail]:
    plain = [set_up for set_up in rows if not set_up.reviews]
    scored = await asyncio.to_thread(lambda: {set_up: score_row(replays, set_up, draws) for set_up in plain})
    for set_up in rows:
        if set_up.reviews:
            scored[set_up] = _row(replays, [await replays.review(set_up, draw) for draw in draws])
    curves = await asyncio.to_thread(
        lambda: {
            voters: np.mean([replays.majorities(set_up, draw) for draw in draws], axis=0)
            for voters, set_up in majorities.items()
        }
    )
    traces = _with_verdicts(replays)
    found = ProblemScores(
        [scored[set_up].scores for set_up in rows],
        curves,
        Counter(verdict for _, verdict in traces.values()),
        _auroc(traces),
    )
    return found, Detail(traces, replays.stored.text, [scored[set_up] for set_up in rows])


def score_row(replays: Replays, set_up: SetUp, draws: Sequence[Draw]) -> ScoredRow:
    """For a set-up with no reviews. This blocks."""
    return _row(replays, [replays.conclude(set_up, draw) for draw in draws])


def _row(replays: Replays, runs: Sequence[Concluded]) -> ScoredRow:
    return ScoredRow([_score(replays, run) for run in runs], runs[0])


def _score(replays: Replays, run: Concluded) -> Score:
    answer, report, is_right = run.answer, run.report, replays.grades.is_right
    reviews = [(trace, trace["review"]) for trace in report["traces"] if trace["review"]]
    ended = [(trace, review) for trace, review in reviews if review["status"] != "cancelled"]
    escalations = [trace["tokens"] for trace in report["traces"] if trace["phase"] == "escalation"]
    fields = replays.grades.fields(answer, right=run.right)
    return Score(
        answer,
        _shown(replays, answer, fields),
        run.right,
        fields,
        report["confidence"],
        bool(escalations),
        report["tokens"]["total"],
        cost_of(report["models"]),
        report["tokens"]["review"],
        run.sampling_ticks + sum(escalations) + max((review["tokens"] for _, review in reviews), default=0),
        report["threshold"],
        sum(trace["in_pool"] for trace in report["traces"]),
        report["margin"],
        Counter(
            (is_right(trace["answer"]), is_right(trace["revised_answer"]))
            for trace, review in ended
            if review["status"] != "failed"
        ),
        Counter(review["status"] for _, review in ended),
        report["warnings"],
        report["models"],
        replays.tool_set(answer),
    )


def _shown(replays: Replays, answer: str | None, fields: Mapping[str, bool]) -> str | None:
    """The fields that are wrong, or else the tools that are called."""
    if answer is None:
        return None
    tools = list(dict.fromkeys(call["name"] for call in replays.run.kind.answer(answer).calls))
    if fields.get("(tool)") is False:
        return f"calls {', '.join(tools)}" if tools else "no call"
    if wrong := [name for name, right in fields.items() if not right]:
        return ", ".join(name.removeprefix(f"{tools[0]}.") if len(tools) == 1 else name for name in wrong)
    if not fields:  # calls that there is nothing to compare with, or an answer with no parts
        return "" if tools else None
    return ", ".join(tools) or ("no call" if list(fields) == ["(tool)"] else "")


def _with_verdicts(replays: Replays) -> dict[Place, tuple[Trace, str]]:
    """All the traces, scored under the evaluation's own window."""
    run, traces = replays.run, {}
    for model in replays.sizes:
        pool = replays.pool(model, run.settings.confidence_measure)
        window = run.recipe.window or auto_window(median_length({**one.trace, "phase": "warmup"} for one in pool))
        for attempt, whole in enumerate(pool):
            place = Place(model, attempt)
            trace = with_scores(whole.trace, {window: whole.profile(window).under(run.settings.trace_score)})
            traces[place] = trace, _verdict(trace, right=replays.grades.of_trace.get(place))
    return traces


def _verdict(trace: Trace, *, right: bool | None) -> str:
    if trace["status"] != "finished":
        return trace["status"]
    return "no_answer" if trace["answer"] is None else "right" if right else "wrong"


def _auroc(traces: Mapping[Place, tuple[Trace, str]]) -> float | None:
    """Within each model, because the stabilities of different models do not compare."""

    def stabilities(model: str, wanted: str) -> list[float]:
        own = (trace for place, (trace, verdict) in traces.items() if (place.model, verdict) == (model, wanted))
        return [trace["stability"] for trace in own if trace["stability"] is not None]

    each = (auroc(stabilities(model, "right"), stabilities(model, "wrong")) for model in {p.model for p in traces})
    found = [value for value in each if value is not None]
    return float(np.mean(found)) if found else None
