"""Reviewing saved runs again, with other prompts or other reviewers."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from langchain_core.messages import BaseMessage
from typing_extensions import TypedDict

from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.background import together
from pacer_graph.engine.report import report_of
from pacer_graph.engine.reviews import review_request
from pacer_graph.graph import reviewed
from pacer_graph.hosts.review_again import KeptRun, applies_to_reviews
from pacer_graph.method.tally import tally
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.team import Team
from pacer_graph.records import ReportWarning, Server, Vote
from pacer_graph.settings import Settings
from pacer_graph.stored.runs import load_run


class Planned(NamedTuple):
    path: Path
    kept: KeptRun
    answer_before: str | None
    label: str
    settings: Settings
    own: OwnFunctions


class Trial(TypedDict):
    answer: str | None
    reviews: int
    changed: int
    failed: int
    tokens: int
    votes: list[Vote]
    warnings: list[ReportWarning]


class Comparison(TypedDict):
    run: str
    review_prompt: str
    reviewer: str
    answer_before: str | None
    repeats: list[Trial]


def plan_trials(
    paths: Sequence[Path],
    prompts: Mapping[str, str],
    reviewers: Sequence[str],
    overrides: Mapping[str, Any],
    own: OwnFunctions,
) -> list[Planned]:
    """Every file and prompt is checked before any token is spent."""
    planned, usable = [], {name: value for name, value in overrides.items() if applies_to_reviews(name)}
    for path in paths:
        kept = KeptRun.from_file(saved := load_run(path))
        before = next((vote["answer"] for vote in saved["pacer"]["votes_before"]), None)
        asked = {label: {"review_prompt": prompt} for label, prompt in prompts.items()}
        asked = asked or {"as set" if "review_prompt" in usable else "as saved": {}}
        for (label, prompt), reviewer in product(asked.items(), reviewers or [""]):
            settings = kept.settings_for_reviews({**usable, **prompt, **({"reviewer": reviewer} if reviewer else {})})
            planned.append(Planned(path, kept, before, label, settings, own))
    return planned


async def compare_prompts(
    team: Team, planned: Sequence[Planned], repeats: int, notify: Callable[[str], None]
) -> list[Comparison]:
    servers: dict[Model, Server] = {}
    casts = [plan.kept.reviewers(team, plan.settings) for plan in planned]
    for model in dict.fromkeys(model for roles in casts for model in roles.everyone):
        servers[model] = await model.describe(CallOptions())
    swaps = (
        pair for plan, roles in zip(planned, casts, strict=True) for pair in _reviewers(plan, roles, servers).items()
    )
    for maker, reviewer in sorted({(maker, reviewer) for maker, reviewer in swaps if maker != reviewer}):
        notify(f"Traces of {maker} will be reviewed by {reviewer}.")

    async def compare(plan: Planned, roles: Roles) -> Comparison:
        trials = await together(_trial(plan, roles, servers, repeat) for repeat in range(repeats))
        return {
            "run": str(plan.path),
            "review_prompt": plan.label,
            "reviewer": " and ".join(dict.fromkeys(_reviewers(plan, roles, servers).values())),
            "answer_before": plan.answer_before,
            "repeats": trials,
        }

    return await together(map(compare, planned, casts))


def _reviewers(plan: Planned, roles: Roles, servers: Mapping[Model, Server]) -> dict[str, str]:
    pairs = zip(plan.kept.line_up["voters"], roles.voters, strict=True)
    return {maker: model.label or servers[model]["model"] for maker, model in pairs}


async def prompts_to_send(plan: Planned) -> dict[int, Sequence[BaseMessage]]:
    """Each review's messages, by attempt. With no server to count tokens, a tight fit is estimated."""
    kept = plan.kept
    run = kept.run(Roles([NoModel()] * len(kept.line_up["voters"])), {}, plan.settings, plan.own)
    traces = await kept.traces_for(run)
    state = await reviewed(run, traces, kept.threshold, "review", kept.packet_for(run, traces))
    packet, reviews = state["packet"], state["review_plan"]
    calls = {n: await review_request(run, kept.traces[n], packet, reviews) for n in reviews["attempts"]}
    return {attempt: call.messages for attempt, call in calls.items() if call}


async def _trial(plan: Planned, roles: Roles, servers: Mapping[Model, Server], repeat: int) -> Trial:
    """The first repeat has the run's own seeds, and each later one those of the next `seed`."""
    seed = None if plan.settings.seed is None else plan.settings.seed + repeat
    run = plan.kept.run(roles, servers, plan.settings.model_copy(update={"seed": seed}), plan.own)
    traces, threshold = await plan.kept.traces_for(run), plan.kept.threshold
    state = await reviewed(run, traces, threshold, packet=plan.kept.packet_for(run, traces))
    counted = await run.count(tally, run.recipe, run.kind, traces, threshold, state["reviews"])
    report = report_of(run, counted, state["packet"], state["review_plan"], state["reviews"])
    reviews = [trace["review"] for trace in report["traces"] if trace["review"]]
    return {
        "answer": counted.answer,
        "reviews": len(reviews),
        "changed": sum(review["changed"] for review in reviews),
        "failed": sum(review["status"] == "failed" for review in reviews),
        "tokens": report["tokens"]["review"],
        "votes": report["votes"],
        "warnings": [warning for warning in report["warnings"] if "review" in warning["code"]],
    }
