"""Whether an answer is right. The user's grader wins over a recorded verdict, and that over the gold answer."""

import asyncio
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any

from pacer_graph.answers.choosing import choose_kind
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.answers.kind import AnswerKind, Unusable
from pacer_graph.answers.tool_calls import NO_CALL
from pacer_graph.apps.evaluation.attempts import Place, StoredAttempts
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.engine.run import Run
from pacer_graph.errors import InputError

Grader = Callable[[Any, Mapping[str, Any]], object]


def grading_kind(run: Run) -> AnswerKind:
    """Unlike the vote, a grade never depends on the user's `key` or `effect`."""
    if not (run.own.key or run.own.effect):
        return run.kind
    hidden = any(voter.model.may_hide_tools for voter in run.voters)
    return choose_kind(run.settings, run.problem.get("request", {}), OwnFunctions(), run.judge, may_hide_tools=hidden)


def gold_of(kind: AnswerKind, problem: GoldProblem, grader: Grader | None) -> str | None:
    """As the kind spells it. None if the problem has no gold answer, or one that no reply can match.

    That is an error, unless a grader reads it, or it is only what an agent once did, such as calling an unknown tool.
    """
    try:
        return kind.read_gold(problem.answer) if problem.answer else None
    except Unusable as why:
        if grader or problem.is_logged:
            return None
        raise InputError(f"The problem at line {problem.line}: no reply can match its gold answer: {why}.") from None


class Grades:
    """The verdicts on the answers to one problem."""

    def __init__(self, run: Run, problem: GoldProblem, grader: Grader | None, known: dict[str, bool]) -> None:
        """`known` has the verdicts on answers so far, and gains the new ones."""
        self._run, self._kind = run, grading_kind(run)
        self._problem = problem
        self._grader = grader
        self._answers = known
        self._gold = gold_of(self._kind, problem, grader)
        self._examples: list[str] = []
        self.of_trace: dict[Place, bool] = {}

    async def grade_traces(self, stored: StoredAttempts) -> None:
        answers = {place: trace["answer"] for place, trace in stored.traces.items() if trace["answer"] is not None}
        recorded = {} if self._grader else {place: mark for place, mark in stored.correct.items() if place in answers}
        await self.grade(answer for place, answer in answers.items() if place not in recorded)
        for place, answer in answers.items():
            self.of_trace[place] = recorded[place] if place in recorded else self._answers[answer]
        for place, verdict in recorded.items():
            self._answers.setdefault(answers[place], verdict)
        for place, verdict in () if self._grader else stored.correct.items():
            self.of_trace.setdefault(place, verdict and "rejected" not in stored.traces[place])
        self._examples = list(dict.fromkeys(answer for place, answer in answers.items() if self.of_trace[place]))

    async def grade(self, answers: Iterable[str | None]) -> None:
        new = [answer for answer in dict.fromkeys(answers) if answer is not None and answer not in self._answers]
        if self._grader:
            for answer in new:
                self._answers[answer] = await self._ask(self._grader, answer)
        elif new:
            right = set() if self._gold is None else await self._run.count(self._right_among, self._gold, new)
            self._answers.update({answer: answer in right for answer in new})

    def _right_among(self, gold: str, answers: Sequence[str]) -> set[str]:
        if gold == NO_CALL and self._kind.reads_calls:
            return {answer for answer in answers if not self._kind.answer(answer).calls}
        return self._kind.matching(gold, answers)

    @property
    def wants_call(self) -> bool:
        return bool(self._gold and self._kind.answer(self._gold).calls)

    def is_right(self, answer: str | None) -> bool:
        """For an answer that has been graded."""
        return answer is not None and self._answers.get(answer, False)

    def fields(self, answer: str | None, *, right: bool) -> dict[str, bool]:
        """Whether each field is right. With no gold answer, the nearest right trace stands in for it."""
        golds = self._examples if self._gold is None else [self._gold]
        if not golds:
            return {}
        if answer is None:
            names = self._kind.grade_fields(golds[0], golds[0])
            return dict.fromkeys(["(tool)"] if "(tool)" in names else names, False)
        found = (self._kind.grade_fields(gold, answer) for gold in golds)
        nearest = min(found, key=lambda fields: (len(fields) - sum(fields.values()), -len(fields)))
        return dict.fromkeys(nearest, True) if right else nearest

    async def _ask(self, grader: Grader, answer: str) -> bool:
        where = f"The problem at line {self._problem.line}: --grader"
        used = deepcopy(self._kind.answer(answer).value)
        try:
            verdict = await asyncio.to_thread(grader, used, self._problem.row)
            if inspect.isawaitable(verdict):
                verdict = await verdict
            if verdict in (True, False):
                return bool(verdict)
        except Exception as error:
            raise InputError(f"{where} raised {error!r:.200} on the answer {used!r:.200}.") from None
        raise InputError(f"{where} must return True or False, but gave {verdict!r:.80} for {used!r:.200}.")
