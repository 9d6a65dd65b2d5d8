"""Who takes part in a run: the name and the server of each model, found once and kept in the state."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pacer_graph.background import together
from pacer_graph.models.base import CallOptions, Model, Roles
from pacer_graph.models.errors import Refused, ServerError
from pacer_graph.models.fields import SAMPLING_FIELDS, is_greedy
from pacer_graph.records import LineUp, Server
from pacer_graph.settings import Settings, merged

ROUND_OF_A_LONE_VOTER = 4
_DESCRIBE_SECONDS = 3.0


async def line_up_for(roles: Roles, settings: Settings, options: CallOptions) -> tuple[LineUp, Settings]:
    """The line-up, and the settings with as many attempts as make sense for it."""
    has_help = len(roles.voters) > 1 or roles.escalation is not None
    size = round_size(settings, len(roles.voters), escalates=roles.escalation is not None)
    if one_round := size is not None:
        settings = merged(settings, {"attempts": size, "warmup": None})
    elif left_over := settings.attempts % len(roles.voters):  # or the first voters would have more say
        whole = max(settings.attempts - left_over, len(roles.voters))
        settings = merged(settings, {"attempts": whole, "warmup": settings.warmup and min(settings.warmup, whole)})
    models = list(dict.fromkeys(roles.voters))
    servers = await together(described(model, options, is_needed=not has_help) for model in models)
    servers = [_as_tested(model, server, settings) for model, server in zip(models, servers, strict=True)]
    names: dict[Model, str] = {}
    for model, server in zip(models, servers, strict=True):
        names[model] = unique_name(model.label or server["model"] or "voter", names.values())
    if (one_round or settings.stop_lead) and repeats_itself(zip(models, servers, strict=True), settings):
        settings = merged(settings, {"attempts": 1, "warmup": None})  # copies of one reply would tell nothing
    line_up: LineUp = {
        "voters": [names[model] for model in roles.voters],
        "servers": dict(zip(names.values(), servers, strict=True)),
        "one_round": one_round,
        "escalates": roles.escalation is not None,
        # Stabilities of different models do not compare.
        "scored": not (one_round or len(roles.voters) > 1),
    }
    return line_up, settings


def _as_tested(model: Model, server: Server, settings: Settings) -> Server:
    return {**server, "is_greedy": True} if model.is_known_greedy(sampling_values(settings)) else server


def sampling_values(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(include={*SAMPLING_FIELDS}, exclude_none=True)


def round_size(settings: Settings, voters: int, *, escalates: bool) -> int | None:
    """The attempts of a run that makes one round. None if it makes as many as its settings say."""
    if "attempts" in settings.model_fields_set or not (voters > 1 or escalates):
        return None
    return voters if voters > 1 else ROUND_OF_A_LONE_VOTER


async def described(model: Model, options: CallOptions, *, is_needed: bool) -> Server:
    """A model that others can do without is not waited for. If it is down, its requests will say why."""
    if is_needed:
        return await model.describe(options)
    try:
        async with asyncio.timeout(_DESCRIBE_SECONDS if model.name else None):
            return await model.describe(replace(options, patience=0))
    except (ServerError, TimeoutError) as error:
        if model.name is None and isinstance(error, Refused):  # the user has to say which of its models is meant
            raise
        return undescribed(model)


def undescribed(model: Model) -> Server:
    return {"model": model.name or "", "kind": "other", "context_length": None}


def unique_name(name: str, taken: Iterable[str]) -> str:
    used = set(taken)
    return next(one for one in (name, *(f"{name} ({n})" for n in range(2, len(used) + 2))) if one not in used)


def repeats_itself(voters: Iterable[tuple[Model, Server]], settings: Settings) -> bool:
    """Whether all attempts go to one model that gives the same reply every time, so that agreement means nothing."""
    known = list(voters)
    chosen = sampling_values(settings)
    # By name, because one model may be reached through several wrappers, classes or servers.
    is_one = len({server["model"] for _, server in known}) == 1
    return is_one and all(
        "is_greedy" in server or is_greedy({**server.get("sampling", model.fields), **chosen})
        for model, server in known
    )
