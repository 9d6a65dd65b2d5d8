"""What all the problems of an evaluation share: its plan, its models, and the way to load a problem for replays."""

import asyncio
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from langchain_core.messages import convert_to_messages

from pacer_graph.answers.choosing import offers_tools
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.apps.evaluation.attempts import StoredAttempts
from pacer_graph.apps.evaluation.folder import RUN_EVAL_AGAIN, Folder, key_of
from pacer_graph.apps.evaluation.grading import Grader, Grades, gold_of, grading_kind
from pacer_graph.apps.evaluation.recorded import Recorded
from pacer_graph.apps.evaluation.replays import Replays
from pacer_graph.apps.evaluation.search import MAX_LOSS
from pacer_graph.apps.evaluation.set_ups import UNNAMED, SetUp, StandIn
from pacer_graph.apps.evaluation.stored_reviews import StoredReviews
from pacer_graph.apps.evaluation.variants import Variant
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.background import together
from pacer_graph.engine.check import Checker
from pacer_graph.engine.line_up import shaping_request, unique_name
from pacer_graph.engine.question import Question
from pacer_graph.engine.run import Caller, Run
from pacer_graph.errors import InputError
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.cached import CachedModel
from pacer_graph.models.errors import WITHOUT_LOGPROBS, Denied, LogprobsRefused, ServerError, Unavailable, Unreachable
from pacer_graph.records import LineUp, Verdict
from pacer_graph.settings import Measure, Settings, merged

_MOST_LOST_IN_A_ROW = 20
_WITHOUT_LOGPROBS = "To evaluate without logprobs, give --methods single,majority,race."


@dataclass
class Progress:
    """Counters that a display may read from another thread."""

    problems: int = 0
    sampled: int = 0
    reused: int = 0
    tokens: int = 0

    def on_attempt(self, tokens: int | None) -> None:
        self.reused += tokens is None
        self.sampled += tokens is not None
        self.tokens += tokens or 0

    def on_review(self, tokens: int) -> None:
        self.tokens += tokens


@dataclass(frozen=True)
class Evaluation:
    settings: Settings
    problems: Sequence[GoldProblem]
    variants: Sequence[Variant]
    folder: Folder
    attempts: Mapping[str, int]
    """How many of each model's attempts are used."""
    recorded: Recorded | None = None
    resamples: int | None = None
    own: OwnFunctions = field(default_factory=OwnFunctions)
    grader: Grader | None = None
    extra_body: Sequence[str] = ()
    source: str = ""
    """As in `Search`."""
    baseline: str | None = None
    """The method or the model that the other rows are tested against, in place of a majority."""
    max_loss: float = MAX_LOSS

    @property
    def is_logged(self) -> bool:
        """As in `Search`. A grader takes the place of the gold answers."""
        return self.grader is None and any(problem.is_logged for problem in self.problems)


class Cast(NamedTuple):
    models: Mapping[str, Model]
    """By their names in `Evaluation.attempts`."""
    reviewer: Model | None = None


class _Learned(NamedTuple):
    """What a problem's first loading found out, so that a second one calls no model and no function of the user."""

    verdicts: dict[str, Verdict]
    checker: Checker
    grades: dict[str, bool]


class Bench:
    def __init__(self, plan: Evaluation, cast: Cast, line_up: LineUp, progress: Progress) -> None:
        self.plan = plan
        self.progress = progress
        self.stand_ins = {
            name: StandIn.of(model, shown, line_up["servers"][shown])
            for (name, model), shown in zip(cast.models.items(), line_up["voters"], strict=True)
        }
        self.is_priced = all(model.prices for model in filter(None, [*cast.models.values(), cast.reviewer]))
        self._cast = cast
        self._line_up = line_up
        self._learned: dict[int, _Learned] = {}
        self.samples = plan.recorded is None and not any(isinstance(one, NoModel) for one in cast.models.values())
        requests = (*(problem.request for problem in plan.problems), *(one.fields for one in cast.models.values()))
        self.may_call = any(map(offers_tools, requests)) or any(one.may_hide_tools for one in cast.models.values())
        self._lost_in_a_row = Counter[str]()
        self._scored: set[str] = set()
        self._needs_logprobs: set[str] = set()

    @classmethod
    async def open(cls, plan: Evaluation, cast: Cast, progress: Progress) -> Self:
        line_up: LineUp = {"voters": [], "servers": {}, "one_round": False, "escalates": False, "scored": True}
        servers = await together(model.describe(CallOptions()) for model in cast.models.values())
        for model, server in zip(cast.models.values(), servers, strict=True):
            line_up["voters"].append(name := unique_name(model.label or server["model"] or "voter", line_up["voters"]))
            line_up["servers"][name] = server
        if reviewer := cast.reviewer:
            line_up["servers"].setdefault(reviewer.label or "reviewer", await reviewer.describe(CallOptions()))
        return cls(plan, cast, line_up, progress)

    def asks_for_logprobs(self, model: str) -> bool:
        return model in self._scored

    async def begin(self, rows: Sequence[SetUp]) -> None:
        """Refuse what cannot work before any token is spent."""
        plan, roles = self.plan, Roles(list(self._cast.models.values()))
        # Plain majorities need no logprobs, unless they add to pools that have them.
        kept = {name for name in plan.attempts if (plan.folder.sampled_with(name) or {}).get("top_logprobs")}
        self._scored = kept | {row.voters[0] for row in rows if row.recipe.steps.scores}
        self._needs_logprobs = {row.voters[0] for row in rows if row.recipe.needs_logprobs}
        longest = max(plan.problems, key=lambda problem: len(key_of(problem).encode()))
        for problem in plan.problems:
            try:
                run = self._run(problem, roles)
                for voter in run.voters if problem is longest and self.samples else ():
                    await run.fitted_attempt_limit(voter)
            except InputError as error:
                raise InputError(f"The problem at line {problem.line}: {error}") from None
            gold_of(grading_kind(run), problem, plan.grader)
        if plan.recorded:
            await asyncio.to_thread(plan.recorded.copy_into, plan.folder)
        elif self.samples:
            any_run = self._run(GoldProblem("Any question", "", 0), roles)
            plan.folder.claim({name: _sampling(self._alone(any_run, name)) for name in plan.attempts})

    async def load(self, index: int, windows: set[int], measures: set[Measure]) -> Replays:
        """The first time, this samples what the folder lacks."""
        plan, problem, learned = self.plan, self.plan.problems[index], self._learned.get(index)
        key, on_review = key_of(problem), self.progress.on_review
        reviews = await asyncio.to_thread(StoredReviews, plan.folder.reviews(key), lambda: run, on_review)
        cached = {
            model: model if isinstance(model, NoModel) else CachedModel(model, reviews.of(model.label))
            for model in filter(None, [*self._cast.models.values(), self._cast.reviewer])
        }
        reviewer = cached[self._cast.reviewer] if self._cast.reviewer else None
        run: Run = self._run(problem, Roles([cached[model] for model in self._cast.models.values()], None, reviewer))
        if learned:
            run.judge.remember(learned.verdicts.values())
            run.checker = learned.checker
        seen = await asyncio.to_thread(plan.folder.most_together, key)
        stored = StoredAttempts(run, list(plan.attempts), plan.folder.attempts(key), windows, measures, dict(seen))
        await asyncio.to_thread(stored.scan)
        if self.samples and not learned:
            await together(self._sample(stored, run, name) for name in plan.attempts)
            if stored.seen_together != seen:
                await asyncio.to_thread(plan.folder.keep_most_together, key, stored.seen_together)
            await asyncio.to_thread(stored.scan)
        elif not learned:
            self.progress.sampled += sum(plan.attempts.values())
        sizes = plan.attempts if self.samples else {name: stored.size(name) for name in plan.attempts}
        if not all(sizes.values()):
            raise InputError(f"{plan.folder.path}: the problem of line {problem.line} has no traces. {RUN_EVAL_AGAIN}")
        learned = self._learned.setdefault(index, _Learned(run.judge.verdicts, run.checker, {}))
        replays = Replays(run, sizes, stored, Grades(run, problem, plan.grader, learned.grades))
        await replays.prepare()
        return replays

    async def _sample(self, stored: StoredAttempts, run: Run, name: str) -> None:
        """Among several models, one that fails on a problem only gets it wrong, as it would lose its say in a vote."""
        try:
            await stored.sample_missing(name, self._alone(run, name), self.progress.on_attempt)
            self._lost_in_a_row[name] = 0
        except LogprobsRefused as error:  # its remedy is that of a live run
            raise LogprobsRefused(str(error).removesuffix(WITHOUT_LOGPROBS) + _WITHOUT_LOGPROBS) from None
        except ServerError as error:
            self._lost_in_a_row[name] += 1
            is_hopeless = self._lost_in_a_row[name] >= min(_MOST_LOST_IN_A_ROW, len(self.plan.problems))
            if is_hopeless or len(self.plan.attempts) == 1 or isinstance(error, Denied | Unreachable | Unavailable):
                raise
            stored.failures[name] = str(error)

    def _run(self, problem: GoldProblem, roles: Roles) -> Run:
        """The problem is asked as `create_model` would ask it."""
        settings, request = self.plan.settings, {**shaping_request(roles.voters), **problem.request}
        try:
            messages = convert_to_messages(problem.messages or [{"role": "user", "content": problem.question}])
        except (ValueError, LookupError, TypeError, AttributeError, NotImplementedError) as error:
            raise InputError(
                f"its messages are not in OpenAI's chat form ({str(error).splitlines()[0]:.200})."
            ) from None
        native = bool(problem.messages) or "tools" in request or settings.answer_format == "auto"
        question = Question.of(None, messages, native=native, request=request)
        caller = Caller(key_of(problem), on_server_lost="raise", finishes_reviews=True)
        return Run.of(question, roles, self._line_up, settings, self.plan.own, caller)

    def _alone(self, run: Run, name: str) -> Run:
        """The run that samples one model's attempts."""
        voter = replace(run.voters[list(self.plan.attempts).index(name)], model=self._cast.models[name])
        fields = {"method": "pacer" if name in self._scored else "majority", "attempts": self.plan.attempts[name]}
        # Under "auto" a run asks for logprobs, but can do without.
        keep_percent = 100 if name in self._needs_logprobs else "auto"
        settings = merged(run.settings, {**fields, "warmup": None, "keep_percent": keep_percent})
        return replace(run, voters=[voter], line_up={**run.line_up, "voters": [voter.name]}, settings=settings)

    @property
    def name(self) -> str:
        """What is evaluated, in words."""
        if recorded := self.plan.recorded:
            everyone = filter(None, [self._cast.reviewer, *self._cast.models.values()])
            asked = next((model for model in everyone if not isinstance(model, NoModel)), None)
            reviewer = asked and (asked.label or self.stand_ins[UNNAMED].name)
            return recorded.path.name + (f", reviewed by {reviewer}" if reviewer else "")
        return ", ".join(self._line_up["voters"])


def _sampling(run: Run) -> dict[str, Any]:
    """All that decides what an attempt says, beside the problem itself."""
    (voter,), settings = run.voters, run.settings
    server = voter.options.server
    return {
        **{name: value for name, value in voter.model.fields.items() if not name.startswith("stream")},
        **voter.with_hosted(run.fields),
        "model": server["model"],
        "solve_prompt": run.wording.solve_prompt(),
        "max_tokens": min(run.attempt_limit(voter), settings.context_length or server["context_length"] or math.inf),
        "seed": settings.seed,
        "top_logprobs": settings.top_logprobs if run.recipe.steps.scores else None,
    }
