"""Which settings a step works with: the run's own, and newly given ones that can still apply."""

from collections.abc import Mapping
from typing import Any

from langchain_core.runnables import RunnableConfig

from pacer_graph.answers.kinds.objects import validator_of
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import METHODS
from pacer_graph.prompts.templates import check_prompts
from pacer_graph.settings import Settings, fields_of, from_stored, merged, overlaid, use_of
from pacer_graph.settings.file import Stored, read_environment

_DEFAULTS = Settings()


def given_overrides(config: RunnableConfig, context: object) -> dict[str, Any]:
    nested = config.get("configurable", {}).get("pacer") or {}
    if not isinstance(nested, Settings | Mapping):
        raise InputError(f"configurable['pacer'] must be a dict of settings, not {type(nested).__name__}.")
    # LangGraph turns a context given to this graph into Settings. Anything else is a parent's.
    return {**_named(context if isinstance(context, Settings) else {}), **_named(nested)}


def _named(source: Settings | Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(source, Settings):
        return dict(source)
    chosen = source.model_fields_set | source.model_dump(exclude_defaults=True).keys()
    return {name: value for name, value in fields_of(source).items() if name in chosen}


def settings_for(node: str, stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    known = Settings.model_fields
    usable = {name: value for name, value in overrides.items() if name not in known or node in use_of(name).nodes}
    # Traces sampled for a plain majority have no scores, and screened ones are no plain majority.
    unscored = [name for name, method in METHODS.items() if not method.scores]
    if node != "warmup" and (stored.get("method") in unscored or usable.get("method") in unscored):
        usable.pop("method", None)
    return with_overrides(_DEFAULTS, overlaid(stored, usable))


def with_overrides(base: Settings, overrides: Mapping[str, Any]) -> Settings:
    settings = merged(base, overrides)
    check_prompts(settings)
    if settings.answer_schema is not None:
        validator_of(settings.answer_schema)
    return settings


def checked_stored(stored: Stored, preset: str = "paper") -> Settings:
    """Stored settings, with their prompts and schema checked too."""
    settings = from_stored(stored, preset)
    try:
        with_overrides(settings, {})
    except InputError as error:
        raise InputError(f"{stored.source}: {error}") from None
    return settings


def given_or_default(settings: object, preset: str) -> Settings:
    """The settings that a factory was given, or else those of `PACER_SETTINGS` over `preset`."""
    if settings is None:
        return checked_stored(read_environment(), preset)
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a Settings, not {type(settings).__name__}.")
    return settings
