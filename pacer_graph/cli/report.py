"""pacer report"""

from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import settings_file
from pacer_graph.errors import InputError
from pacer_graph.files import check_writable, write_text


def report(
    run: Annotated[Path, typer.Argument(help="A file from `pacer solve --save`, or the output of --json.")],
    out: Annotated[
        Path | None, typer.Option("--out", "--html", help="Default: the run's name, ending in .html.")
    ] = None,
    settings: Annotated[Path | None, typer.Option(help="Only checked: a page shows a run as it was.")] = None,
) -> None:
    from pacer_graph.apps.reports.pages import run_page
    from pacer_graph.stored.runs import load_result

    if settings:
        settings_file(settings)
    result = load_result(run)
    out = out or run.with_suffix(".html")
    check_writable(out)
    if out.resolve() == run.resolve():
        raise InputError(f"{out}: the page would overwrite the run; name another file with --out.")
    write_text(out, run_page(result), private=True)
    print(out)
