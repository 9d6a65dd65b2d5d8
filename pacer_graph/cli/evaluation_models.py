"""Which models `pacer eval` measures, with how many attempts each, and in which rows."""

import os
from collections.abc import Mapping, Sequence
from statistics import median_low
from typing import Any, NamedTuple

from pacer_graph.apps.evaluation.bench import Cast
from pacer_graph.apps.evaluation.recorded import Recorded
from pacer_graph.apps.evaluation.set_ups import UNNAMED, StandIn
from pacer_graph.apps.evaluation.variants import ALL_METHODS, RACE, ROW_METHODS, Variant, make_variants, method_named
from pacer_graph.apps.reports.terminal import note
from pacer_graph.cli.flags import Shared
from pacer_graph.errors import InputError
from pacer_graph.models.base import Model
from pacer_graph.models.models_file import ListedModel
from pacer_graph.models.team import Team
from pacer_graph.settings import Settings, merged

PLAIN_METHODS = ["single", "majority", RACE]
"""They need no logprobs and no reviews."""
_ATTEMPTS_AT_A_STEP = 16


class Rows(NamedTuple):
    methods: list[str]
    budgets: list[int]
    scoring: dict[str, list[Any]]
    review_prompts: Mapping[str, str]
    baseline: str | None

    @property
    def are_named(self) -> bool:
        return bool(self.methods or self.review_prompts or any(self.scoring.values()))


class Measured(NamedTuple):
    settings: Settings
    attempts: dict[str, int]
    """By model."""
    one_round: bool = False

    @property
    def has_voters(self) -> bool:
        """If not, there are several models, and it is for the search to find which should vote."""
        return bool(self.settings.voters) or UNNAMED in self.attempts


def live_models(shared: Shared, settings: Settings, listed: Mapping[str, ListedModel]) -> Measured:
    """Those that the user named, or else all of the models file."""
    has_helper = settings.escalate_to or settings.reviewer
    # The flag --models wins over the variable, unless a helper needs a voter.
    usual = None if shared.models and not has_helper else os.environ.get("PACER_MODEL")
    model = None if shared.local else shared.model or usual
    if not settings.voters and model in listed:
        settings = merged(settings, {"voters": [model]})
    has_default = shared.local or model or (has_helper and (shared.base_url or os.environ.get("PACER_BASE_URL")))
    if settings.voters or has_default or not listed:
        return _named(settings)
    if len(listed) == 1:
        return _named(merged(settings, {"voters": list(listed)}))
    return _all_of(settings, dict.fromkeys(listed, settings.attempts or 1))


def for_agent_steps(measured: Measured) -> Measured:
    """A lone model's usual attempts are the paper's, and far more than an agent would pay for at each step."""
    if len(measured.attempts) > 1 or measured.settings.attempts:
        return measured
    return _named(merged(measured.settings, {"attempts": _ATTEMPTS_AT_A_STEP}))


def recorded_models(pools: Recorded, settings: Settings, resamples: int | None) -> Measured:
    """Those that the user named, or else all of the file."""
    named = [*(settings.voters or ()), *filter(None, [settings.escalate_to])]
    is_alone, given = UNNAMED in pools.sizes, settings.attempts
    is_reviewer = is_alone and len(named) == 1 and settings.voters  # a lone voter then reviews the file's traces
    if not is_reviewer and (unknown := [name for name in named if name not in pools.sizes]):
        known = "all its traces are one model's" if is_alone else f"its models are {', '.join(pools.sizes)}"
        raise InputError(f"{pools.path} cannot be replayed with {unknown[-1]!r:.80}: {known}.")
    if is_alone:
        attempts = {UNNAMED: _available(pools, UNNAMED, given, resamples)}
        return Measured(merged(settings, {"attempts": attempts[UNNAMED], "voters": None}), attempts)
    if settings.voters:
        if not given and len(named) == 1:
            settings = merged(settings, {"attempts": _available(pools, named[0], None, resamples)})
        measured = _named(settings)
        for model, count in measured.attempts.items():
            _available(pools, model, count, resamples)
        return measured
    fewest = {model: _available(pools, model, None, resamples) for model in pools.sizes}
    return _all_of(settings, {model: min(count, given or count) for model, count in fewest.items()})


def _named(settings: Settings) -> Measured:
    voters = settings.voters or [UNNAMED]
    if size := settings.round_size(len(voters), escalates=settings.escalate_to is not None):
        settings = merged(settings, {"attempts": size, "warmup": None})
    _check_rounds("--attempts", [settings.most_attempts], len(voters))
    attempts = dict.fromkeys(voters, settings.most_attempts // len(voters))
    if strong := settings.escalate_to:
        attempts[strong] = attempts.get(strong, 0) + 1
    return Measured(settings, attempts, size is not None)


def _all_of(settings: Settings, attempts: dict[str, int]) -> Measured:
    if settings.escalate_to:
        raise InputError("--escalate-to needs --voters. Leave out both, and all the combinations are tried.")
    return Measured(merged(settings, {"attempts": max(attempts.values())}), attempts)


def _check_rounds(flag: str, counts: Sequence[int], voters: int) -> None:
    if any(count % voters for count in counts):
        raise InputError(f"{flag} must be a multiple of the {voters} voters, so that each has the same say.")


def _available(pools: Recorded, model: str, wanted: int | None, resamples: int | None) -> int:
    (fewest, line), whose = pools.shortest(model), f" of {model}" if model else ""
    if wanted and wanted > fewest and resamples is None:
        raise InputError(
            f"{pools.path}, line {line}: this problem has only {fewest} traces{whose}; lower --attempts, "
            "or give --resamples to draw with replacement."
        )
    if not wanted and fewest < (usual := median_low(pools.sizes[model])):
        note(
            f"Most problems have {usual} traces{whose} or more, but line {line} has {fewest}, so no method gets more. "
            f"To use more, remove the short problems, or give --attempts {usual} with --resamples."
        )
    return wanted or fewest


def usual_methods(measured: Measured) -> list[str]:
    if len(measured.attempts) == 1:
        return list(ROW_METHODS)
    return ["single", "majority", "pacer-adaptive" if measured.has_voters else RACE]


def checked_baseline(name: str, pools: Recorded | None, listed: Mapping[str, ListedModel]) -> str:
    """A method, or a model that can be evaluated."""
    if baseline := "single" if pools and name == pools.lone_model else method_named(name):
        return baseline
    if name not in (models := [model for model in (pools.sizes if pools else listed) if model]):
        raise InputError(f"--baseline has no {name!r:.80}: choose from {', '.join([*ALL_METHODS, *models])}.")
    return name


def variants_of(measured: Measured, rows: Rows, scored: set[str], *, were_asked: bool) -> list[Variant]:
    """`scored` are the models whose traces may be screened. `were_asked` says whether the user named the methods."""
    settings, attempts, one_round = measured

    def made(base: Settings, methods: Sequence[str], budgets: Sequence[int]) -> list[Variant]:
        is_scored = (base.voters or [UNNAMED])[0] in scored
        return make_variants(
            base, methods, budgets, rows.scoring, rows.review_prompts, scored=is_scored, one_round=one_round
        )

    def alone(model: str) -> Settings:
        warmup = settings.warmup and min(settings.warmup, attempts[model])
        voters = None if model == UNNAMED else [model]
        return merged(settings, {"voters": voters, "escalate_to": None, "attempts": attempts[model], "warmup": warmup})

    if len(attempts) == 1:
        return made(settings, rows.methods, rows.budgets)
    voting = [method for method in rows.methods if method != "single"]
    variants = [row for model in attempts if "single" in rows.methods for row in made(alone(model), ["single"], [])]
    if measured.has_voters:
        _check_rounds("--budgets", rows.budgets, len(settings.voters or [UNNAMED]))
        return variants + made(settings, voting, rows.budgets)
    for model, most in attempts.items():
        if most > 1:
            variants += made(alone(model), voting, [budget for budget in rows.budgets if budget <= most])
    if were_asked and voting and max(attempts.values()) == 1:  # with one attempt each, they can only vote together
        together = {"voters": list(attempts), "attempts": len(attempts), "warmup": None}
        variants += made(merged(settings, together), voting, [])
    return variants


def cast_of(
    measured: Measured, asked: Settings, team: Team | None, pools: Recorded | None, listed: Mapping[str, ListedModel]
) -> Cast:
    """`asked` are the settings as the user gave them. Recorded traces need a `team` only to be reviewed."""
    reviewer = team.named(asked.reviewer, "reviewer") if team and asked.reviewer else None

    def model_of(name: str) -> Model:
        if pools and (team is None or reviewer):
            shown = name or pools.lone_model or "recorded"
            stand_in = StandIn(shown, listed[shown].prices if shown in listed and pools.can_be_priced else None)
            stand_in.may_hide_tools = pools.has_calls
            return stand_in
        assert team
        return team.named(name, "voters") if name else team.roles(asked).voters[0]

    if team and not pools and len(named := [name for name in measured.attempts if name]) > 1:
        team.known_voters(merged(asked, {"voters": asked.voters or named}))  # raises if two are the same model
    models = {name: model_of(name) for name in measured.attempts}
    unpriced = [
        model.label or "the default model" for model in filter(None, [*models.values(), reviewer]) if not model.prices
    ]
    if pools and not pools.can_be_priced and any(entry.prices for entry in listed.values()):
        note("Some problems have neither prompt_tokens nor their question, so generated tokens stand for the cost.")
    elif unpriced and (len(models) > 1 or len(unpriced) < len(models) + bool(reviewer)):
        note(f"No models file has prices for {', '.join(unpriced)}, so generated tokens stand for the cost.")
    return Cast(models, reviewer)
