"""The answers that a stopping rule counts, grouped as they come in."""

from collections.abc import Sequence

from pacer_graph.engine.run import Run
from pacer_graph.method.vote import Groups
from pacer_graph.records import Trace


class Ballots:
    """They are grouped in the order of their attempts, so that timing cannot change the groups."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._answers: dict[int, str] = {}
        self._groups: Groups = {}

    async def groups_with(self, traces: Sequence[Trace]) -> Groups:
        self._run.judge.remember(verdict for trace in traces for verdict in trace.get("verdicts", ()))
        if fresh := self._counted(traces):
            self._answers |= fresh
            await self._run.kind.fit(answers := _in_order(self._answers))
            self._groups = await self._run.kind.group_for_stopping(answers)
        return self._groups

    async def ask_judge_about(self, traces: Sequence[Trace]) -> None:
        """One request groups them all, so that `groups_with` then needs none for each."""
        answers = _in_order(self._answers | self._counted(traces))
        if any(map(self._run.kind.is_prose, answers)):
            await self._run.kind.group_for_stopping(answers)

    def has_prose(self, traces: Sequence[Trace]) -> bool:
        return any(map(self._run.kind.is_prose, self._counted(traces).values()))

    def _counted(self, traces: Sequence[Trace]) -> dict[int, str]:
        if not self._run.recipe.stop.counts_ballots:
            return {}
        return {trace["attempt"]: trace["answer"] for trace in traces if trace["answer"] is not None}


def _in_order(answers: dict[int, str]) -> list[str]:
    return [answer for _, answer in sorted(answers.items())]
