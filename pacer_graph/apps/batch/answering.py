"""Keeping the server full with the rows that have no answer yet."""

import asyncio
import hashlib
import json
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from langchain_core.messages import HumanMessage, convert_to_messages

from pacer_graph import background
from pacer_graph.apps.batch.results import result_of
from pacer_graph.apps.batch.source import Asked, Source
from pacer_graph.apps.problems.questions import RowQuestion
from pacer_graph.apps.problems.tools import with_chat_tool_choice
from pacer_graph.errors import InputError, PacerError
from pacer_graph.graph import build_graph
from pacer_graph.hosts.model_call import aanswer, model_call
from pacer_graph.invocation import GraphSpec
from pacer_graph.models.base import Model
from pacer_graph.models.errors import Denied, LogprobsRefused, Transient, Unreachable, without_remedy
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.records import Report
from pacer_graph.settings import Settings
from pacer_graph.stored.keys import hashed_settings
from pacer_graph.stored.progress_files import Origin, RowResult, SavedAnswers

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
    warnings: dict[str, tuple[int, str]] = field(default_factory=dict)
    """For each code, the first line that has it, and the message there."""
    origins: Counter[str] = field(default_factory=Counter)
    """Of the answers."""
    now: Origin = field(default_factory=Origin)
    costs: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """In this run, of each model that has prices."""

    def add_row(self, line: int, result: RowResult) -> None:
        if result.answer is None:
            self.failed += 1
            return
        self.answered += 1
        self.incomplete += result.error is not None
        is_unsure = result.confidence is None or result.confidence < self.doubtful_below
        self.doubtful += bool(is_unsure or result.error or result.doubts)
        self.origins[result.origin] += 1
        for code, message in result.warnings.items():
            self.warned[code] += 1
            self.warnings[code] = min(self.warnings.get(code, (line, message)), (line, message))

    def reused(self) -> Iterator[tuple[Origin, int]]:
        """How many answers each earlier run has given."""
        origins = ((Origin(*json.loads(origin)), count) for origin, count in self.origins.items())
        return ((origin, count) for origin, count in origins if origin.run != self.now.run)

    def add_run(self, report: Report) -> None:
        self.asked += 1
        self.tokens += report["tokens"]["total"]
        for name, usage in report["models"].items():
            if "cost" in usage:
                self.costs[name] += usage["cost"]


def answer_rows(
    spec: GraphSpec, source: Source, journal: SavedAnswers, counts: Counts, local_model: str | None = None
) -> PacerError | None:
    """Gives back the fault that stopped it early, if one did."""
    batch, waiting = _Batch(spec, journal, counts, local_model), iter(source)

    async def work() -> None:
        for asked in waiting:
            counts.add_row(asked.row.line, await batch.result(asked, asked.question) if asked.question else RowResult())

    # A race keeps at least three streams open, and a question's last trace only one.
    at_once = max(2, spec.settings.concurrency // min(3, spec.settings.most_attempts) + 1)
    asyncio.run(background.together(work() for _ in range(at_once)))
    counts.now = batch.origin
    return batch.stopped_by


class _Batch:
    def __init__(self, spec: GraphSpec, journal: SavedAnswers, counts: Counts, local_model: str | None) -> None:
        self.stopped_by: PacerError | None = None
        self._spec, self._journal, self._counts = spec, journal, counts
        roles = spec.team.roles(spec.settings)  # a wrong name would otherwise fail every row
        self._voters = len(roles.voters)
        made_with = [
            hashed_settings(spec.settings),
            [[model.label, model.label and model.name, _fields_of(model)] for model in roles.everyone],
            local_model,
        ]
        digest = hashlib.sha256(json.dumps(made_with, sort_keys=True, default=str).encode()).hexdigest()
        self.origin = Origin(uuid.uuid4().hex[:12], digest[:12], [one.label or one.name for one in roles.voters])
        self._graph = build_graph(spec)
        self._in_use: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._probing = asyncio.Lock()

    async def result(self, asked: Asked, question: RowQuestion) -> RowResult:
        # A question that is listed twice is asked once.
        async with self._in_use.setdefault(self._journal.key(asked), asyncio.Lock()):
            result = asked.in_own_terms(self._journal.get(asked) or RowResult())
            if (result.answer is None or result.error) and not self.stopped_by:
                try:
                    fresh = await self._ask(question, asked.answer_format)
                except PacerError as error:
                    fresh = RowResult(error=await self._explained(error))
                if fresh.answer is not None or result.answer is None:
                    self._journal.put(asked, fresh := fresh._replace(origin=json.dumps(self.origin)))
                    result = asked.in_own_terms(fresh)
            return result

    async def _ask(self, question: RowQuestion, answer_format: str | None) -> RowResult:
        try:
            messages = convert_to_messages(question.messages or ())
        except ValueError as error:
            raise InputError(f"The conversation cannot be sent: {' '.join(str(error).split()):.200}") from None
        # The answer may then be a whole reply, which must not speak of a review.
        if answer_format or not question.is_plain or self._spec.settings.answer_format in ("free", "auto"):
            arguments = with_chat_tool_choice(question.request)
            arguments["pacer"] = {"answer_format": answer_format} if answer_format else None
            result = await aanswer(self._spec, model_call(messages or [HumanMessage(question.text)], arguments))
            out: Any = {"answer": result.answer, "pacer": result.report, "messages": [result.message()]}
        else:
            out = await self._graph.ainvoke({"question": question.text})
        self._counts.add_run(out["pacer"])
        if self.origin.voters == [None]:  # its server has now told its name
            self.origin = self.origin._replace(voters=list(out["pacer"]["models"])[:1])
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
        kept = self._spec.settings.model_dump(include={"voters", "concurrency", "wait_for_server"})
        settings = Settings(**kept, method="majority", attempts=self._voters, max_tokens=16)
        try:
            await build_graph(GraphSpec(self._spec.team, settings)).ainvoke({"question": _HARMLESS_QUESTION})
        except PacerError as error:
            return not isinstance(error, Denied | Transient)
        return True


def _fields_of(model: Model) -> dict[str, Any]:
    return dict(model.connection.body if isinstance(model, OpenAIModel) else model.fields)
