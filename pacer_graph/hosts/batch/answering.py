"""Keeping the server full with the rows that have no answer yet."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from pacer_graph.errors import PacerError
from pacer_graph.graph import PacerGraph, wire
from pacer_graph.hosts.batch.journal import Result, SavedAnswers
from pacer_graph.hosts.batch.source import Source
from pacer_graph.hosts.model_call import model_call_config
from pacer_graph.models.errors import Denied, LogprobsRefused, Unreachable
from pacer_graph.models.team import Team
from pacer_graph.nodes.step import Setup
from pacer_graph.records import Report, why_no_answer
from pacer_graph.runtime import background
from pacer_graph.settings import Settings

DOUBTFUL_BELOW = 0.6
"""Unless `min_confidence` is set."""
_HOPELESS = (Denied, Unreachable, LogprobsRefused)
"""Faults that every other row would meet too."""


@dataclass
class Counts:
    """Counters that a display may read from another thread."""

    rows: int
    doubtful_below: float
    answered: int = 0
    doubtful: int = 0
    failed: int = 0
    asked: int = 0
    tokens: int = 0
    """This and `asked` count this run alone."""
    warned: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, str] = field(default_factory=dict)
    """One message for each code."""
    costs: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """In this run, of each model that has prices."""

    def add(self, result: Result) -> None:
        self.failed += result.answer is None
        self.answered += result.answer is not None
        self.doubtful += result.answer is not None and (
            result.error is not None or result.confidence is None or result.confidence < self.doubtful_below
        )


def answer_rows(
    team: Team, settings: Settings, source: Source, journal: SavedAnswers, counts: Counts
) -> PacerError | None:
    """Gives back the fault that stopped it early, if one did."""
    team.roles(settings)  # a wrong name would otherwise fail every row
    graph = wire(Setup(team, settings))
    if settings.answer_format in ("free", "auto"):  # the answer is then a whole reply, which must not speak of a review
        graph = graph.with_config(model_call_config({}))
    waiting, faults = iter(source), list[PacerError]()
    in_use: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def result_of(question: str) -> Result:
        # A question that is listed twice is asked once.
        async with in_use.setdefault(question, asyncio.Lock()):
            result = journal.get(question) or Result()
            if (result.answer is None or result.error) and not faults:
                try:
                    fresh = await _ask(graph, question, counts)
                except PacerError as error:
                    fresh = Result(error=str(error))
                    if isinstance(error, _HOPELESS):
                        faults.append(error)
                if fresh.answer is not None or result.answer is None:
                    journal.put(question, result := fresh)
            return result

    async def work() -> None:
        for asked in waiting:
            counts.add(Result() if asked.question is None else await result_of(asked.question))

    # A race keeps at least three streams open, and a question's last trace only one.
    at_once = max(2, settings.concurrency // min(3, settings.attempts) + 1)
    asyncio.run(background.together(work() for _ in range(at_once)))
    return next(iter(faults), None)


async def _ask(graph: PacerGraph, question: str, counts: Counts) -> Result:
    out = await graph.ainvoke({"question": question})
    report = out["pacer"]
    counts.asked += 1
    counts.tokens += report["tokens"]["total"]
    for warning in report["warnings"]:
        counts.warned[warning["code"]] += 1
        counts.warnings.setdefault(warning["code"], warning["message"])
    for name, usage in report["models"].items():
        if "cost" in usage:
            counts.costs[name] += usage["cost"]
    error = why_no_answer(report) if out["answer"] is None else _missing_model(report)
    return Result(out["answer"], report["confidence"], report["tokens"]["total"], error)


def _missing_model(report: Report) -> str | None:
    """Warnings are not kept with the rows, so an answer that one of the models had no say in must carry the cause."""
    heard = {trace.get("model") for trace in report["traces"] if trace["status"] in ("finished", "truncated")}
    for trace in report["traces"]:
        if trace["status"] == "failed" and trace.get("model") not in heard:
            return f"Answered without {trace.get('model')}, which failed ({trace['reason']})."
    return None
