"""The second half of `pacer eval`: which rows can be had, running them, and writing the results."""

import json
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

import typer

from pacer_graph.cli.arguments import extra_body_of, given_fields, review_prompts_from, settings_from, team_from
from pacer_graph.cli.flags import Shared
from pacer_graph.engine.kind import with_fitting_measure
from pacer_graph.engine.line_up import round_size
from pacer_graph.errors import InputError
from pacer_graph.evaluation.evaluate import Evaluation, evaluate
from pacer_graph.evaluation.folder import Folder
from pacer_graph.evaluation.recorded import Recorded
from pacer_graph.evaluation.variants import RACE, ROW_METHODS, checked_methods, make_variants
from pacer_graph.files import write_each
from pacer_graph.problems.reader import GoldProblem
from pacer_graph.reports.evaluation_page import evaluation_page, write_problem_page
from pacer_graph.reports.evaluation_progress import progress_bar
from pacer_graph.reports.evaluation_text import print_costs, print_summary
from pacer_graph.reports.terminal import note
from pacer_graph.runtime import background
from pacer_graph.settings import merged
from pacer_graph.settings.models_file import read_models


class Rows(NamedTuple):
    methods: list[str]
    budgets: list[int]
    scoring: dict[str, list[Any]]
    review_prompts: list[str] | None


def run_evaluation(
    shared: Shared,
    problems: Sequence[GoldProblem],
    pools: Recorded | None,
    rows: Rows,
    out: Path,
    resamples: int | None,
) -> None:
    # The first of each list is the evaluation's own value, which its summary and its AUROC use.
    fields = {name: values[0] for name, values in rows.scoring.items() if values}
    methods = checked_methods(rows.methods)
    if pools:
        is_named = shared.model in read_models(shared.models) or given_fields(shared).keys() & {"voters", "reviewer"}
        has_server = bool(shared.local or shared.base_url or is_named or os.environ.get("PACER_BASE_URL"))
        methods = _possible(methods, pools, has_server=has_server)
        fields["attempts"] = _attempts(given_fields(shared).get("attempts"), pools, resamples)
    settings = settings_from(replace(shared, settings={**shared.settings, **fields}))
    voters = len(settings.voters or [None])
    if size := round_size(settings, voters, escalates=settings.escalate_to is not None):
        settings = merged(settings, {"attempts": size, "warmup": None})
    for flag, counts in (("--attempts", [settings.attempts]), ("--budgets", rows.budgets)):
        if any(count % voters for count in counts):
            raise InputError(f"{flag} must be a multiple of the {voters} voters, so that each has the same say.")
    folder = Folder(out)
    if not pools and "confidence_measure" not in given_fields(shared):
        settings = with_fitting_measure(settings, extra_body_of(shared))
    prompts, scored = review_prompts_from(rows.review_prompts), not pools or pools.has_confidences
    variants = make_variants(settings, methods or ROW_METHODS, rows.budgets, rows.scoring, prompts, scored=scored)
    plan = Evaluation(settings, problems, variants, folder, pools, resamples, one_round=size is not None)
    needs_server = not pools or any(variant.recipe.steps.reviews for variant in variants)
    with folder.locked(), team_from(shared, settings) if needs_server else nullcontext() as team:
        with progress_bar(len(problems), settings.attempts) as progress:
            summary = background.wait(evaluate(team, plan, progress, partial(write_problem_page, plan)))
        summary_file, page = out / "summary.json", out / "report.html"
        errors = write_each(
            [(summary_file, lambda: json.dumps(summary, indent=1)), (page, lambda: evaluation_page(summary))]
        )
    print_summary(summary)
    print_costs(summary["results"])
    for error in errors:
        note(f"pacer: {error}")
    if errors:
        raise typer.Exit(1)
    note(f"Generated {progress.tokens:,} tokens. Wrote {summary_file} and {page}. `pacer tune {out}` chooses settings.")


def _attempts(given: int | None, pools: Recorded, resamples: int | None) -> int:
    fewest, line = pools.shortest
    if given and given > fewest and resamples is None:
        raise InputError(
            f"{pools.path}, line {line}: this problem has only {fewest} traces; lower --attempts, "
            "or give --resamples to draw with replacement."
        )
    if not given and fewest < (usual := median_low(pools.sizes)):
        note(
            f"Most problems have {usual} traces or more, but line {line} has {fewest}, so no method gets more. "
            f"To use more, remove the short problems, or give --attempts {usual} with --resamples."
        )
    return given or fewest


def _possible(asked: list[str], pools: Recorded, *, has_server: bool) -> list[str]:
    """The methods that these traces allow. The others are named, with what they lack."""
    no_scores = None if pools.has_confidences else "the traces have no confidences"
    no_review = None if pools.can_be_reviewed else "reviews need the questions and the traces' text"
    no_review = no_review or (None if has_server else "reviews need a server: give --base-url or --local")
    lacks = {"deepconf": no_scores, "pacer-adaptive": no_review}
    lacks |= dict.fromkeys(("self_refine", "pacer", "pacer-pruned"), no_scores or no_review)
    wanted = asked or [*ROW_METHODS, *([RACE] if no_review else [])]
    for why in dict.fromkeys(filter(None, map(lacks.get, wanted))):
        note(f"Left out {', '.join(method for method in wanted if lacks.get(method) == why)}, because {why}.")
    if possible := [method for method in wanted if not lacks.get(method)]:
        return possible
    raise InputError("None of --methods can be replayed from this file.")
