"""An evaluation from start to end: a few problems at a time, each sampled and then replayed, and then the choice."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from pacer_graph.apps.evaluation.bench import Bench, Cast, Evaluation, Progress
from pacer_graph.apps.evaluation.conversations import conversation_numbers
from pacer_graph.apps.evaluation.folder import key_of
from pacer_graph.apps.evaluation.guarding import Guarded
from pacer_graph.apps.evaluation.replays import Draw, ReplayedVote, Replays, draws
from pacer_graph.apps.evaluation.scoring import Detail, ProblemScores, Score, ScoredRow, score_problem, score_row
from pacer_graph.apps.evaluation.search import (
    MEASURES,
    SEARCH_FORMAT,
    Facts,
    Search,
    Tried,
    candidates,
    distinct,
    draws_wanted,
    guard_problem,
    runs_with,
    search_problem,
)
from pacer_graph.apps.evaluation.set_ups import UNNAMED, Fields, SetUp
from pacer_graph.apps.evaluation.summary import Summary, summarise, with_choice
from pacer_graph.apps.evaluation.tuning import tune, why_no_tuning
from pacer_graph.background import together
from pacer_graph.engine.excerpts import check_tokenizer
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.screening import WINDOWS
from pacer_graph.settings import merged

T = TypeVar("T")


class Pages(NamedTuple):
    """Each function is given a problem's index, and is called on a worker thread."""

    write: Callable[[int, Detail], None] = lambda index, detail: None
    add_choice: Callable[[int, ScoredRow], None] = lambda index, row: None


async def evaluate(cast: Cast, plan: Evaluation, progress: Progress, pages: Pages) -> tuple[Summary, Search]:
    """The caller holds the folder's lock."""
    await check_tokenizer(plan.settings.tokenizer)
    bench = await Bench.open(plan, cast, progress)
    rows = [await SetUp.of(row.settings, bench.stand_ins, one_round=row.one_round) for row in plan.variants]
    await bench.begin(rows)
    majorities = {row.voters: await _largest_majority(bench, row.voters) for row in rows}
    searcher = Searcher(bench, [row.as_fields() for row in rows if not row.reviews])
    wants_top_token = any(one.confidence_measure == "top_token" for one in (plan.settings, *(r.settings for r in rows)))

    async def score(index: int) -> ProblemScores:
        replays = await bench.load(index, searcher.windows, set(MEASURES))
        if replays.stored.lacks_top_token and wants_top_token:
            raise InputError(
                f"{plan.folder.path}: its traces have only one confidence for each token, which is replayed as top_k: "
                "leave top_token out, or sample into another --out."
            )
        await searcher.search(index, replays)
        scores, detail = await score_problem(replays, rows, majorities, _draws(plan, index, replays))
        await asyncio.to_thread(pages.write, index, detail)
        progress.problems += 1
        return scores

    scored = await each_problem(plan, score)
    plan.folder.keep_problems(plan.problems)
    # Reviews cannot be replayed under other settings, so those that the evaluation paid for are all there are.
    reviewed = [number for number, row in enumerate(rows) if row.reviews]
    search = searcher.result(
        [Tried.of(rows[n].as_fields(), [_votes(scored[i].scores[n]) for i in searcher.problems]) for n in reviewed]
    )
    search.keep_in(plan.folder)
    method = "pacer" if any(map(bench.asks_for_logprobs, plan.attempts)) else "majority"
    settings = merged(plan.settings, {"method": method})
    summary = summarise(bench.name, settings, plan, rows, scored, priced=bench.is_priced)
    summary["recorded"] = plan.recorded is not None
    summary["with_replacement"] = search.with_replacement
    if why := why_no_tuning(search):
        return {**summary, "choice": None, "no_choice": why}, search
    tuned = await asyncio.to_thread(tune, search)
    number = next((n for n, row in enumerate(rows) if row.as_fields() == tuned["settings"]), None)
    if number is not None:
        return with_choice(summary, tuned, number, [problem.scores[number] for problem in scored]), search
    chosen = await SetUp.from_fields(tuned["settings"], bench.stand_ins)

    async def score_choice(index: int) -> list[Score]:
        replays = await bench.load(index, set(chosen.recipe.windows), {chosen.settings.confidence_measure})
        row = await asyncio.to_thread(score_row, replays, chosen, _draws(plan, index, replays))
        await asyncio.to_thread(pages.add_choice, index, row)
        return row.scores

    return with_choice(summary, tuned, None, await each_problem(plan, score_choice)), search


async def each_problem(plan: Evaluation, work: Callable[[int], Awaitable[T]]) -> list[T]:
    results: dict[int, T] = {}
    waiting = iter(range(len(plan.problems)))

    async def take_turns() -> None:
        for index in waiting:
            results[index] = await work(index)

    # Enough to keep every stream busy while one problem waits for its slowest trace.
    at_once = 2 * math.ceil(plan.settings.concurrency / max(plan.attempts.values())) + 1
    asks = plan.recorded is None or any(row.recipe.steps.reviews for row in plan.variants)
    await together(take_turns() for _ in range(at_once if asks else 1))
    return [results[index] for index in sorted(results)]


class Searcher:
    """Replays each problem under all the candidates. A problem that is listed twice counts once."""

    def __init__(self, bench: Bench, rows: Sequence[Fields]) -> None:
        """`rows` are candidates too, so that the choice is never worse than a row that the user has seen."""
        plan, firsts = bench.plan, dict[str, int]()
        for index, problem in enumerate(plan.problems):
            firsts.setdefault(key_of(problem), index)
        self.problems = dict.fromkeys(firsts.values())
        used = [plan.settings, *(row.settings for row in plan.variants)]
        self.windows = {*WINDOWS, *(window for settings in used for window in Recipe.of(settings).windows)}
        self.windows |= {row["window"] for row in rows if isinstance(row.get("window"), int)}
        self._bench = bench
        self._rows = rows
        self._fields: list[Fields] = []
        self._set_ups: list[SetUp] = []
        self._guards: list[SetUp | None] = []
        self._guarded: dict[int, list[list[Guarded]]] = {}
        self._draws = 1
        self._has_candidates = asyncio.Event()
        self._one_at_a_time = asyncio.Lock()
        self._votes: dict[int, np.ndarray] = {}
        self._conversations = conversation_numbers(plan.problems)
        self._facts: dict[int, Facts] = {}
        self._right = self._failed = 0
        self._with_replacement = False
        self._estimated: set[str] = set()
        self._most_together: defaultdict[str, set[int | None]] = defaultdict(set)

    async def search(self, index: int, replays: Replays) -> None:
        plan = self._bench.plan
        self._right += sum(replays.grades.of_trace.values())
        if index not in self.problems:
            return
        self._facts[index] = await asyncio.to_thread(Facts.of, replays, self._conversations[index])
        self._note_assumptions(replays)
        if not any(self._conversations):
            return
        if plan.recorded is None:
            places = replays.stored.traces
            self._failed += sum((m, n) not in places for m, size in replays.sizes.items() for n in range(size))
        if index == 0:
            await self._choose_candidates(replays)
        await self._has_candidates.wait()
        drawn = draws(key_of(plan.problems[index]), replays.sizes, plan.attempts, self._draws)
        async with self._one_at_a_time:  # more threads would only slow the streams of other problems
            self._votes[index] = await asyncio.to_thread(search_problem, replays, self._set_ups, drawn)
            if self._bench.may_call:
                self._guarded[index] = await asyncio.to_thread(guard_problem, replays, self._guards, drawn)

    def _note_assumptions(self, replays: Replays) -> None:
        bench = self._bench
        for model, size in replays.sizes.items():
            name, pool = str(bench.stand_ins[model].name), replays.pool(model, "top_k")
            self._with_replacement |= bench.plan.attempts[model] > size
            is_estimated = any(known.trace["tokens"] and "usage_is_estimated" in known.trace for known in pool)
            # A recorded file always counts the generated tokens, so only a price can be in doubt.
            if is_estimated and (bench.is_priced or bench.samples):
                self._estimated.add(name)
            self._most_together[name].add(replays.stored.most_together(model))

    def result(self, reviewed: Sequence[Tried]) -> Search:
        bench, votes = self._bench, [self._votes[index] for index in sorted(self._votes)]
        guarded = [self._guarded[index] for index in sorted(self._guarded)]
        tried = [
            Tried.of(fields, [one[number] for one in votes], (one[number] for one in guarded if one[number]))
            for number, fields in enumerate(self._fields)
        ]
        own = {"check": bench.plan.own.check, "key": bench.plan.own.key, "effect": bench.plan.own.effect}
        return Search(
            SEARCH_FORMAT,
            bench.name,
            bench.is_priced,
            [str(model.name) for model in bench.stand_ins.values()],
            [*tried, *reviewed] if tried else [],
            self._right,
            self._failed,
            self._with_replacement,
            {name: getattr(function, "__name__", name) for name, function in own.items() if function},
            list(bench.plan.extra_body),
            [self._facts[index] for index in sorted(self._facts)],
            bench.plan.source,
            sorted(self._estimated),
            [name for name, found in self._most_together.items() if None in found],
            [name for name, found in self._most_together.items() if found == {1}],
            bench.plan.max_loss,
            bench.plan.is_logged,
        )

    async def _choose_candidates(self, first: Replays) -> None:
        plan, models = self._bench.plan, self._bench.stand_ins
        prices = {name: model.prices for name, model in models.items()}
        rows = [row for row in self._rows if row["method"] == "majority" or runs_with(row["confidence_measure"], first)]
        self._fields = distinct([*candidates(plan.settings, plan.attempts, prices, self.windows, first), *rows])
        self._set_ups = [await SetUp.from_fields(fields, models) for fields in self._fields]
        self._guards = [await SetUp.of_guard(fields, models) for fields in self._fields if self._bench.may_call]
        self._draws = draws_wanted(len(self.problems), plan.attempts, first.sizes)
        self._has_candidates.set()


async def _largest_majority(bench: Bench, voters: tuple[str, ...]) -> SetUp:
    attempts = len(voters) * min(bench.plan.attempts[model] for model in voters)
    named = None if voters == (UNNAMED,) else list(voters)
    return await SetUp.from_fields({"method": "majority", "attempts": attempts, "voters": named}, bench.stand_ins)


def _draws(plan: Evaluation, index: int, replays: Replays) -> list[Draw]:
    return draws(key_of(plan.problems[index]), replays.sizes, plan.attempts, plan.resamples)


def _votes(scores: Sequence[Score]) -> np.ndarray:
    votes = [ReplayedVote(s.right, s.confidence, s.tokens, s.cost, s.tool_set) for s in scores]
    return np.array(votes, dtype=float)
