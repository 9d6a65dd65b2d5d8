"""Which settings a request may change. The most that its run can cost must not rise."""

import re
from collections.abc import Collection
from typing import Any

from pacer_graph.apps.serve.http import Fault, bad
from pacer_graph.engine.run_settings import with_overrides
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import METHODS
from pacer_graph.settings import Settings

_CEILINGS = (
    "attempts",
    "max_tokens",
    "review_tokens",
    "token_budget",
    "candidates",
    "rationale_tokens",
    "solution_tokens",
    "top_logprobs",
    "concurrency",
    "deadline",
    "wait_for_server",
)
_NAME_MODELS = ("voters", "escalate_to", "reviewer")
_ADD_REVIEWS = ("review_settled", "review_unanimous")
_OPERATORS_ALONE = ("preset", "tokenizer", "keep_full_text")
_MOST_PLACEHOLDERS = 12


def allowed_overrides(given: dict[str, Any], own: Settings, models: Collection[str]) -> dict[str, Any]:
    """`models` are the names of those that the endpoint was started with."""
    if not given:
        return {}
    try:
        asked = with_overrides(own, given)
    except InputError as error:
        raise Fault(400, f"pacer: {error}", param="pacer") from None
    own_round = _round_of(own)
    for name in given:
        wanted, most = getattr(asked, name), getattr(own, name)
        if name == "attempts":
            wanted, most = _round_of(asked) or asked.most_attempts, own_round or own.most_attempts
        if name in _NAME_MODELS and wanted != most and not _are_served(name, wanted, models):
            raise bad(f"pacer.{name}", "may name only models that this endpoint was started with")
        if name in _CEILINGS and most is not None and (wanted is None or wanted > most):
            raise bad(f"pacer.{name}", f"may be at most {most:g}, which is this endpoint's own")
        if (name in _ADD_REVIEWS and wanted > most) or (
            name == "method" and METHODS[wanted].reviews > METHODS[most].reviews
        ):
            raise bad(f"pacer.{name}", "would add reviews that this endpoint does not run")
        if name in _OPERATORS_ALONE and wanted != most:
            raise bad(f"pacer.{name}", "can be set only where the endpoint is started")
        if name.endswith("_prompt") and len(re.findall(r"\{\{ *[a-z]{3}", wanted)) > _MOST_PLACEHOLDERS:
            raise bad(f"pacer.{name}", f"may have at most {_MOST_PLACEHOLDERS} placeholders")
    allowed = {name: getattr(asked, name) for name in given}
    # A lone voter with no escalation would get all of the preset's attempts, and a large warm-up even more.
    if not (asked.attempts or _round_of(asked)) and asked.most_attempts > (most := own_round or own.most_attempts):
        allowed["attempts"] = most
    return allowed


def _round_of(settings: Settings) -> int | None:
    return settings.round_size(len(settings.voters or [None]), escalates=settings.escalate_to is not None)


def _are_served(setting: str, wanted: Any, models: Collection[str]) -> bool:
    if setting == "voters":  # with none, the default server would vote
        return wanted is not None and all(name in models for name in wanted)
    return wanted is None or wanted in models
