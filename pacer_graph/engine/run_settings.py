"""Which settings a run works with: the graph's own, a caller's overrides, and values for those that are unset."""

from collections.abc import Mapping
from typing import Any

from pacer_graph.answers.choosing import json_format, offers_tools, shapes_replies, wants_object
from pacer_graph.answers.objects import validator_of
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import METHODS
from pacer_graph.prompts.templates import check_prompts
from pacer_graph.settings import ADAPTIVE, Settings, SettingsFile, merged, read_environment, use_of
from pacer_graph.state import State

_FITTED = ("attempts", "warmup", "answer_format", "confidence_measure")
"""A run fits these to its question and its models."""


def given_or_default(settings: object, preset: str) -> Settings:
    """The settings that a factory was given, or else those of `PACER_SETTINGS` over `preset`."""
    if settings is None:
        return checked_file(read_environment(), preset)
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a Settings, not {type(settings).__name__}.")
    return settings


def checked_file(file: SettingsFile, preset: str = "paper") -> Settings:
    settings = file.settings(preset)
    try:
        return with_overrides(settings, {})
    except InputError as error:
        raise InputError(f"{file.source}: {error}") from None


def as_overrides(given: object) -> dict[str, Any]:
    """A dict overrides the settings that it names, and a `Settings` those in which it differs from `Settings()`."""
    if isinstance(given, Settings):
        of_preset = given.model_dump(include={*ADAPTIVE}) if given.preset == "adaptive" else {}
        return {**of_preset, **given.model_dump(exclude_defaults=True)}
    if given and not isinstance(given, Mapping):
        raise InputError(f"configurable['pacer'] must be a dict of settings, not {type(given).__name__}.")
    return dict(given) if isinstance(given, Mapping) else {}


def with_overrides(base: Settings, overrides: Mapping[str, Any]) -> Settings:
    """As `merged`, but the prompts and the schema are checked too."""
    settings = merged(base, overrides)
    check_prompts(settings)
    if settings.answer_schema is not None:
        validator_of(settings.answer_schema)
    return settings


def resumed_settings(
    node: str, state: State, overrides: Mapping[str, Any], built_with: Settings
) -> tuple[Settings, list[str]]:
    """The settings of a run that goes on from `node`, and the names of the changes that come too late."""
    stored, line_up, begun_with = state["settings"], state["line_up"], state["overrides"]
    fixed = {name for name in Settings.model_fields if node not in use_of(name).nodes}
    if line_up["one_round"] or len(line_up["voters"]) > 1:
        fixed |= {"attempts", "warmup"}
    # Traces sampled for a plain majority have no scores, and screened ones are no plain majority.
    unscored = [name for name, method in METHODS.items() if not method.scores]
    if node != "warmup" and (stored["method"] in unscored or overrides.get("method") in unscored):
        fixed.add("method")
    own = built_with.model_dump()

    def is_new(name: str) -> bool:
        """A form may come back as it was shown, and a caller may give again what the run began with."""
        return overrides[name] not in (stored.get(name), own.get(name), (begun_with or own).get(name, own.get(name)))

    late = [name for name in overrides if name in fixed and is_new(name) and begun_with is not None]
    usable = [name for name in overrides if name not in fixed and (name not in _FITTED or is_new(name))]
    return with_overrides(Settings(**stored), {name: overrides[name] for name in usable}), late


def with_answer_format(settings: Settings, request: Mapping[str, Any], *, for_whole_reply: bool = False) -> Settings:
    """The one place that decides an unset `answer_format`. `request` has the tools and the response format."""
    if settings.answer_format:
        return settings
    return settings.model_copy(
        update={"answer_format": "auto" if for_whole_reply or shapes_replies(request) else "math"}
    )


def for_a_waiting_caller(settings: Settings) -> Settings:
    """Waiting out an outage would keep the caller's own fallback from taking over."""
    return merged(settings, {"wait_for_server": settings.wait_for_server or 0})


def with_fitting_measure(settings: Settings, request: Mapping[str, Any]) -> Settings:
    """A grammar masks most listed tokens, so a forced token looks unsure to `top_k`, but not to `top_token`."""
    forces_call = offers_tools(request) and request.get("tool_choice") not in (None, "auto")
    by_grammar = forces_call or json_format(request) or wants_object(settings, request)
    return merged(settings, {"confidence_measure": "top_token"}) if by_grammar else settings
