"""Reviewing saved runs again, with other prompts or other reviewers."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from langchain_core.messages import BaseMessage
from typing_extensions import TypedDict

from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.background import together
from pacer_graph.engine.question import Question
from pacer_graph.engine.report import report_of
from pacer_graph.engine.reviews import review_request
from pacer_graph.engine.run import Caller, Run
from pacer_graph.engine.run_settings import settings_at
from pacer_graph.engine.traces import checked, stored_answer
from pacer_graph.errors import InputError
from pacer_graph.graph import reviewed
from pacer_graph.method.recipe import METHODS
from pacer_graph.method.tally import tally
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.team import Team
from pacer_graph.records import ReportWarning, Server, Trace, Vote
from pacer_graph.settings import Settings
from pacer_graph.stored.runs import SavedRun, load_run


class Planned(NamedTuple):
    path: Path
    saved: SavedRun
    label: str
    settings: Settings
    own: OwnFunctions | None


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
    own: OwnFunctions | None = None,
) -> list[Planned]:
    """Every file and prompt is checked before any token is spent."""
    planned = []
    for path in paths:
        saved = load_run(path)
        steps = METHODS[saved["pacer"]["method"]]
        if not steps.scores:
            raise InputError(f"{path}: a majority run has no scores to review with; solve with another method.")
        asked = {"review_unanimous": True, "review_settled": True, "token_budget": None, **overrides}
        if prompts or not steps.reviews:
            asked["method"] = "pacer"
        unnamed = {
            "as set" if "review_prompt" in asked else "as saved": {**saved["settings"], **asked}["review_prompt"]
        }
        for (label, prompt), reviewer in product((prompts or unnamed).items(), reviewers or [""]):
            fields = {**asked, "review_prompt": prompt, **({"reviewer": reviewer} if reviewer else {})}
            planned.append(Planned(path, saved, label, settings_at("assemble_packet", saved["settings"], fields), own))
    return planned


async def compare_prompts(
    team: Team, planned: Sequence[Planned], repeats: int, notify: Callable[[str], None]
) -> list[Comparison]:
    servers: dict[Model, Server] = {}
    casts = [_roles(team, plan) for plan in planned]
    for model in dict.fromkeys(model for roles in casts for model in roles.everyone):
        servers[model] = await model.describe(CallOptions())
    swaps = (
        pair for plan, roles in zip(planned, casts, strict=True) for pair in _reviewers(plan, roles, servers).items()
    )
    for maker, reviewer in sorted({(maker, reviewer) for maker, reviewer in swaps if maker != reviewer}):
        notify(f"Traces of {maker} will be reviewed by {reviewer}.")

    async def compare(plan: Planned, roles: Roles) -> Comparison:
        trials = await together(_trial(_run(roles, servers, plan, repeat), plan.saved) for repeat in range(repeats))
        before = plan.saved["pacer"]["votes_before"]
        return {
            "run": str(plan.path),
            "review_prompt": plan.label,
            "reviewer": " and ".join(dict.fromkeys(_reviewers(plan, roles, servers).values())),
            "answer_before": before[0]["answer"] if before else None,
            "repeats": trials,
        }

    return await together(map(compare, planned, casts))


def _roles(team: Team, plan: Planned) -> Roles:
    """The named reviewer, or else each trace's own model if the models file has it, or else the default one."""
    makers = plan.saved["line_up"]["voters"]
    if plan.settings.reviewer:
        reviewer = team.named(plan.settings.reviewer, "reviewer")
        return Roles([reviewer] * len(makers))
    return Roles(
        [team.named(name, "The run") if name in team.listed or not team.default else team.default for name in makers]
    )


def _reviewers(plan: Planned, roles: Roles, servers: Mapping[Model, Server]) -> dict[str, str]:
    pairs = zip(plan.saved["line_up"]["voters"], roles.voters, strict=True)
    return {maker: model.label or servers[model]["model"] for maker, model in pairs}


async def prompts_to_send(plan: Planned) -> dict[int, Sequence[BaseMessage]]:
    """Each review's messages, by attempt. With no server to count tokens, a tight fit is estimated."""
    saved = plan.saved
    run = _run(Roles([NoModel()] * len(saved["line_up"]["voters"])), {}, plan, repeat=0)
    state = await reviewed(run, await _checked(run, saved), saved["pacer"]["threshold"], until="review")
    packet, reviews = state["packet"], state["review_plan"]
    calls = {n: await review_request(run, saved["sampled"][n], packet, reviews) for n in reviews["attempts"]}
    return {attempt: call.messages for attempt, call in calls.items() if call}


def _run(roles: Roles, servers: Mapping[Model, Server], plan: Planned, repeat: int) -> Run:
    """The first repeat has the run's own seeds, and each later one those of the next `seed`."""
    settings = plan.settings
    if settings.seed is not None:
        settings = settings.model_copy(update={"seed": settings.seed + repeat})
    known = [
        *plan.saved.get("verdicts", ()),
        *(v for trace in plan.saved["sampled"] for v in trace.get("verdicts", ())),
    ]
    line_up = plan.saved["line_up"]
    live = {
        name: servers[model] for name, model in zip(line_up["voters"], roles.voters, strict=True) if model in servers
    }
    line_up, asked = {**line_up, "servers": {**line_up["servers"], **live}}, Question(plan.saved["problem"])
    caller = Caller("trials", on_server_lost="raise", finishes_reviews=True)
    return Run.of(asked, roles, line_up, settings, plan.own or OwnFunctions(), caller, known)


async def _checked(run: Run, saved: SavedRun) -> list[Trace]:
    """The run may have been made with another check, or with none."""
    return [await checked(run, one, stored_answer(run, one)) if one["answer"] else one for one in saved["sampled"]]


async def _trial(run: Run, saved: SavedRun) -> Trial:
    traces, threshold = await _checked(run, saved), saved["pacer"]["threshold"]
    state = await reviewed(run, traces, threshold)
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
