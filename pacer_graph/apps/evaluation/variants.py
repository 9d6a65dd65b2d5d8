"""The rows of an evaluation: each method under each combination of the values that were listed."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from pacer_graph.engine.run_settings import with_overrides
from pacer_graph.errors import InputError
from pacer_graph.method.recipe import METHODS, Recipe
from pacer_graph.settings import ADAPTIVE, MAX_STREAMS, Settings

ROW_METHODS = ("single", "majority", "deepconf", "self_refine", "pacer", "pacer-pruned", "pacer-adaptive")
RACE = "race"
"""The adaptive preset without its reviews. It takes the place of `pacer-adaptive` where none can be run."""
ALL_METHODS = (*ROW_METHODS, RACE)
SCORING = ("keep_percent", "window", "confidence_measure", "trace_score")


class Variant(NamedTuple):
    method: str
    settings: Settings
    review_prompt: str | None
    """Its label. None where the method has no choice of one."""
    one_round: bool = False

    @property
    def recipe(self) -> Recipe:
        return Recipe.of(self.settings)

    @property
    def identity(self) -> dict[str, Any]:
        """What tells this row from the others. A value that the method does not use is None."""
        scoring = {name: getattr(self.settings, name) if self.recipe.steps.scores else None for name in SCORING}
        return {
            "method": self.method,
            "attempts": self.settings.most_attempts,
            **scoring,
            "review_prompt": self.review_prompt,
            "stops_early": self.recipe.stop.counts_ballots and self.settings.most_attempts > 1 and not self.one_round,
            "voters": self.settings.voters,
            "escalate_to": self.settings.escalate_to,
        }


def method_named(name: str) -> str | None:
    method = name.replace("-", "_") if name.startswith("self") else name
    return method if method in ALL_METHODS else None


def checked_methods(names: Sequence[str]) -> list[str]:
    if unknown := [name for name in names if not method_named(name)]:
        raise InputError(f"--methods has no {unknown[0]!r}: choose from {', '.join(ALL_METHODS)}.")
    return list(filter(None, map(method_named, names)))


def baseline_rows(variants: Sequence[Variant], baseline: str | None) -> list[int | None]:
    """For each row, the place of the baseline's row that is most like it. The baseline's own rows have none."""
    rows = [variant.identity for variant in variants]
    own = [n for n, row in enumerate(rows) if row["method"] == baseline]
    own = own or [n for n, row in enumerate(rows) if (row["method"], row["voters"]) == ("single", [baseline])]

    def distance(row: dict[str, Any], other: dict[str, Any]) -> tuple[int, ...]:
        differences = sum(row[name] != other[name] for name in (*SCORING, "review_prompt"))
        return row["voters"] != other["voters"], abs(row["attempts"] - other["attempts"]), differences

    return [
        None if number in own else min(own, key=lambda n: distance(row, rows[n]), default=None)
        for number, row in enumerate(rows)
    ]


def make_variants(
    base: Settings,
    methods: Sequence[str],
    budgets: Sequence[int],
    scoring: Mapping[str, Sequence[object]],
    review_prompts: Mapping[str, str],
    *,
    scored: bool = True,
    one_round: bool = False,
) -> list[Variant]:
    """Empty lists fall back to `base`. `scoring` has values of `SCORING`, and each review prompt has a label."""
    if wrong := [budget for budget in budgets if not 1 <= budget <= base.most_attempts]:
        raise InputError(f"--budgets must lie between 1 and --attempts ({base.most_attempts}), not {wrong[0]}.")
    listed = {name: values for name, values in scoring.items() if values}
    variants: dict[str, Variant] = {}
    for budget, method, values, (label, prompt) in product(
        sorted(budgets) or [base.most_attempts],
        methods,
        product(*listed.values()),
        (review_prompts or {base.review_prompt: base.review_prompt}).items(),
    ):
        fields = {**_fields(base, method, budget, prompt, scored), **dict(zip(listed, values, strict=True))}
        steps = METHODS[fields["method"]]
        # An escalation takes the place of reviews, so the baselines have none.
        settings = with_overrides(base, fields if steps.reviews else {**fields, "escalate_to": None})
        variant = Variant(
            method, settings, label if steps.shows_packet else None, one_round and budget == base.most_attempts
        )
        variants.setdefault(repr(variant.identity), variant)
    return list(variants.values())


def _fields(base: Settings, method: str, budget: int, prompt: str, scored: bool) -> dict[str, Any]:
    if method == "single":
        return {"method": "majority", "attempts": 1, "warmup": None}
    fields = {
        "method": method.partition("-")[0] if method != RACE else "deepconf" if scored else "majority",
        "attempts": budget,
        "warmup": base.warmup and max(1, base.warmup * budget // base.most_attempts),
        # How many streams the evaluation itself may open must not change what a method is charged.
        "concurrency": MAX_STREAMS,
        "prune_warmup": method == "pacer-pruned",
        "review_prompt": "self_refine" if method == "self_refine" else prompt,
    }
    if method not in ("pacer-adaptive", RACE):
        return fields
    chosen = base.model_dump(exclude_defaults=True)
    return {**{name: value for name, value in ADAPTIVE.items() if name not in chosen}, **fields}
