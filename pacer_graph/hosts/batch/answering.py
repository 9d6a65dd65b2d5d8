"""Keeping the server full with the rows that have no answer yet."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from langchain_core.messages import convert_to_messages

from pacer_graph.errors import InputError, PacerError
from pacer_graph.graph import wire
from pacer_graph.hosts.batch.journal import SavedAnswers
from pacer_graph.hosts.batch.results import Result, result_of
from pacer_graph.hosts.batch.source import Asked, Source
from pacer_graph.hosts.model_call import model_call_config
from pacer_graph.models.errors import Denied, LogprobsRefused, Transient, Unreachable
from pacer_graph.models.faults import without_remedy
from pacer_graph.nodes.step import Setup
from pacer_graph.problems.layout import Question
from pacer_graph.records import Report
from pacer_graph.runtime import background
from pacer_graph.settings import Settings

DOUBTFUL_BELOW = 0.6
"""Unless `min_confidence` is set."""
_HARMLESS_QUESTION = "What is 1 + 1?"


@dataclass
class Counts:
    """Counters that a display may read from another thread."""

    rows: int
    doubtful_below: float
    answered: int = 0
    doubtful: int = 0
    incomplete: int = 0
    """Answers whose vote lacks a model, or many of its attempts."""
    failed: int = 0
    asked: int = 0
    tokens: int = 0
    """This and `asked` count this run alone."""
    warned: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, str] = field(default_factory=dict)
    """One message for each code."""
    costs: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """In this run, of each model that has prices."""

    def add_row(self, result: Result) -> None:
        if result.answer is None:
            self.failed += 1
            return
        self.answered += 1
        self.incomplete += result.error is not None
        self.doubtful += bool(result.error) or result.confidence is None or result.confidence < self.doubtful_below

    def add_run(self, report: Report) -> None:
        self.asked += 1
        self.tokens += report["tokens"]["total"]
        for warning in report["warnings"]:
            self.warned[warning["code"]] += 1
            self.warnings.setdefault(warning["code"], warning["message"])
        for name, usage in report["models"].items():
            if "cost" in usage:
                self.costs[name] += usage["cost"]


def answer_rows(setup: Setup, source: Source, journal: SavedAnswers, counts: Counts) -> PacerError | None:
    """Gives back the fault that stopped it early, if one did."""
    batch, waiting = _Batch(setup, journal, counts), iter(source)

    async def work() -> None:
        for asked in waiting:
            counts.add_row(await batch.result(asked, asked.question) if asked.question else Result())

    # A race keeps at least three streams open, and a question's last trace only one.
    at_once = max(2, setup.settings.concurrency // min(3, setup.settings.attempts) + 1)
    asyncio.run(background.together(work() for _ in range(at_once)))
    return batch.stopped_by


class _Batch:
    def __init__(self, setup: Setup, journal: SavedAnswers, counts: Counts) -> None:
        self.stopped_by: PacerError | None = None
        self._setup, self._journal, self._counts = setup, journal, counts
        self._voters = len(setup.team.roles(setup.settings).voters)  # a wrong name would otherwise fail every row
        self._graph = wire(setup)
        self._in_use: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._probing = asyncio.Lock()

    async def result(self, asked: Asked, question: Question) -> Result:
        # A question that is listed twice is asked once.
        async with self._in_use.setdefault(self._journal.key(asked), asyncio.Lock()):
            result = self._journal.get(asked) or Result()
            if (result.answer is None or result.error) and not self.stopped_by:
                try:
                    fresh = await self._ask(question, asked.answer_format)
                except PacerError as error:
                    fresh = Result(error=await self._explained(error))
                if fresh.answer is not None or result.answer is None:
                    self._journal.put(asked, result := fresh)
            return result

    async def _ask(self, question: Question, answer_format: str | None) -> Result:
        config = None
        # The answer may then be a whole reply, which must not speak of a review.
        if not question.is_plain or self._setup.settings.answer_format in ("free", "auto"):
            overrides = {"answer_format": answer_format} if answer_format else None
            config = model_call_config({**question.request, "pacer": overrides})
        given: dict[str, Any] = {"question": question.text}
        try:
            if question.messages:
                given = {"messages": convert_to_messages(question.messages)}
        except ValueError as error:
            raise InputError(f"The conversation cannot be sent: {' '.join(str(error).split()):.200}") from None
        out = await self._graph.ainvoke(given, config)
        self._counts.add_run(out["pacer"])
        return result_of(out)

    async def _explained(self, error: PacerError) -> str:
        """The row's error. One that every other row would meet too stops the batch."""
        is_general = isinstance(error, Unreachable | LogprobsRefused)
        if not is_general and isinstance(error, Denied | Transient):
            async with self._probing:
                if not self.stopped_by and await self._server_works():
                    return f"{without_remedy(str(error))} It answers other questions."
                is_general = True
        if is_general:
            self.stopped_by = self.stopped_by or error
        return str(error)

    async def _server_works(self) -> bool:
        """A firewall that dislikes one row says the same as a server that dislikes the key, so we ask once more."""
        kept = self._setup.settings.model_dump(include={"voters", "concurrency", "wait_for_server"})
        settings = Settings(**kept, method="majority", attempts=self._voters, max_tokens=16)
        try:
            await wire(Setup(self._setup.team, settings)).ainvoke({"question": _HARMLESS_QUESTION})
        except PacerError as error:
            return not isinstance(error, Denied | Transient)
        return True
