"""Replaying one problem's stored traces under any set-up, with the schedule and the tally of a live run."""

import asyncio
import random
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kind import Call, Groups
from pacer_graph.apps.evaluation.attempts import Place, StoredAttempts
from pacer_graph.apps.evaluation.grading import Grades
from pacer_graph.apps.evaluation.set_ups import SetUp
from pacer_graph.engine.report import report_of, verdicts_paid_for
from pacer_graph.engine.run import Run
from pacer_graph.graph import reviewed
from pacer_graph.method.replay import Replayed, WholeTrace, replay, replay_reviews
from pacer_graph.method.schedule import MOST_TOGETHER
from pacer_graph.method.screening import Profile, passes, with_scores
from pacer_graph.method.spending import all_spent, total_cost
from pacer_graph.method.stopping import OneRound
from pacer_graph.method.tally import gather_pool, prose_of, tally
from pacer_graph.records import ModelUsage, Report, Trace, answers_of, can_agree
from pacer_graph.settings import Measure

Draw = dict[str, list[int]]
"""For each model, the numbers of its stored attempts, in the order in which a replay gets them."""


def draws(key: str, sizes: Mapping[str, int], attempts: Mapping[str, int], resamples: int | None) -> list[Draw]:
    """Without `resamples`, the order of sampling. Else shuffles, or draws with replacement if a pool is small."""
    if resamples is None:
        return [{model: list(range(count)) for model, count in attempts.items()}]
    chance = random.Random(key)

    def order(model: str) -> list[int]:
        draw = chance.sample if attempts[model] <= sizes[model] else chance.choices
        return draw(range(sizes[model]), k=attempts[model])

    return [{model: order(model) for model in attempts} for _ in range(resamples)]


ANY_WORDS = "(no call)"
"""Stands for every reply in prose, where no model can say which of them agree."""

_NO_JUDGE = Judge("")


class Sampled(NamedTuple):
    """A replay up to its vote."""

    replayed: Replayed
    places: list[Place]
    """Where each attempt is stored, and then the escalation."""
    escalation: Trace | None
    """What the stronger model says, if it comes to be asked."""


class ReplayedVote(NamedTuple):
    right: bool
    confidence: float | None
    tokens: int
    cost: float
    """Of those models that have prices."""
    tool_set: int
    """The place in `Replays.tool_sets` of the tools that the winner calls."""


class Concluded(NamedTuple):
    """A replay with the report of a live run."""

    answer: str | None
    report: Report
    right: bool
    places: list[Place]
    sampling_ticks: int


class _Decision(NamedTuple):
    answer: str | None
    confidence: float | None
    escalated: bool


class Replays:
    """The plain methods may block."""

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
        self._groups: Groups = {}
        self._pools: dict[tuple[str, Measure], list[WholeTrace]] = {}
        self._stopping: dict[tuple[str, ...], Groups] = {}
        self._rounds: dict[tuple[Place, ...], Replayed] = {}
        self._decisions: dict[Hashable, _Decision] = {}

    async def prepare(self) -> None:
        """Check, group and grade all the answers, so that no replay has to ask anything."""
        run, stored = self.run, self.stored
        await stored.apply_check()
        traces = [trace for _, trace in sorted(stored.traces.items())]
        self._groups = await run.count(self._groups_of_words, traces)
        await self.grades.grade_traces(stored)
        for verdict in run.judge.verdicts.values():
            # Without the name, each set-up's own first voter is charged for it.
            self.judged_by = verdict.pop("model", None) or self.judged_by
        if run.kind.reads_calls and not run.judges:
            for trace in traces:
                if trace["answer"] is not None and prose_of(run.kind)(trace["answer"]):
                    trace["answer"] = ANY_WORDS
            await run.count(self._groups_of_words, traces)

    def _groups_of_words(self, traces: Sequence[Trace]) -> Groups:
        callless = [answer for answer in answers_of(traces) if not self.run.kind.answer(answer).calls]
        return self.run.kind.grouping(callless).groups(callless)

    def pool(self, model: str, measure: Measure) -> list[WholeTrace]:
        if (model, measure) not in self._pools:
            self._pools[model, measure] = self.stored.whole(model, measure, self.sizes[model])
        return self._pools[model, measure]

    def vote(self, set_up: SetUp, draw: Draw) -> ReplayedVote:
        """The result of a set-up with no reviews. It skips the report, which takes longer than the rest."""
        (traces, threshold, _), places, escalation = self._sample(set_up, draw)
        decision = self._decide(set_up, traces, threshold, escalation)
        asked = [*traces, escalation] if escalation and decision.escalated else traces
        verdicts = verdicts_paid_for(self._judge_of([*traces, *filter(None, [escalation])]), asked)
        spent = list(all_spent(set_up.recipe, asked, self.run.prompt_size, verdicts=verdicts))
        tokens, cost = sum(one.tokens for one in spent), total_cost(spent, set_up.prices)
        right = self._is_right(decision.answer, asked, places)
        return ReplayedVote(right, decision.confidence, tokens, cost, self.tool_set(decision.answer))

    def tool_set(self, answer: str | None) -> int:
        if answer not in self._tool_set_of:
            self._tool_set_of[answer] = self.tool_set_of(self.run.kind.answer(answer or "").calls)
        return self._tool_set_of[answer]

    def tool_set_of(self, calls: Iterable[Call]) -> int:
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

    def conclude(self, set_up: SetUp, draw: Draw) -> Concluded:
        """For a set-up with no reviews."""
        sampled = (traces, threshold, _), _, escalation = self._sample(set_up, draw)
        counted = tally(set_up.recipe, self.run.kind, traces, threshold, (), escalation)
        run = replace(self._run_of(set_up), judge=self._judge_of([*traces, *filter(None, [escalation])]))
        return self._graded(counted.answer, report_of(run, counted), sampled)

    async def review(self, set_up: SetUp, draw: Draw) -> Concluded:
        """For a set-up with reviews, which the graph asks for unless the folder has them."""

        def with_excerpts() -> Sampled:
            sampled = self._sample(set_up, draw)
            for trace, place in zip(sampled.replayed.traces, sampled.places, strict=True):
                if passes(trace, sampled.replayed.threshold):
                    trace["excerpt"] = self.stored.excerpt(place)
            return sampled

        sampled = (traces, threshold, _), *_ = await asyncio.to_thread(with_excerpts)
        run = self._run_of(set_up)
        if not set_up.line_up["one_round"]:  # reviews are seeded by the pool's size, so that budgets share them
            run.settings = run.settings.model_copy(
                update={"attempts": max(len(traces), self.run.settings.most_attempts)}
            )
        state = await reviewed(run, traces, threshold)
        pool = await run.count(gather_pool, run.recipe, run.kind, traces, threshold)
        reviews = await run.count(replay_reviews, pool, state["reviews"])
        counted = await run.count(tally, run.recipe, run.kind, traces, threshold, reviews)
        await self.grades.grade([counted.answer, *(review["revised_answer"] for review in reviews)])
        report = report_of(run, counted, state["packet"], state["review_plan"], reviews)
        return self._graded(counted.answer, report, sampled)

    def majorities(self, set_up: SetUp, draw: Draw) -> np.ndarray:
        """For the first 1, 2, ... attempts of a plain majority: whether it is right, its tokens, its longest trace."""
        (traces, *_), places, _ = self._sample(set_up, draw)
        leader, right = None, []
        for size, trace in enumerate(traces, 1):
            if trace["answer"] not in (None, leader):  # one more vote for the leader changes nothing
                leader = self._decide(set_up, traces[:size], None, None).answer
            right.append(self._is_right(leader, traces[:size], places))
        lengths = [trace["tokens"] for trace in traces]
        return np.column_stack([right, np.cumsum(lengths), np.maximum.accumulate(lengths)])

    def _sample(self, set_up: SetUp, draw: Draw) -> Sampled:
        """Rounds that differ only in whom they escalate to share their traces, which only a review would change."""
        measure, count = set_up.settings.confidence_measure, set_up.recipe.attempts
        places = self.places(set_up, draw)
        if set_up.recipe.stop == OneRound(escalates=True) and not set_up.recipe.steps.scores:
            if (replayed := self._rounds.get(key := tuple(places[:count]))) is None:
                replayed = self._rounds[key] = self._replay(set_up, places)
        else:
            replayed = self._replay(set_up, places)
        escalation: Trace | None = None
        if (strong := set_up.escalation) is not None:
            whole = with_scores(self.pool(strong, measure)[places[-1].attempt].trace, {0: Profile()})
            escalation = {**whole, "attempt": count, "phase": "escalation"}
        return Sampled(replayed, places, escalation)

    def _replay(self, set_up: SetUp, places: Sequence[Place]) -> Replayed:
        measure, recipe, kind = set_up.settings.confidence_measure, set_up.recipe, self.run.kind
        recorded = [self.pool(model, measure)[attempt] for model, attempt in places[: recipe.attempts]]
        # What counts as agreement among calls, objects and prose depends on the answers so far.
        groups = self._groups_for_stopping if kind.is_whole_reply else self._groups
        return replay(recorded, recipe, groups, prose_of(kind), lambda n: self.most_together[places[n].model])

    def _run_of(self, set_up: SetUp) -> Run:
        return replace(
            self.run,
            voters=[self._participants[name] for name in set_up.voters],
            escalation=None if set_up.escalation is None else self._participants[set_up.escalation],
            line_up=set_up.line_up,
            settings=set_up.settings,
        )

    def _judge_of(self, traces: Sequence[Trace]) -> Judge:
        """A lone reply in prose would have cost no grouping."""
        return self.run.judge if len(self._groups.keys() & answers_of(traces)) > 1 else _NO_JUDGE

    def _groups_for_stopping(self, answers: Sequence[str]) -> Groups:
        if (key := tuple(answers)) not in self._stopping:
            self._stopping[key] = self.run.kind.grouping(answers).groups_for_stopping(answers)
        return self._stopping[key]

    def _decide(
        self, set_up: SetUp, traces: Sequence[Trace], threshold: float | None, escalation: Trace | None
    ) -> _Decision:
        """Many set-ups come down to the same ballots, so each such vote is held once."""
        recipe, everyone = set_up.recipe, [*traces, *filter(None, [escalation])]
        # It matters who votes only if a model may repeat itself.
        who = len(recipe.voters), recipe.is_greedy, *(trace["attempt"] for trace in recipe.without_repeats(everyone))
        ballots = tuple(
            (one["answer"], one["status"], one["reason"], one["stability"], one["tokens"] > 0, can_agree(one))
            for one in everyone
        )
        key = recipe.stop, recipe.attempts, recipe.warmup, who, threshold, ballots, escalation is None
        if (decision := self._decisions.get(key)) is None:
            counted = tally(recipe, self.run.kind, traces, threshold, (), escalation)
            decision = self._decisions[key] = _Decision(counted.answer, counted.confidence, bool(counted.escalation))
        return decision

    def _graded(self, answer: str | None, report: Report, sampled: Sampled) -> Concluded:
        right = self._is_right(answer, report["traces"], sampled.places)
        return Concluded(answer, report, right, sampled.places, sampled.replayed.ticks)

    def _is_right(self, answer: str | None, traces: Sequence[Mapping[str, Any]], places: Sequence[Place]) -> bool:
        """By the trace whose reply is given back, because recorded verdicts may differ on equal answers."""
        if answer is None:  # a model alone keeps its recorded verdict, or the baseline would be too easy to beat
            return len(traces) == 1 and self.grades.of_trace.get(places[0], False)
        backers = [trace for trace in traces if trace["answer"] == answer]
        if not backers:
            return self.grades.is_right(answer)
        winner = backers[-1] if backers[-1]["phase"] == "escalation" else backers[0]
        return self.grades.of_trace[places[winner["attempt"]]]


def cost_of(usages: Mapping[str, ModelUsage]) -> float:
    return sum(usage.get("cost", 0.0) for usage in usages.values())
