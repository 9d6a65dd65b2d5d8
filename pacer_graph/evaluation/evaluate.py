"""An evaluation from start to end: a few problems at a time, each sampled and then replayed."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from pacer_graph.engine.context import fitted_attempt_limit
from pacer_graph.engine.conversation import Conversation, problem_from
from pacer_graph.engine.line_up import line_up_for
from pacer_graph.engine.run import Run
from pacer_graph.engine.start import shaping_request, start_run
from pacer_graph.engine.tokenizer import check_tokenizer
from pacer_graph.errors import InputError
from pacer_graph.evaluation.attempts import StoredAttempts
from pacer_graph.evaluation.draws import draws
from pacer_graph.evaluation.folder import Folder
from pacer_graph.evaluation.recorded import Recorded
from pacer_graph.evaluation.scoring import Detail, ProblemScores, score_problem
from pacer_graph.evaluation.stored_reviews import StoredReviews
from pacer_graph.evaluation.summary import Summary, summarise
from pacer_graph.evaluation.variants import Variant
from pacer_graph.method.recipe import Recipe
from pacer_graph.models.base import CallOptions, NoModel
from pacer_graph.models.cached import CachedModel
from pacer_graph.models.team import Roles, Team
from pacer_graph.problems.reader import GoldProblem
from pacer_graph.records import Problem
from pacer_graph.runtime.background import together
from pacer_graph.settings import Settings, merged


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
    recorded: Recorded | None = None
    resamples: int | None = None
    one_round: bool = False


OnProblem = Callable[[int, Detail], None]
"""Is given each problem's index and detail, on a worker thread."""


async def evaluate(team: Team | None, plan: Evaluation, progress: Progress, on_problem: OnProblem) -> Summary:
    """The caller holds the folder's lock. Recorded traces need no `team` unless they are to be reviewed."""
    settings, problems, folder = plan.settings, plan.problems, plan.folder
    await check_tokenizer(settings.tokenizer)
    if plan.recorded and (len(settings.voters or ()) > 1 or settings.escalate_to):
        raise InputError("Recorded traces count as one model's, so leave out --voters and --escalate-to.")
    if team and plan.recorded and settings.reviewer:  # nothing is sampled, so no other model is needed
        roles = Roles([team.named(settings.reviewer, "reviewer")])
    else:
        roles = team.roles(settings) if team else Roles([NoModel()])
    line_up, _ = await line_up_for(roles, settings, CallOptions(), has_draft=False)
    line_up["one_round"] = plan.one_round
    line_up["scored"] &= not plan.one_round
    for role, model in (("reviewer", roles.reviewer), ("escalation", roles.escalation)):
        if model:
            line_up["servers"].setdefault(model.label or role, await model.describe(CallOptions()))
    voters = " and ".join(line_up["voters"])
    # Plain majorities need no logprobs, unless they add to pools that have them.
    scored = any(v.recipe.steps.scores for v in plan.variants) or (folder.sampled_with() or {}).get("top_logprobs")
    settings = merged(settings, {"method": "pacer" if scored else "majority"})

    def run_for(problem: GoldProblem) -> Run:
        asked: Problem = {**problem_from(problem.question)[0], "request": shaping_request(roles.voters)}
        return start_run(
            roles, line_up, CallOptions(run_key=problem.question), settings, Conversation(asked), resumable=True
        )

    if plan.recorded:
        await asyncio.to_thread(plan.recorded.copy_into, folder)
    else:
        folder.claim(_sampling(run_for(problems[0])))
        longest = max(problems, key=lambda problem: len(problem.question.encode()))
        try:
            for voter in (run := run_for(longest)).voters:
                await fitted_attempt_limit(run, voter)
        except InputError as error:
            raise InputError(f"The problem at line {longest.line}: {error}") from None

    results: dict[int, ProblemScores] = {}
    waiting = iter(enumerate(problems))
    in_use: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def work() -> None:
        for index, problem in waiting:
            # A question that is listed twice has one pool.
            async with in_use.setdefault(problem.question, asyncio.Lock()):
                results[index], detail = await _evaluate_problem(run_for(problem), problem, plan, progress)
                await asyncio.to_thread(on_problem, index, detail)
            progress.problems += 1

    # Enough to keep every stream busy while one problem waits for its slowest trace.
    await together(work() for _ in range(2 * math.ceil(settings.concurrency / settings.attempts) + 1))
    folder.keep_problems(problems)
    name = plan.recorded.path.name + (f", reviewed by {voters}" if team else "") if plan.recorded else voters
    return summarise(name, settings, problems, plan.variants, [results[index] for index in sorted(results)])


async def _evaluate_problem(
    run: Run, problem: GoldProblem, plan: Evaluation, progress: Progress
) -> tuple[ProblemScores, Detail]:
    used = [run.settings, *(variant.settings for variant in plan.variants)]
    windows = {window for settings in used for window in Recipe.of(settings).windows}
    measures = {settings.confidence_measure for settings in used}
    stored = StoredAttempts(run, plan.folder.attempts(problem.question), windows, measures)
    await asyncio.to_thread(stored.scan)
    if stored.lacks_top_token and "top_token" in measures:
        raise InputError(
            f"{plan.folder.path}: its traces have only one confidence for each token, which is replayed as top_k: "
            "leave top_token out, or sample into another --out."
        )
    attempts = run.settings.attempts
    if plan.recorded:
        progress.sampled += attempts
    else:
        await stored.fill(progress.on_attempt)
    size, voters = stored.size if plan.recorded else attempts, len(run.voters)
    # Attempts are drawn in whole rounds, so that each stays in its own voter's place.
    rounds = draws(problem.question, size // voters, attempts // voters, plan.resamples)
    orders = [[number * voters + place for number in drawn for place in range(voters)] for drawn in rounds]
    reviews = await asyncio.to_thread(
        StoredReviews, plan.folder.reviews(problem.question), lambda: cached, progress.on_review
    )
    everyone = filter(None, [*run.voters, run.escalation, run.reviewer])
    wrapped = {
        model: model if isinstance(model, NoModel) else CachedModel(model, reviews.of(model.label))
        for model in (one.model for one in everyone)
    }
    helpers = (wrapped[one.model] if one else None for one in (run.escalation, run.reviewer))
    roles = Roles([wrapped[voter.model] for voter in run.voters], *helpers)
    cached: Run = start_run(roles, run.line_up, run.voters[0].options, run.settings, run.conversation, resumable=True)
    return await score_problem(cached, problem.answer, stored, orders, plan.variants)


def _sampling(run: Run) -> dict[str, Any]:
    """All that decides what an attempt says."""
    (first, *others), settings, scores = run.voters, run.settings, run.recipe.steps.scores
    server = first.options.server
    return {
        **{name: value for name, value in first.model.fields.items() if not name.startswith("stream")},
        **run.fields,
        "model": server["model"],
        **(
            {"other_voters": [[one.name, one.options.server["model"], dict(one.model.fields)] for one in others]}
            if others
            else {}
        ),
        "solve_prompt": run.wording.solve_prompt(),
        "max_tokens": min(run.attempt_limit(first), settings.context_length or server["context_length"] or math.inf),
        "seed": settings.seed,
        "top_logprobs": settings.top_logprobs if scores else None,
    }
