"""pacer review"""

import json
from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import Shared, with_shared_flags
from pacer_graph.settings import Settings


@with_shared_flags(
    "review", also=["review_prompt", "reviewer"], defaults=dict.fromkeys(Settings.model_fields, "the run's own")
)
def review(
    shared: Shared,
    runs: Annotated[list[Path], typer.Argument(help="Files from `pacer solve --save`.")],
    review_prompt: Annotated[
        list[str] | None,
        typer.Option(help="A built-in name, a file or template text. Repeat it to compare. Default: the run's own."),
    ] = None,
    reviewer: Annotated[
        list[str] | None,
        typer.Option(help="A name from the models file. Repeat it to compare. Default: the run's own."),
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, max=100, help="Reviews are noisy: repeat to see the spread.")] = 1,
    show_prompt: Annotated[
        bool, typer.Option("--show-prompt", help="Print what would be sent, and send nothing.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the comparison as JSON.")] = False,
) -> None:
    from pacer_graph import background
    from pacer_graph.apps.evaluation.prompt_trials import compare_prompts, plan_trials, prompts_to_send
    from pacer_graph.apps.reports.evaluation_text import print_comparison, print_prompts
    from pacer_graph.apps.reports.terminal import note
    from pacer_graph.cli.arguments import given_fields, own_functions, review_prompts_from, team_from

    planned = plan_trials(
        runs, review_prompts_from(review_prompt), reviewer or (), given_fields(shared), own_functions(shared)
    )
    if show_prompt:
        for trial in planned:
            print_prompts(trial, background.wait(prompts_to_send(trial)))
        return
    with team_from(shared, planned[0].settings) as team:
        comparison = background.wait(compare_prompts(team, planned, repeats, note))
    if as_json:
        print(json.dumps({"results": comparison}))
    else:
        print_comparison(comparison)
    trials = [trial for row in comparison for trial in row["repeats"]]
    raise typer.Exit(0 if any(trial["reviews"] > trial["failed"] for trial in trials) else 1)
