"""One problem's pool: sampled to the end once, then read back for replays."""

from array import array
from collections.abc import Callable
from dataclasses import replace

from pacer_graph.engine.excerpts import make_excerpt
from pacer_graph.engine.run import Run, off_loop
from pacer_graph.engine.sampler import Sampler
from pacer_graph.engine.traces import unstarted
from pacer_graph.evaluation.folder import FOLDER_FORMAT, Recording, packed, unpacked
from pacer_graph.evaluation.log import Log
from pacer_graph.evaluation.replay import Scanned, scan_trace
from pacer_graph.prompts.templates import solve_template
from pacer_graph.server.call import Call
from pacer_graph.settings import merged
from pacer_graph.state import Excerpt


class Pool:
    """Holds a few numbers for each attempt. Text stays on disk until a review needs it."""

    def __init__(self, run: Run, log: Log[Recording]) -> None:
        self._run = run
        self._log = log
        self._scanned: dict[int, Scanned] = {}
        self._offsets: dict[int, int] = {}
        self._excerpts: dict[int, Excerpt] = {}

    async def fill(self, on_attempt: Callable[[int | None], None]) -> list[Scanned]:
        """Sample what is missing. `on_attempt` gets each one's new tokens, or None if it was on disk."""
        await off_loop(self._scan)
        attempts = range(self._run.settings.attempts)
        for _ in self._scanned:
            on_attempt(None)
        if len(self._scanned) < len(attempts):
            await self._sample(attempts, on_attempt)
            await off_loop(self._scan)
        # A failed attempt is not stored, so that the next run tries it again.
        return [
            self._scanned.get(n) or Scanned(unstarted(n, "online", "failed", "the server failed")) for n in attempts
        ]

    def excerpt(self, attempt: int) -> Excerpt:
        if attempt not in self._excerpts:
            record = self._log.read(self._offsets[attempt])
            self._excerpts[attempt] = make_excerpt(record.text, unpacked("I", record.token_lengths), self._run.settings)
        return self._excerpts[attempt]

    async def _sample(self, attempts: range, on_attempt: Callable[[int | None], None]) -> None:
        to_the_end = merged(self._run.settings, {"stop_confidence": None, "token_budget": None})
        sampler = Sampler(replace(self._run, settings=to_the_end), "online", attempts, [], None, self._record)
        for known in self._scanned.values():
            sampler.restore(known.trace)
        missing = len(attempts) - len(self._scanned)
        try:
            while missing:
                for trace in await sampler.collect():
                    missing -= 1
                    on_attempt(trace["tokens"])
        finally:
            await sampler.close()

    def _record(self, attempt: int, call: Call, confidences: "array[float]") -> None:
        said = call.transcript
        if call.status != "failed":
            lengths, scores = packed(said.token_lengths), packed(confidences)
            self._log.append(
                Recording(
                    FOLDER_FORMAT,
                    attempt,
                    call.status,
                    call.reason,
                    said.tokens,
                    said.prompt_tokens,
                    said.text,
                    lengths,
                    scores,
                )
            )

    def _scan(self) -> None:
        settings, judge = self._run.settings, self._run.judge
        for offset, record in self._log.scan():
            if record.attempt < settings.attempts and record.attempt not in self._scanned:
                trace = unstarted(record.attempt, "online", record.status, record.reason)
                trace.update(
                    {
                        "tokens": record.tokens,
                        "length": record.tokens,
                        "requests": 1,
                        "prompt_tokens": record.prompt_tokens,
                    }
                )
                if record.status == "finished":
                    trace["answer"] = judge.trace_answer(record.text, solve_template(settings))
                self._scanned[record.attempt] = scan_trace(trace, unpacked("d", record.confidences), settings.window)
                self._offsets[record.attempt] = offset
