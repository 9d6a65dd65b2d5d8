"""The second half of `pacer eval`: which rows can be had, running them, and writing the results."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import typer

from pacer_graph import background
from pacer_graph.answers.choosing import offers_tools
from pacer_graph.apps.evaluation.bench import Evaluation
from pacer_graph.apps.evaluation.conversations import about_conversations, without_repeats
from pacer_graph.apps.evaluation.evaluate import Pages, evaluate
from pacer_graph.apps.evaluation.folder import Folder
from pacer_graph.apps.evaluation.grading import Grader
from pacer_graph.apps.evaluation.recorded import Recorded
from pacer_graph.apps.evaluation.search import MAX_LOSS
from pacer_graph.apps.evaluation.tuning import check_max_loss
from pacer_graph.apps.evaluation.variants import ALL_METHODS, RACE, checked_methods, method_named
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.apps.reports.evaluation_page import add_choice_to_page, evaluation_page, write_problem_page
from pacer_graph.apps.reports.evaluation_text import code_for_the_best_prompt, print_summary, progress_bar
from pacer_graph.apps.reports.terminal import note
from pacer_graph.apps.reports.tuning_text import file_text, verdict_on
from pacer_graph.cli.arguments import extra_body_of, given_fields, own_functions, settings_from, team_from
from pacer_graph.cli.evaluation_models import (
    PLAIN_METHODS,
    Rows,
    cast_of,
    checked_baseline,
    for_agent_steps,
    live_models,
    recorded_models,
    usual_methods,
    variants_of,
)
from pacer_graph.cli.flags import Shared
from pacer_graph.engine.run_settings import with_fitting_measure
from pacer_graph.errors import InputError
from pacer_graph.files import write_each
from pacer_graph.models.models_file import read_models
from pacer_graph.settings import merged


def run_evaluation(
    shared: Shared,
    file: Path,
    problems: Sequence[GoldProblem],
    pools: Recorded | None,
    rows: Rows,
    out: Path,
    resamples: int | None,
    grader: Grader | None,
    max_loss: float | None,
) -> None:
    problems, about_repeats = without_repeats(problems)
    for remark in (*about_repeats, *about_conversations(problems)):
        note(remark)
    # The first of each list is the evaluation's own value, which its summary and its AUROC use.
    fields = {name: values[0] for name, values in rows.scoring.items() if values}
    asked, listed = settings_from(replace(shared, settings={**shared.settings, **fields})), read_models(shared.models)
    body, are_steps = extra_body_of(shared), not pools and any(offers_tools(problem.request) for problem in problems)
    if (pools or are_steps) and "attempts" not in given_fields(shared):  # these win over a local model's number
        asked = merged(asked, {"attempts": None})
    for problem in problems if not pools and "confidence_measure" not in given_fields(shared) else ():
        asked = with_fitting_measure(asked, {**body, **problem.request})
    if asked.answer_schema and asked.answer_format == "auto" and listed:
        asked = merged(asked, {"answer_format": "json"})  # under auto, the prompt would depend on who else votes
    measured = recorded_models(pools, asked, resamples) if pools else live_models(shared, asked, listed)
    methods = checked_methods(rows.methods) or usual_methods(measured)
    baseline = None if rows.baseline is None else checked_baseline(rows.baseline, pools, listed)
    if pools and not asked.escalate_to:
        has_model = shared.model in listed or asked.reviewer or any(name in listed for name in asked.voters or ())
        has_server = bool(shared.local or shared.base_url or has_model or os.environ.get("PACER_BASE_URL"))
        # The usual rows of several models ask nothing of a server: a models file may hold only their prices.
        if len(pools.sizes) > 1 and not rows.methods:
            methods = PLAIN_METHODS
        lacks = _what_methods_lack(pools, has_server=has_server)
        if baseline in lacks:
            raise InputError(f"--baseline {baseline} cannot be replayed, because {lacks[baseline]}.")
        methods = _possible(methods, lacks, were_asked=bool(rows.methods))
    # Logprobs are asked of several models only for a row that cannot do without them.
    scored = pools.scored if pools else set(measured.attempts) if len(measured.attempts) == 1 else set()
    if are_steps:
        measured = for_agent_steps(measured)
    # The guard can run only plain votes, and most hosted models give no logprobs.
    if are_steps and len(measured.attempts) == 1 and not (rows.are_named or asked.reviewer or asked.escalate_to):
        methods, scored = PLAIN_METHODS, set()
    if baseline:
        methods = list(dict.fromkeys([*methods, method_named(baseline) or "single"]))
    if baseline and not method_named(baseline) and baseline not in measured.attempts:
        measured = measured._replace(attempts={**measured.attempts, baseline: 1})
    were_asked = bool(rows.methods) or baseline in set(ALL_METHODS) - {"single"}
    variants = variants_of(measured, rows._replace(methods=methods), scored, were_asked=were_asked)
    check_max_loss(max_loss, len(measured.attempts))
    own, folder = own_functions(shared), Folder(out)
    source = f"{file} on {datetime.now().astimezone():%Y-%m-%d at %H:%M %Z}"
    plan = Evaluation(
        measured.settings,
        problems,
        variants,
        folder,
        measured.attempts,
        pools,
        resamples,
        own,
        grader,
        list(body),
        source,
        baseline,
        MAX_LOSS if max_loss is None else max_loss,
    )
    needs_server = not pools or any(row.recipe.steps.reviews and not row.settings.escalate_to for row in variants)
    pages = Pages(partial(write_problem_page, plan), partial(add_choice_to_page, plan))
    summary_file, page = out / "summary.json", out / "report.html"
    chosen, prompt_file = out / "chosen.toml", out / "best_prompt.toml"
    with folder.locked(), team_from(shared, asked) if needs_server else nullcontext() as team:
        cast = cast_of(measured, asked, team, pools, listed)
        with progress_bar(len(problems), sum(measured.attempts.values())) as progress:
            summary, search = background.wait(evaluate(cast, plan, progress, pages))
        verdict = verdict_on(summary["choice"], search, chosen) if summary["choice"] else None
        prompt = code_for_the_best_prompt(summary, search, prompt_file)
        outputs: list[tuple[Path, Callable[[], str]]] = [
            (summary_file, lambda: json.dumps(summary, indent=1)),
            (page, lambda: evaluation_page(summary, search, verdict, prompt)),
        ]
        for path, found in ((chosen, summary["choice"]), (prompt_file, summary["best_prompt"])):
            if found:
                outputs.append((path, partial(file_text, found["settings"], search)))
            else:
                path.unlink(missing_ok=True)
        errors = write_each(outputs)
    print_summary(summary, verdict, prompt)
    for error in errors:
        note(f"pacer: {error}")
    if errors:
        raise typer.Exit(1)
    if progress.reused:
        note(
            f"Reused {progress.reused:,} traces that {out} already had, and sampled {progress.sampled:,}. "
            "If another server or model now answers under the same name, use another --out."
        )
    note(f"Generated {progress.tokens:,} tokens. Wrote {summary_file}, and {page} with the details.")


def _what_methods_lack(pools: Recorded, *, has_server: bool) -> dict[str, str]:
    """For each method that these traces do not allow, why not."""
    no_scores = None if pools.scored else "the traces have no confidences"
    no_review = None if pools.can_be_reviewed else "reviews need the questions, their answers and the traces' text"
    no_review = no_review or (None if has_server else "reviews need a server: give --base-url or --local")
    lacks = {"deepconf": no_scores, "pacer-adaptive": no_review}
    lacks |= dict.fromkeys(("self_refine", "pacer", "pacer-pruned"), no_scores or no_review)
    return {method: why for method, why in lacks.items() if why}


def _possible(wanted: list[str], lacks: Mapping[str, str], *, were_asked: bool) -> list[str]:
    """The others are named, with what they lack."""
    wanted = [*wanted, RACE] if "pacer-adaptive" in lacks and not were_asked else wanted
    for why in dict.fromkeys(filter(None, map(lacks.get, wanted))):
        note(f"Left out {', '.join(method for method in wanted if lacks.get(method) == why)}, because {why}.")
    if possible := [method for method in wanted if not lacks.get(method)]:
        return possible
    raise InputError("None of --methods can be replayed from this file.")
