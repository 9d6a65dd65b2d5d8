"""An evaluation's search and results, from the folder of any release. What an older one lacks is filled in."""

import asyncio
import html
import json
import re
from collections import Counter
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Annotated, Any, NamedTuple, NotRequired, TypedDict

import msgspec
from msgspec.structs import replace

from pacer_graph.apps.evaluation.attempts import Place
from pacer_graph.apps.evaluation.bench import Bench, Cast, Evaluation, Progress
from pacer_graph.apps.evaluation.evaluate import Searcher, each_problem
from pacer_graph.apps.evaluation.folder import RUN_EVAL_AGAIN, Folder, key_of
from pacer_graph.apps.evaluation.replays import draws
from pacer_graph.apps.evaluation.search import (
    MEASURES,
    SEARCH_FORMAT,
    Search,
    Tried,
    Versioned,
    check_finished,
    guard_problem,
    kept_search,
)
from pacer_graph.apps.evaluation.set_ups import UNNAMED, Fields, SetUp, StandIn, is_one_attempt
from pacer_graph.apps.evaluation.summary import SUMMARY_FORMAT, Summary
from pacer_graph.apps.evaluation.variants import SCORING
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.errors import InputError
from pacer_graph.models.fields import SAMPLING_FIELDS, SHAPING_FIELDS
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


def lacks_the_guard(search: Search) -> bool:
    """Format 1 did not replay the guard's rule."""
    return search.has_tools and search.format < 2


async def search_in(folder: Folder) -> Search:
    search = await asyncio.to_thread(kept_search, folder) or await _search_of_pools(folder)
    may_gain = lacks_the_guard(search) and search.set_ups and not search.with_replacement
    return await _with_the_guard(folder, search) if may_gain else search


async def _search_of_pools(folder: Folder) -> Search:
    problems = folder.problems()
    summary = _summary(folder, len(problems))
    settings, sampled = merged(Settings(), summary["settings"]), folder.sampled_with() or {}
    model = StandIn(summary["model"], fields={name: sampled[name] for name in SHAPING_FIELDS if name in sampled})
    plan = Evaluation(settings, problems, [], folder, {UNNAMED: settings.most_attempts})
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
        )
        for number, row in enumerate(rows)
        if row.reviews
    ]
    return searcher.result(reviewed)


async def _with_the_guard(folder: Folder, search: Search) -> Search:
    """The search as it was, if the folder does not show which tools and verdicts its problems had."""
    listed = folder.problems()
    pages = [page for index in range(len(listed)) if (page := problem_page(folder.path, index))]
    if not len(pages) == len(listed) == len(search.problems):
        return search
    # The pages' verdicts stand for the gold answers, the grader and the check, which the folder does not hold.
    problems = [GoldProblem(one.question, "", one.line, *page[:2]) for one, page in zip(listed, pages, strict=True)]
    singles = [one.settings for one in search.set_ups if is_one_attempt(one.settings)]
    names = [fields.get("voters", [UNNAMED])[0] for fields in singles]
    models = {name: _stand_in(folder, name, shown) for name, shown in zip(names, search.models, strict=True)}
    sizes = [Counter(names[model] for model, _ in page.verdicts) for page in pages]
    attempts = {name: min(size[name] for size in sizes) for name in names}
    settings = merged(Settings(), {name: value for name, value in singles[0].items() if name != "voters"})
    bench = await Bench.open(Evaluation(settings, problems, [], folder, attempts), Cast(models), Progress())
    set_ups = [await SetUp.of_guard(one.settings, bench.stand_ins) for one in search.set_ups]
    found, facts = [], []
    for index, (page, known) in enumerate(zip(pages, search.problems, strict=True)):
        replays = await bench.load(index, set(), {"top_k"})
        for (model, attempt), verdict in page.verdicts.items():
            replays.grades.of_trace[place := Place(names[model], attempt)] = verdict == "right"
            if verdict == "no_answer" and replays.stored.calls.get(place):
                replays.stored.traces[place]["answer"] = None
        replays.sizes, replays.tool_sets = sizes[index], list(known.tool_sets)
        drawn = draws(key_of(problems[index]), sizes[index], attempts, len(search.set_ups[0].right[index]))
        found.append(await asyncio.to_thread(guard_problem, replays, set_ups, drawn))
        facts.append(replace(known, tool_sets=replays.tool_sets))
    guarded = ([one[number] for one in found if one[number]] for number in range(len(set_ups)))
    tried = [replace(one, guarded=steps) for one, steps in zip(search.set_ups, guarded, strict=True)]
    return replace(search, format=SEARCH_FORMAT, set_ups=tried, problems=facts)


def _stand_in(folder: Folder, name: str, shown: str) -> StandIn:
    sampled = folder.sampled_with(name) or {}
    model = StandIn(shown, fields={key: sampled[key] for key in (*SHAPING_FIELDS, *SAMPLING_FIELDS) if key in sampled})
    model.may_hide_tools = "recorded" in (folder.sampled_with() or {})
    return model


def _summary(folder: Folder, problems: int) -> _Summary:
    path = folder.path / "summary.json"
    with suppress(OSError, msgspec.DecodeError):
        summary = msgspec.json.decode(path.read_bytes(), type=_Summary)
        widths = {len(scores[name]) for scores in summary["problems"] for name in ("accuracies", "tokens")}
        is_old = not summary.get("has_search")
        if is_old and len(summary["problems"]) == problems and widths == {len(summary["results"])}:
            return summary
    raise InputError(f"{path}: missing, damaged or out of date. {RUN_EVAL_AGAIN}")


_Count = Annotated[float, msgspec.Meta(ge=0, le=1e18)]
_Share = Annotated[float, msgspec.Meta(ge=0, le=1.001)]


class _Majority(msgspec.Struct):
    correct: _Count
    tokens: _Count


class _Result(msgspec.Struct):
    method: str
    attempts: int
    correct: _Count
    total: int
    accuracy: _Share
    interval: tuple[_Share, _Share]
    tokens: _Count
    keep_percent: float | str | None
    review_prompt: str | None
    window: int | str | None = None
    confidence_measure: str | None = None
    trace_score: str | None = None
    stops_early: bool = False
    voters: list[str] | None = None
    escalate_to: str | None = None


class _Results(msgspec.Struct):
    """What `pacer report` reads of summary.json."""

    format: int
    model: str
    settings: Fields
    results: Annotated[list[_Result], msgspec.Meta(min_length=1)]
    majority_curve: list[_Majority]
    problems: Annotated[list[dict[str, Any]], msgspec.Meta(min_length=1)]
    is_logged: bool = False


def results_in(folder: Folder) -> Summary:
    check_finished(folder)
    path = folder.path / "summary.json"
    try:
        if msgspec.json.decode(text := path.read_bytes(), type=Versioned).format > SUMMARY_FORMAT:
            raise InputError(f"{folder.path}: written by a newer pacer-graph; upgrade to open it.")
        summary: Summary = msgspec.to_builtins(msgspec.json.decode(text, type=_Results))
    except (OSError, msgspec.DecodeError):
        raise InputError(f"{path}: missing or damaged, so this is no finished evaluation's folder.") from None
    # Before a scoring value took a list, all the rows that screen had the evaluation's own.
    settings = merged(Settings(), summary["settings"])
    for row, name in product(summary["results"], SCORING):
        if row[name] is None and row["keep_percent"] is not None:
            row[name] = getattr(settings, name)
    return summary


_REQUEST = re.compile(r'<summary>The whole request</summary><div class="text">([^<]*)</div>')
_VERDICT = re.compile(r'id="trace-(?:(\d+)-)?(\d+)">\s*<summary>[^<]*<span class="(\w+)">')


class ProblemPage(NamedTuple):
    """What only the pages of release 0.3.0 hold: a problem's request, and the verdict on each trace."""

    messages: list[dict[str, Any]] | None
    request: dict[str, Any]
    verdicts: dict[tuple[int, int], str]
    """By the numbers of the model and of its attempt."""


def problem_page(folder: Path, index: int) -> ProblemPage | None:
    """None if it is missing, or if the request was too long to be shown whole."""
    try:
        page = (folder / "problems" / f"{index + 1}.html").read_text(encoding="utf-8")
        request = json.loads(html.unescape(found[1])) if (found := _REQUEST.search(page)) else {}
    except (OSError, ValueError):
        return None
    verdicts = {(int(model or 0), int(attempt)): verdict for model, attempt, verdict in _VERDICT.findall(page)}
    return ProblemPage(request.pop("messages", None), request, verdicts) if verdicts else None
