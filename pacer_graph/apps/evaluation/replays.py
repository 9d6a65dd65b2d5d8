"""Replaying one problem's stored traces under any set-up. The engine does all the voting, as in a live run."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pacer_graph.answers.judge import Judge
from pacer_graph.apps.evaluation.attempts import Place, StoredAttempts
from pacer_graph.apps.evaluation.draws import Draw
from pacer_graph.apps.evaluation.grading import Grades
from pacer_graph.apps.evaluation.revote import review_and_vote
from pacer_graph.apps.evaluation.set_ups import SetUp
from pacer_graph.engine.outcome import Outcome, conclude, confidence_in, count_votes
from pacer_graph.engine.pool import Pool, answers_of, gather_pool, is_contested
from pacer_graph.engine.review_plan import NO_REVIEWS
from pacer_graph.engine.run import Run
from pacer_graph.engine.spending import all_spent, by_model
from pacer_graph.method.auto import with_scores
from pacer_graph.method.replay import Replayed, WholeTrace, replay
from pacer_graph.method.schedule import MOST_TOGETHER
from pacer_graph.method.stability import Profile
from pacer_graph.method.threshold import passes
from pacer_graph.method.vote import Groups
from pacer_graph.records import ModelUsage, Trace, can_agree
from pacer_graph.settings import Measure

T = TypeVar("T")

NO_CALL = "(no call)"


class Sampled(NamedTuple):
    """A replay up to its vote."""

    run: Run
    replayed: Replayed
    places: list[Place]
    """Where each attempt is stored, and then the escalation."""
    escalation: Trace | None
    """What the stronger model says, if it comes to be asked."""


class Voted(NamedTuple):
    right: bool
    confidence: float | None
    tokens: int
    cost: float
    """Of those models that have prices."""
    tool_set: int
    """The place in `Replays.tool_sets` of the tools that the winner calls."""


class Concluded(NamedTuple):
    """A replay with the report of a live run."""

    outcome: Outcome
    right: bool
    places: list[Place]
    sampling_ticks: int


class _Decision(NamedTuple):
    answer: str | None
    confidence: float | None
    escalated: bool


class _InlineLoop(asyncio.SelectorEventLoop):
    """For a thread that may block. A search takes millions of small steps, too many to hand each to another thread."""

    def run_in_executor(self, executor: Any, func: Callable[..., T], *args: Any) -> "asyncio.Future[T]":  # type: ignore[override]
        done = self.create_future()
        done.set_result(func(*args))
        return done


class Replays:
    """The plain methods block, and may only be called through `on_a_thread`."""

    def __init__(self, run: Run, sizes: Mapping[str, int], stored: StoredAttempts, grades: Grades) -> None:
        """`sizes` has the number of stored attempts for each of the voters of `run`, which are all the models."""
        self.run = run
        self.sizes = sizes
        self.stored = stored
        self.grades = grades
        self.tool_sets: list[list[str]] = [[]]
        self.judged_by: str | None = None
        self._tool_set_of: dict[str | None, int] = {None: 0}
        self._participants = dict(zip(sizes, run.voters, strict=True))
        self.most_together = {model: stored.most_together(model) or MOST_TOGETHER for model in sizes}
        self._no_judge = Judge("")
        self._loop: _InlineLoop | None = None
        self._groups: Groups = {}
        self._pools: dict[tuple[str, Measure], list[WholeTrace]] = {}
        self._stopping: dict[tuple[str, ...], Groups] = {}
        self._decisions: dict[Hashable, _Decision] = {}

    async def prepare(self) -> None:
        """Check, group and grade all the answers, so that no replay has to ask anything."""
        run, stored = self.run, self.stored
        await stored.apply_check()
        traces = [trace for _, trace in sorted(stored.traces.items())]
        callless = [answer for answer in answers_of(traces) if not run.kind.tool_calls_of(answer)]
        await run.kind.fit(callless)
        self._groups = await run.kind.group(callless)
        await self.grades.grade_traces(stored)
        for verdict in run.judge.verdicts.values():
            # Without the name, each set-up's own first voter is charged for it.
            self.judged_by = verdict.pop("model", None) or self.judged_by
        if run.kind.reads_calls and run.judge.ask is None:  # no model can say which of them agree
            for trace in traces:
                if trace["answer"] is not None and run.kind.is_prose(trace["answer"]):
                    trace["answer"] = NO_CALL

    async def on_a_thread(self, work: Callable[[], T]) -> T:
        def in_own_loop() -> T:
            with self._own_loop():
                return work()

        return await asyncio.to_thread(in_own_loop)

    def pool(self, model: str, measure: Measure) -> list[WholeTrace]:
        if (model, measure) not in self._pools:
            self._pools[model, measure] = self.stored.whole(model, measure, self.sizes[model])
        return self._pools[model, measure]

    def vote(self, set_up: SetUp, draw: Draw) -> Voted:
        """The result of a set-up with no reviews. It skips the report, which takes longer than the rest."""
        run, (traces, threshold, _), places, escalation = self._sample(set_up, draw)
        decision = self._decide(set_up, run, traces, threshold, escalation)
        asked = [*traces, escalation] if escalation and decision.escalated else traces
        spent = list(all_spent(run, asked, [], None))
        right = self._is_right(decision.answer, asked, places)
        tokens, cost = sum(one.tokens for one in spent), cost_of(by_model(run, spent))
        return Voted(right, decision.confidence, tokens, cost, self.tool_set(decision.answer))

    def tool_set(self, answer: str | None) -> int:
        if answer not in self._tool_set_of:
            self._tool_set_of[answer] = self.tool_set_of(self.run.kind.tool_calls_of(answer or ""))
        return self._tool_set_of[answer]

    def tool_set_of(self, calls: Iterable[Mapping[str, Any]]) -> int:
        if (tools := sorted({call["name"] for call in calls})) not in self.tool_sets:
            self.tool_sets.append(tools)
        return self.tool_sets.index(tools)

    def places(self, set_up: SetUp, draw: Draw) -> list[Place]:
        """Where each attempt is stored, and then the escalation."""
        voters, count = set_up.voters, set_up.recipe.attempts
        turns = (divmod(attempt, len(voters)) for attempt in range(count))
        places = [Place(voters[voter], draw[voters[voter]][turn]) for turn, voter in turns]
        if (strong := set_up.escalation) is not None:
            places.append(Place(strong, draw[strong][count // len(voters) if strong in voters else 0]))
        return places

    def run_of(self, set_up: SetUp, *, is_judged: bool = False) -> Run:
        return replace(
            self.run,
            voters=[self._participants[name] for name in set_up.voters],
            escalation=None if set_up.escalation is None else self._participants[set_up.escalation],
            line_up=set_up.line_up,
            settings=set_up.settings,
            judge=self.run.judge if is_judged else self._no_judge,
        )

    def conclude(self, set_up: SetUp, draw: Draw) -> Concluded:
        """For a set-up with no reviews."""
        sampled = run, (traces, threshold, _), places, escalation = self._sample(set_up, draw)

        async def concluded() -> Outcome:
            pool, asked = await _pool_and_escalation(run, traces, threshold, escalation)
            if asked and asked["answer"] is not None:
                asked = {**asked, "excerpt": self.stored.excerpt(places[-1]), "reply": ""}
            return await conclude(run, pool, [], NO_REVIEWS, [], asked)

        return self._graded(self._now(concluded()), sampled)

    async def review(self, set_up: SetUp, draw: Draw) -> Concluded:
        """For a set-up with reviews, which are asked for unless the folder has them."""

        def with_excerpts() -> Sampled:
            sampled = self._sample(set_up, draw)
            for trace, place in zip(sampled.replayed.traces, sampled.places, strict=True):
                if passes(trace, sampled.replayed.threshold):
                    trace["excerpt"] = self.stored.excerpt(place)
            return sampled

        sampled = await self.on_a_thread(with_excerpts)
        settings = set_up.settings
        if not set_up.line_up["one_round"]:  # reviews are seeded by the pool's size, so that budgets share them
            settings = settings.model_copy(update={"attempts": max(settings.attempts, self.run.settings.attempts)})
        run = replace(sampled.run, settings=settings, judge=self.run.judge)
        outcome = await review_and_vote(run, sampled.replayed.traces, sampled.replayed.threshold, as_live=True)
        await self.grades.grade([outcome.answer, *(trace["revised_answer"] for trace in outcome.report["traces"])])
        return self._graded(outcome, sampled)

    def majorities(self, set_up: SetUp, draw: Draw) -> np.ndarray:
        """For the first 1, 2, ... attempts of a plain majority: whether it is right, its tokens, its longest trace."""
        run, (traces, *_), places, _ = self._sample(set_up, draw)
        leader, right = None, []
        for size, trace in enumerate(traces, 1):
            if trace["answer"] not in (None, leader):  # one more vote for the leader changes nothing
                leader = self._decide(set_up, run, traces[:size], None, None).answer
            right.append(self._is_right(leader, traces[:size], places))
        lengths = [trace["tokens"] for trace in traces]
        return np.column_stack([right, np.cumsum(lengths), np.maximum.accumulate(lengths)])

    def _sample(self, set_up: SetUp, draw: Draw) -> Sampled:
        measure, count = set_up.settings.confidence_measure, set_up.recipe.attempts
        places = self.places(set_up, draw)
        recorded = [self.pool(model, measure)[attempt] for model, attempt in places[:count]]
        # What counts as agreement among calls, objects and prose depends on the answers so far.
        groups = self._groups_for_stopping if self.run.kind.is_whole_reply else self._groups
        replayed = replay(
            recorded, set_up.recipe, groups, self.run.kind.is_prose, lambda n: self.most_together[places[n].model]
        )
        escalation: Trace | None = None
        if (strong := set_up.escalation) is not None:
            whole = with_scores(self.pool(strong, measure)[places[-1].attempt].trace, {0: Profile()})
            escalation = {**whole, "attempt": count, "phase": "escalation"}
        grouped = self._groups.keys() & answers_of([*replayed.traces, *filter(None, [escalation])])
        run = self.run_of(set_up, is_judged=len(grouped) > 1)  # a lone reply costs no grouping
        return Sampled(run, replayed, places, escalation)

    def _groups_for_stopping(self, answers: Sequence[str]) -> Groups:
        async def grouped() -> Groups:
            await self.run.kind.fit(answers)
            return await self.run.kind.group_for_stopping(answers)

        if (key := tuple(answers)) not in self._stopping:
            self._stopping[key] = self._now(grouped()) if len(set(key)) > 1 else {answer: answer for answer in key}
        return self._stopping[key]

    def _decide(
        self, set_up: SetUp, run: Run, traces: Sequence[Trace], threshold: float | None, escalation: Trace | None
    ) -> _Decision:
        """Many set-ups come down to the same ballots, so each such vote is held once."""

        async def decided() -> _Decision:
            pool, asked = await _pool_and_escalation(run, traces, threshold, escalation)
            count = await count_votes(run, pool, [], asked)
            answer = count.decider["answer"] if count.decider else count.final[0].answer if count.final else None
            return _Decision(answer, await confidence_in(run, count), asked is not None)

        voters = set_up.voters
        # It matters who votes only if a model may repeat itself.
        counted = [trace["attempt"] for trace in run.without_repeats([*traces, *filter(None, [escalation])])]
        who = len(voters), run.is_greedy, tuple(counted)
        ballots = tuple(
            (
                trace["answer"],
                trace["status"],
                trace["reason"],
                trace["stability"],
                trace["tokens"] > 0,
                can_agree(trace),
            )
            for trace in (*traces, *filter(None, [escalation]))
        )
        key = set_up.recipe, who, threshold, ballots, escalation is None
        if (decision := self._decisions.get(key)) is None:
            decision = self._decisions[key] = self._now(decided())
        return decision

    def _graded(self, outcome: Outcome, sampled: Sampled) -> Concluded:
        right = self._is_right(outcome.answer, outcome.report["traces"], sampled.places)
        return Concluded(outcome, right, sampled.places, sampled.replayed.ticks)

    def _is_right(self, answer: str | None, traces: Sequence[Mapping[str, Any]], places: Sequence[Place]) -> bool:
        """By the trace whose reply is given back, because recorded verdicts may differ on equal answers."""
        if answer is None:  # a model alone keeps its recorded verdict, or the baseline would be too easy to beat
            return len(traces) == 1 and self.grades.of_trace.get(places[0], False)
        backers = [trace for trace in traces if trace["answer"] == answer]
        if not backers:
            return self.grades.is_right(answer)
        winner = backers[-1] if backers[-1]["phase"] == "escalation" else backers[0]
        return self.grades.of_trace[places[winner["attempt"]]]

    def _now(self, work: Coroutine[Any, Any, T]) -> T:
        assert self._loop
        return self._loop.run_until_complete(work)

    @contextmanager
    def _own_loop(self) -> Iterator[None]:
        """Models belong to the background loop, so the judge may ask none from here."""
        ask, self.run.judge.ask, self._loop = self.run.judge.ask, None, _InlineLoop()
        try:
            yield
        finally:
            self._loop.close()
            self.run.judge.ask, self._loop = ask, None


async def _pool_and_escalation(
    run: Run, traces: Sequence[Trace], threshold: float | None, escalation: Trace | None
) -> tuple[Pool, Trace | None]:
    pool = await gather_pool(run, traces, threshold)
    return pool, escalation if escalation and await is_contested(run, pool) else None


def cost_of(usages: Mapping[str, ModelUsage]) -> float:
    return sum(usage.get("cost", 0.0) for usage in usages.values())
