"""The search for a folder of a release, whose `pacer eval` kept none."""

from contextlib import suppress
from typing import Any, NotRequired, TypedDict

import msgspec

from pacer_graph.errors import InputError
from pacer_graph.evaluation.bench import Bench, Cast, Evaluation, Progress
from pacer_graph.evaluation.evaluate import Searcher, each_problem
from pacer_graph.evaluation.folder import RUN_EVAL_AGAIN, Folder
from pacer_graph.evaluation.search import MEASURES, Search, Tried
from pacer_graph.evaluation.set_ups import UNNAMED, Fields, SetUp, StandIn
from pacer_graph.models.base import SHAPING_FIELDS
from pacer_graph.settings import Settings, merged


class _Row(TypedDict):
    settings: Fields
    review: dict[str, Any] | None


class _Scores(TypedDict):
    accuracies: list[float]
    tokens: list[float]


class _Summary(TypedDict):
    """What tuning reads of summary.json."""

    model: str
    has_search: NotRequired[bool]
    settings: Fields
    results: list[_Row]
    problems: list[_Scores]


async def search_old_folder(folder: Folder) -> Search:
    problems = folder.problems()
    summary = _summary(folder, len(problems))
    settings, sampled = merged(Settings(), summary["settings"]), folder.sampled_with() or {}
    model = StandIn(summary["model"], fields={name: sampled[name] for name in SHAPING_FIELDS if name in sampled})
    plan = Evaluation(settings, problems, [], folder, {UNNAMED: settings.attempts})
    bench = await Bench.open(plan, Cast({UNNAMED: model}), Progress())
    rows = [await SetUp.of(merged(Settings(), row["settings"]), bench.stand_ins) for row in summary["results"]]
    searcher = Searcher(bench, [row.as_fields() for row in rows if not row.reviews])

    async def search(index: int) -> None:
        await searcher.search(index, await bench.load(index, searcher.windows, set(MEASURES)))

    await each_problem(plan, search)
    scores = [summary["problems"][index] for index in searcher.problems]
    reviewed = [
        Tried(
            row.as_fields(),
            right=[[problem["accuracies"][number]] for problem in scores],
            confidence=[[None] for _ in scores],
            tokens=[problem["tokens"][number] for problem in scores],
            cost=[0.0 for _ in scores],
            tool_set=[[0] for _ in scores],
            lone_draft=[[None] for _ in scores],
        )
        for number, row in enumerate(rows)
        if row.reviews
    ]
    return searcher.result(reviewed)


def _summary(folder: Folder, problems: int) -> _Summary:
    path = folder.path / "summary.json"
    with suppress(OSError, msgspec.DecodeError):
        summary = msgspec.json.decode(path.read_bytes(), type=_Summary)
        widths = {len(scores[name]) for scores in summary["problems"] for name in ("accuracies", "tokens")}
        is_old = not summary.get("has_search")
        if is_old and len(summary["problems"]) == problems and widths == {len(summary["results"])}:
            return summary
    raise InputError(f"{path}: missing, damaged or out of date. {RUN_EVAL_AGAIN}")
