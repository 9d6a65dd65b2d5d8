"""Who takes part in a run: the name and the server of each model, found once and kept in the state."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pacer_graph.background import together
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import Recipe, Voter
from pacer_graph.models.base import CallOptions, Model, Roles
from pacer_graph.models.errors import Refused, ServerError
from pacer_graph.models.fields import SAMPLING_FIELDS, SHAPING_FIELDS, is_greedy
from pacer_graph.records import LineUp, Server
from pacer_graph.settings import Settings, merged

_DESCRIBE_SECONDS = 3.0


async def line_up_for(roles: Roles, settings: Settings, options: CallOptions) -> tuple[LineUp, Settings]:
    """The line-up, and the settings with as many attempts as make sense for it."""
    has_help = len(roles.voters) > 1 or roles.escalation is not None
    size = settings.round_size(len(roles.voters), escalates=roles.escalation is not None)
    if one_round := size is not None:
        settings = merged(settings, {"attempts": size, "warmup": None})
    else:  # in whole rounds, or the first voters would have more say
        whole = max(settings.most_attempts // len(roles.voters), 1) * len(roles.voters)
        settings = merged(settings, {"attempts": whole, "warmup": settings.warmup and min(settings.warmup, whole)})
    models = list(dict.fromkeys(roles.voters))
    servers = await together(described(model, options, is_needed=not has_help) for model in models)
    servers = [_as_tested(model, server, settings) for model, server in zip(models, servers, strict=True)]
    names: dict[Model, str] = {}
    for model, server in zip(models, servers, strict=True):
        names[model] = unique_name(model.label or server["model"] or "voter", names.values())
    line_up: LineUp = {
        "voters": [names[model] for model in roles.voters],
        "servers": dict(zip(names.values(), servers, strict=True)),
        "one_round": one_round,
        "escalates": roles.escalation is not None,
        # Stabilities of different models do not compare.
        "scored": not (one_round or len(roles.voters) > 1),
    }
    if (recipe := recipe_for(roles, line_up, settings)).stop.plain_when_clear and recipe.is_greedy:
        settings = merged(settings, {"attempts": 1, "warmup": None})  # copies of one reply would tell nothing
    return line_up, settings


async def line_up_for_a_poll(roles: Roles, settings: Settings, options: CallOptions) -> tuple[LineUp, Settings]:
    """Several voters make one round, whatever the settings say. A draft has no stability, so nothing is scored."""
    count = len(roles.voters)
    if count > 1:
        settings = merged(settings, {"attempts": None, "warmup": None})
    line_up, settings = await line_up_for(roles, settings, options)
    # No first disagreement ends the round, because the others may still make a majority.
    line_up = {**line_up, "escalates": False, "scored": False}
    return line_up, merged(settings, {"warmup": None, **({"attempts": count} if count > 1 else {})})


def _as_tested(model: Model, server: Server, settings: Settings) -> Server:
    return {**server, "is_greedy": True} if model.is_known_greedy(sampling_values(settings)) else server


def sampling_values(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(include={*SAMPLING_FIELDS}, exclude_none=True)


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


def repeats_itself(model: Model, server: Server, settings: Settings) -> bool:
    """Whether it gives the same reply every time."""
    return "is_greedy" in server or is_greedy({**server.get("sampling", model.fields), **sampling_values(settings)})


def names_of(roles: Roles, line_up: LineUp) -> dict[Model, str]:
    """Each model's name in the run."""
    if len(roles.voters) != len(line_up["voters"]):
        raise InputError(f"This run began with the voters {', '.join(line_up['voters'])}: give the same ones again.")
    names = dict(zip(roles.voters, line_up["voters"], strict=True))
    for model, role in ((roles.escalation, "escalation"), (roles.reviewer, "reviewer")):
        if model and model not in names:
            names[model] = unique_name(model.label or model.name or role, names.values())
    return names


def recipe_for(roles: Roles, line_up: LineUp, settings: Settings) -> Recipe:
    servers, escalation = line_up["servers"], None
    if strong := roles.escalation:
        server = servers.get(name := names_of(roles, line_up)[strong]) or undescribed(strong)
        escalation = Voter(name, server["model"], repeats_itself(strong, server, settings))
    return Recipe.of(settings, line_up, repeating_voters(roles, line_up, settings), escalation)


def repeating_voters(roles: Roles, line_up: LineUp, settings: Settings) -> list[str]:
    voters = zip(roles.voters, line_up["voters"], strict=True)
    now = [name for model, name in voters if repeats_itself(model, line_up["servers"][name], settings)]
    return line_up.get("repeating", now)


def shaping_request(voters: Iterable[Model]) -> dict[str, Any]:
    """The tools and the response format that the user bound to a voter. All models of the run get them."""
    bound = (
        {name: model.fields[name] for name in SHAPING_FIELDS if model.fields.get(name) is not None} for model in voters
    )
    return next(filter(None, bound), {})
