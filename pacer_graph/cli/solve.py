"""pacer solve"""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import Shared, with_shared_flags
from pacer_graph.errors import InputError
from pacer_graph.files import check_writable, decode_text, write_each
from pacer_graph.settings import MAX_QUESTION_BYTES


@with_shared_flags("solve", preset="paper")
def solve(
    shared: Shared,
    question: Annotated[str | None, typer.Argument(help="Left out, or -: read from standard input.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer and the report as JSON.")] = False,
    save: Annotated[Path | None, typer.Option(help="Save the run, for `pacer review` and `pacer report`.")] = None,
    html: Annotated[Path | None, typer.Option(help="Write the run as a web page.")] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="A SQLite file. The same command again resumes.")] = None,
) -> None:
    from pacer_graph.apps.local.embedded import local_preset
    from pacer_graph.cli.arguments import given_fields, local_fields, own_functions, settings_from, team_from

    settings, text = settings_from(shared, local_preset(shared.model) if shared.local else "paper"), _question(question)
    for path in filter(None, (save, html, checkpoint)):
        check_writable(path)
    if checkpoint and checkpoint.resolve() in (save and save.resolve(), html and html.resolve()):
        raise InputError("--checkpoint needs a file of its own, or it would be overwritten.")
    if save and html and save.resolve() == html.resolve() and not save.is_char_device():
        raise InputError("--save and --html each need a file of their own, or the page would overwrite the run.")

    from pacer_graph.apps.reports.pages import run_page
    from pacer_graph.apps.reports.run_text import print_loss, print_run
    from pacer_graph.apps.reports.terminal import live_display, note
    from pacer_graph.apps.solving import Checkpoints, solve_question
    from pacer_graph.invocation import GraphSpec
    from pacer_graph.stored.runs import saved_run

    with team_from(shared, settings) as team, live_display() as show:
        command = given_fields(shared), local_fields(shared), shared.function_versions
        checkpoints = Checkpoints(checkpoint, *command) if checkpoint else None
        run = saved_run(solve_question(GraphSpec(team, settings, own_functions(shared)), text, show, checkpoints))
    # Files come first, because printing can fail on a closed pipe.
    outputs = [(save, lambda: json.dumps(run)), (html, lambda: run_page(run))]
    errors = write_each(((path, content) for path, content in outputs if path), private=True)
    for error in errors:
        note(f"pacer: {error}")
    if as_json:
        print_loss(run["pacer"])
        print(json.dumps({"answer": run["answer"], "pacer": run["pacer"]}))
    else:
        print_run(run)
    raise typer.Exit(1 if errors or run["answer"] is None else 0)


def _question(given: str | None) -> str:
    if given is None and sys.stdin.isatty():
        given = ""
    if given is None or given == "-":
        data = sys.stdin.buffer.read(4 * MAX_QUESTION_BYTES + 1)
        if len(data) > 4 * MAX_QUESTION_BYTES:
            raise InputError("The question is above the limit of 1 MB: shorten it.")
        given = decode_text(data, "standard input").strip()
    if not given.strip():
        raise InputError("The question is empty: give it as an argument or on standard input.")
    return given
