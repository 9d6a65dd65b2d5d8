"""Who votes beside the model that drafted a step, and whether any of them was heard."""

from collections.abc import Sequence
from dataclasses import replace

from pacer_graph.engine.line_up import repeats_itself, undescribed
from pacer_graph.models.base import Model
from pacer_graph.models.team import Roles, Team
from pacer_graph.records import Report
from pacer_graph.settings import Settings

_OF_SAMPLING = {"temperature", "top_p", "top_k", "seed", "max_tokens", "max_completion_tokens"}


def roles_beside(own: Model, voters: Sequence[Model], team: Team, settings: Settings) -> Roles:
    """A fallback or a router may have made one of the voters the drafter, and it must not second itself."""
    others = [voter for voter in voters if not voter.is_same_as(own)]
    drafter = own
    if others and len(others) == len(voters) and _stands_for(own, voters):
        own, *others = voters
    _, strong, reviewer = replace(team, given=team.given._replace(voters=[own])).roles(settings)
    if strong and (strong.is_same_as(own) or strong.is_same_as(drafter)):
        strong = own
    elif strong and not others and (team.given.voters or repeats_itself([(own, undescribed(own))], settings)):
        others = [strong]
    return Roles([own, *others], strong, reviewer)


def _stands_for(own: Model, voters: Sequence[Model]) -> bool:
    """Whether the first voter of a tuned file is the agent's own model, though perhaps with other sampling values.

    It then makes the attempts after the draft, as it did in the evaluation.
    """
    first = voters[0]
    differing = {name for name in {*first.fields, *own.fields} if first.fields.get(name) != own.fields.get(name)}
    # A lone voter of that name may be meant as a second model, on another server or with its thinking turned on.
    is_own = len(voters) > 1 or (first.address == own.address and differing <= _OF_SAMPLING)
    return bool(first.label) and first.name == own.name and is_own


def why_unchecked(report: Report, *, has_voters: bool, has_check: bool) -> str | None:
    """Why the draft had no second opinion. With several voters, that has to come from another model."""
    draft, *others = report["traces"]
    fell_back = next((one["message"] for one in report["warnings"] if one["code"] == "voter_fell_back"), None)
    of_other_models = [trace for trace in others if trace["model"] != draft["model"]]
    if has_voters or fell_back or any(trace["phase"] != "escalation" for trace in of_other_models):
        others = of_other_models
    if any(trace["answer"] is not None or "rejected" in trace for trace in others) or (
        has_check and len(report["traces"]) == 1
    ):
        return None
    if last := next((trace for trace in others if trace["status"] != "cancelled"), next(iter(others), None)):
        ended = "failed" if last["status"] == "failed" else "gave no answer"
        why = f"{last['model']} {ended}: {last['reason'] or 'its reply was empty'}"
    elif has_voters:
        why = fell_back or f"its only voter, {draft['model']}, also drafted it: add another voter, or escalate_to"
    else:
        why = fell_back or "it was the only attempt: add voters, or raise attempts or the temperature"
    return f"No vote could be held on the agent's call, because {why}"
