"""All attempts at one problem: sampled to their end once, then read back for replays."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import replace

from pacer_graph.engine.excerpts import make_excerpt
from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.engine.traces import make_trace
from pacer_graph.evaluation.folder import Recording
from pacer_graph.evaluation.log import Log
from pacer_graph.method.auto import with_scores
from pacer_graph.method.replay import WholeTrace
from pacer_graph.method.stability import profile, scored_count
from pacer_graph.records import Completion, Excerpt, LineUp, Trace, unstarted
from pacer_graph.settings import STOP_RULES, Measure, merged


class StoredAttempts:
    """Holds a few numbers for each attempt. Text stays on disk until a review or a page needs it."""

    def __init__(self, run: Run, log: Log[Recording], windows: Collection[int], measures: Collection[Measure]) -> None:
        self._run = run
        self._log = log
        self._windows = windows
        self._known: dict[Measure, dict[int, WholeTrace]] = {measure: {} for measure in measures}
        self._offsets: dict[int, int] = {}
        self._excerpts: dict[int, Excerpt] = {}
        self.lacks_top_token = False
        """Whether some attempt was stored with confidences under top_k alone."""

    @property
    def size(self) -> int:
        return max(self._offsets, default=-1) + 1

    def scan(self) -> None:
        """Read what the folder has, under today's rules for answers. This blocks."""
        for offset, record in self._log.scan():
            if record.attempt not in self._offsets:
                self._offsets[record.attempt], trace = offset, self._trace_of(record)
                self.lacks_top_token |= bool(trace["scored"]) and not record.top_token
                for measure, known in self._known.items():
                    confidences = record.completion(measure).confidences
                    profiles = {window: profile(confidences, window) for window in self._windows}
                    scored = with_scores({**trace, "scored": scored_count(confidences)}, profiles)
                    known[record.attempt] = WholeTrace(scored, profiles)

    async def fill(self, on_attempt: Callable[[int | None], None]) -> None:
        """Sample what is missing. `on_attempt` gets each one's new tokens, or None if it was on disk."""
        attempts = range(self._run.settings.attempts)
        missing = [attempt for attempt in attempts if attempt not in self._offsets]
        for _ in range(len(attempts) - len(missing)):
            on_attempt(None)
        if missing:
            await self._sample(missing, on_attempt)
            await asyncio.to_thread(self.scan)

    def whole(self, measure: Measure, count: int) -> list[WholeTrace]:
        # A failed attempt is not stored, so that the next run tries it again.
        known = self._known[measure]
        return [known.get(n) or WholeTrace(unstarted(n, "online", "failed", "the server failed")) for n in range(count)]

    def text(self, attempt: int) -> str:
        return self._log.read(self._offsets[attempt]).text if attempt in self._offsets else ""

    def excerpt(self, attempt: int) -> Excerpt:
        if attempt not in self._excerpts:
            said = self._log.read(self._offsets[attempt]).completion()
            self._excerpts[attempt] = make_excerpt(said.text, said.token_lengths, self._run.settings)
        return self._excerpts[attempt]

    def _trace_of(self, record: Recording) -> Trace:
        trace = make_trace(self._run, record.attempt, "online", record.completion(), {})
        if record.status == "finished" and record.answer is not None:
            trace["answer"] = record.answer
            trace.pop("guessed", None)
        if not (record.text or record.tool_calls):
            trace["digest"] = str(record.attempt)
        trace.pop("reply", None)
        return trace

    async def _sample(self, missing: list[int], on_attempt: Callable[[int | None], None]) -> None:
        # A warm-up that is not pruned runs every attempt to its end.
        attempts = self._run.settings.attempts
        whole = {"warmup": attempts, "prune_warmup": False, "token_budget": None, "keep_percent": 100}
        settings = merged(self._run.settings, {**whole, **dict.fromkeys(STOP_RULES)})
        line_up: LineUp = {**self._run.line_up, "one_round": False}
        run = replace(self._run, settings=settings, line_up=line_up, escalation=None, both_measures=True)
        async with Sampler(run, missing, self._record) as sampler:
            known = self._known[settings.confidence_measure]
            await sampler.take_over([known[n].trace for n in range(attempts) if n in known], None)
            left = len(missing)
            while left:
                for trace in await sampler.collect():
                    left -= 1
                    on_attempt(trace["tokens"])

    def _record(self, attempt: int, said: Completion) -> None:
        if said.status != "failed":
            self._log.append(Recording.of(attempt, said, self._run.settings.confidence_measure))
