"""Which settings a step works with: the run's own, and newly given ones that can still apply."""

from collections.abc import Mapping
from typing import Any

from langchain_core.runnables import RunnableConfig

from pacer_graph.errors import InputError
from pacer_graph.prompts.templates import review_template, solve_template
from pacer_graph.settings import Settings, merged

_REVIEW = {"review_prompt", "concurrency", "temperature", "top_p", "top_k", "reasoning_effort", "seed"}
OPEN_AFTER_SAMPLING = _REVIEW | {
    "candidates",
    "rationale_tokens",
    "solution_tokens",
    "review_tokens",
    "review_unanimous",
    "token_budget",
    "method",
}
_STILL_OPEN = {
    "warmup": set(Settings.model_fields),
    "online_sampling": OPEN_AFTER_SAMPLING | {"attempts", "max_tokens", "stop_confidence", "keep_full_text"},
    "select_top_n": OPEN_AFTER_SAMPLING,
    "assemble_packet": OPEN_AFTER_SAMPLING,
    "review": _REVIEW,
    "vote": set(),
}


def given_overrides(config: RunnableConfig, context: object) -> dict[str, Any]:
    nested = config.get("configurable", {}).get("pacer") or {}
    if not isinstance(nested, Settings | Mapping):
        raise InputError(f"configurable['pacer'] must be a dict of settings, not {type(nested).__name__}.")
    # LangGraph turns a context given to this graph into Settings. Anything else is a parent's.
    return {**_named(context if isinstance(context, Settings) else {}), **_named(nested)}


def _named(source: Settings | Mapping[str, Any]) -> dict[str, Any]:
    return source.model_dump(exclude_unset=True) if isinstance(source, Settings) else dict(source)


def settings_for(node: str, stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    closed = Settings.model_fields.keys() - _STILL_OPEN[node]
    usable = {name: value for name, value in overrides.items() if name not in closed}
    # Traces sampled for a plain majority have no scores, and screened ones are no plain majority.
    if node != "warmup" and "majority" in (stored.get("method"), usable.get("method")):
        usable.pop("method", None)
    return with_overrides(Settings(), {**stored, **usable})


def with_overrides(base: Settings, overrides: Mapping[str, Any]) -> Settings:
    settings = merged(base, overrides)
    solve_template(settings)
    review_template(settings)
    return settings
