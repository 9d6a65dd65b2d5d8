"""Who votes beside the model that drafted a step, and whether any of them was heard."""

from collections.abc import Sequence
from dataclasses import replace

from pacer_graph.engine.line_up import repeats_itself, undescribed
from pacer_graph.models.base import THINKING_FIELDS, Model
from pacer_graph.models.team import Roles, Team
from pacer_graph.records import Report, gave_an_answer
from pacer_graph.settings import Settings


def roles_beside(drafter: Model, voters: Sequence[Model], team: Team, settings: Settings, *, has_voters: bool) -> Roles:
    """A fallback or a router may have made one of the voters the drafter, and it must not second itself."""
    twins = [voter for voter in voters if voter.is_same_as(drafter)]
    entry = None if twins else _entry_of(drafter, voters)
    own, others = entry or drafter, [voter for voter in voters if voter not in (entry, *twins)]
    _, strong, reviewer = replace(team, given=team.given._replace(voters=[own])).roles(settings)
    if strong and (strong.is_same_as(own) or strong.is_same_as(drafter)):
        strong = own
    elif strong and not others and (has_voters or repeats_itself([(own, undescribed(own))], settings)):
        others = [strong]
    return Roles([own, *others], strong, reviewer)


def _entry_of(drafter: Model, voters: Sequence[Model]) -> Model | None:
    """The voter of the models file that is the drafter, though with other sampling values.

    It makes the attempts after the draft, as it did in an evaluation. A tuned file names it first of several, and
    then not even another server or effort makes it a second model.
    """
    for voter in voters:
        differing = {name for name in THINKING_FIELDS if voter.fields.get(name) != drafter.fields.get(name)}
        is_alike = not differing and voter.address == drafter.address
        is_first = voter is voters[0] and len(voters) > 1 and differing <= {"reasoning_effort"}
        if voter.label and voter.name == drafter.name and (is_alike or is_first):
            return voter
    return None


def why_unchecked(report: Report, *, has_voters: bool, has_check: bool) -> str | None:
    """Why the draft had no second opinion. With several voters, that has to come from another model."""
    draft, *others = report["traces"]
    fell_back = next((one["message"] for one in report["warnings"] if one["code"] == "voter_fell_back"), None)
    of_other_models = [trace for trace in others if trace["model"] != draft["model"]]
    if has_voters or fell_back or any(trace["phase"] != "escalation" for trace in of_other_models):
        others = of_other_models
    if any(map(gave_an_answer, others)) or (has_check and len(report["traces"]) == 1):
        return None
    if last := next((trace for trace in others if trace["status"] != "cancelled"), next(iter(others), None)):
        ended = "failed" if last["status"] == "failed" else "gave no answer"
        why = f"{last['model']} {ended}: {last['reason'] or 'its reply was empty'}"
    elif has_voters:
        why = fell_back or f"its only voter, {draft['model']}, also drafted it: add another voter, or escalate_to"
    else:
        why = fell_back or "it was the only attempt: add voters, or raise attempts or the temperature"
    return f"No vote could be held on the agent's call, because {why}"
