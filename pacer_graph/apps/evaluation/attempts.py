"""All attempts at one problem, by every model: sampled to their end once, then read back for replays."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from pacer_graph.apps.evaluation.folder import Recording
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.engine.excerpts import make_excerpt
from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.engine.traces import checked, make_trace, stored_answer
from pacer_graph.method.replay import WholeTrace
from pacer_graph.method.screening import Profile, profile, scored_count, with_scores
from pacer_graph.records import Completion, Excerpt, ToolCall, Trace, unstarted
from pacer_graph.settings import STOP_RULES, Measure, merged


class Place(NamedTuple):
    """Names one stored attempt."""

    model: str
    """Its name in the models file, or empty for the model that has none."""
    attempt: int


class _Scores(NamedTuple):
    scored: int
    profiles: dict[int, Profile]


class StoredAttempts:
    """Holds a few numbers for each attempt. Text stays on disk until a review or a page needs it."""

    def __init__(
        self,
        run: Run,
        models: Sequence[str],
        log: Log[Recording],
        windows: Collection[int],
        measures: Collection[Measure],
        seen_together: dict[str, int],
    ) -> None:
        """`models` name the voters of `run`. `seen_together` is `Folder.most_together`, and sampling adds to it."""
        self._run = run
        self._voters = dict(zip(models, run.voters, strict=True))
        self._log = log
        self._windows = windows
        self._measures = measures
        self._offsets: dict[Place, int] = {}
        self._scores: dict[tuple[Place, Measure], _Scores] = {}
        self.calls: dict[Place, list[ToolCall]] = {}
        self._excerpts: dict[Place, Excerpt] = {}
        self.traces: dict[Place, Trace] = {}
        self.correct: dict[Place, bool] = {}
        """The verdicts that were recorded with the traces."""
        self.failures: dict[str, str] = {}
        """By model, why its missing attempts could not be had."""
        self.seen_together = seen_together
        self.lacks_top_token = False
        """Whether some attempt was stored with confidences under top_k alone."""

    def size(self, model: str) -> int:
        return max((place.attempt for place in self.traces if place.model == model), default=-1) + 1

    def scan(self) -> None:
        """Read what the folder has, under today's rules for answers. This blocks."""
        for offset, record in self._log.scan():
            place = Place(record.model, record.attempt)
            if place in self._offsets or record.model not in self._voters:
                continue
            self._offsets[place], self.calls[place] = offset, record.tool_calls
            self.traces[place] = trace = self._trace_of(record)
            self.lacks_top_token |= bool(trace["scored"]) and not record.top_token
            if record.correct is not None:
                self.correct[place] = record.correct
            for measure in self._measures if trace["scored"] else ():
                confidences = record.completion(measure).confidences
                profiles = {window: profile(confidences, window) for window in self._windows}
                self._scores[place, measure] = _Scores(scored_count(confidences), profiles)

    async def sample_missing(self, model: str, run: Run, on_attempt: Callable[[int | None], None]) -> None:
        """`run` has the model as its only voter. `on_attempt` gets each attempt's new tokens, or None if it was stored.

        The new attempts are on disk afterwards, and the next `scan` reads them.
        """
        attempts, measure = run.recipe.attempts, run.settings.confidence_measure
        known = [Place(model, n) for n in range(attempts) if Place(model, n) in self.traces]
        missing = [n for n in range(attempts) if Place(model, n) not in self.traces]
        for _ in known:
            on_attempt(None)
        if not missing:
            return

        def record(attempt: int, completion: Completion) -> None:
            if completion.status != "failed":  # so that the next evaluation tries it again
                self._log.append(Recording.of(attempt, completion, measure, model))

        # A warm-up that is not pruned runs every attempt to its end.
        whole = {"warmup": attempts, "prune_warmup": False, "token_budget": None}
        settings = merged(run.settings, {**whole, **dict.fromkeys(STOP_RULES)})
        async with Sampler(replace(run, settings=settings), missing, record) as sampler:
            await sampler.take_over([self._whole(place, measure).trace for place in known], None)
            left = len(missing)
            while left:
                for trace in await sampler.collect():
                    left -= 1
                    on_attempt(trace["tokens"])
        if len(missing) > 1:  # only a request for several shows whether the server ignores, caps or refuses `n`
            (voter,) = run.voters
            most = voter.model.most_together(run.fields, voter.options)
            self.seen_together[model] = min(most, self.seen_together.get(model, most))

    async def apply_check(self) -> None:
        for place, trace in self.traces.items() if self._run.own.check else ():
            if trace["answer"] is not None:
                self.traces[place] = await checked(self._run, trace, stored_answer(self._run, trace, self.calls[place]))

    def whole(self, model: str, measure: Measure, count: int) -> list[WholeTrace]:
        """Each has the whole prompt, though it may have shared a request when it was sampled."""
        pool = [self._whole(Place(model, attempt), measure) for attempt in range(count)]
        counted = max(known.trace["prompt_tokens"] for known in pool)
        for trace, _ in pool:
            if not (trace["tokens"] or trace["prompt_tokens"] or trace["status"] == "finished"):
                trace["requests"] = 0  # it failed before the model saw it, which costs nothing
                continue
            trace["prompt_tokens"] = trace["prompt_tokens"] or counted or self._run.prompt_size
            if not counted:
                trace["usage_is_estimated"] = True
        return pool

    def most_together(self, model: str) -> int | None:
        """How many of its attempts a live run could put in one request. None if nothing tells."""
        voter = self._voters[model]
        is_alone = voter.options.server.get("one_choice") or not self._run.may_share_requests(voter)
        return 1 if is_alone else self.seen_together.get(model)

    def text(self, place: Place) -> str:
        """The reply, followed by its calls."""
        if place not in self._offsets:
            return ""
        record = self._log.read(self._offsets[place])
        calls = (f"{json.dumps(call['name'])[1:-1]}({call['arguments']})" for call in record.tool_calls)
        return "\n".join(filter(None, [record.text, *calls]))

    def excerpt(self, place: Place) -> Excerpt:
        if place not in self._excerpts:
            completion = self._log.read(self._offsets[place]).completion()
            self._excerpts[place] = make_excerpt(completion.text, completion.token_lengths, self._run.settings)
        return self._excerpts[place]

    def _whole(self, place: Place, measure: Measure) -> WholeTrace:
        why = self.failures.get(place.model, "the server failed")
        trace = self.traces.get(place) or unstarted(place.attempt, "online", "failed", why)
        scored, profiles = self._scores.get((place, measure)) or (0, dict.fromkeys(self._windows, Profile()))
        named: Trace = {**trace, "scored": scored, "model": self._voters[place.model].name}
        return WholeTrace(with_scores(named, profiles), profiles)

    def _trace_of(self, record: Recording) -> Trace:
        trace, _ = make_trace(self._run, record.attempt, "online", record.completion())
        if record.status == "finished" and record.answer is not None:
            trace["answer"], trace["reason"] = record.answer, None
            trace.pop("guessed", None)
            trace.pop("cause", None)
        if not (record.text or record.tool_calls):
            trace["digest"] = str(record.attempt)
        trace.pop("reply", None)
        return trace
