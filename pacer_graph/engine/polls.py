"""A run as the guard holds it, live or in a replay."""

from collections.abc import Callable, Sequence

from pacer_graph.engine.line_up import line_up_for
from pacer_graph.engine.run import Run
from pacer_graph.method.backing import Poll
from pacer_graph.method.vote import Groups
from pacer_graph.models.base import CallOptions, Roles
from pacer_graph.records import LineUp, Trace
from pacer_graph.settings import Settings, Unnamed, merged


async def poll_line_up(roles: Roles, settings: Settings, options: CallOptions) -> tuple[LineUp, Settings]:
    """Several voters make one round, whatever the settings say. A draft has no stability, so nothing is scored."""
    count = len(roles.voters)
    if count > 1:
        settings = merged(settings, {"attempts": Unnamed(count), "warmup": None})
    line_up, settings = await line_up_for(roles, settings, options)
    # No first disagreement ends the round, because the others may still make a majority.
    line_up = {**line_up, "escalates": False, "scored": False}
    return line_up, merged(settings, {"warmup": None, **({"attempts": count} if count > 1 else {})})


def poll_of(
    run: Run,
    attempts: Sequence[Trace],
    groups: Groups,
    drafted_tools: Sequence[str],
    tools_of: Callable[[str], Sequence[str]],
    escalation: Trace | None = None,
) -> Poll:
    is_lone = len(run.voters) == 1
    if repeats := is_lone and run.is_greedy:
        attempts = [trace for trace in run.without_repeats(attempts) if trace["status"] != "cancelled"]
    is_vouched_for = repeats and len(attempts) == 1 and run.own.check is not None and run.escalation is None
    least = run.settings.min_confidence or 0.0
    return Poll(attempts, groups, drafted_tools, tools_of, is_lone, least, is_vouched_for, escalation)
