"""Which settings a run works with: the graph's own, a caller's overrides, and values for those that are unset."""

from collections.abc import Mapping
from typing import Any

from pacer_graph.answers.choosing import json_format, offers_tools, shapes_replies, wants_object
from pacer_graph.answers.objects import validator_of
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import METHODS
from pacer_graph.prompts.templates import check_prompts
from pacer_graph.settings import ADAPTIVE, Settings, SettingsFile, merged, overlaid, read_environment, use_of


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


def settings_at(node: str, stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """The settings of a run that goes on from `node`, with those overrides that can still apply."""
    usable = {
        name: value
        for name, value in overrides.items()
        if (name not in Settings.model_fields or node in use_of(name).nodes)
        and not (value is None and name in ("attempts", "answer_format"))  # the run has found its own
    }
    # Traces sampled for a plain majority have no scores, and screened ones are no plain majority.
    unscored = [name for name, method in METHODS.items() if not method.scores]
    if node != "warmup" and (stored.get("method") in unscored or usable.get("method") in unscored):
        usable.pop("method", None)
    return with_overrides(Settings(), overlaid(stored, usable))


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
