"""pacer report"""

from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import settings_file
from pacer_graph.errors import InputError
from pacer_graph.files import check_writable, write_text

_SOURCES = "A file from `pacer solve --save` or --json, or else one or more folders of `pacer eval`."
_OUT = "Default: the run's name, ending in .html, or comparison.html for folders."


def report(
    sources: Annotated[list[Path], typer.Argument(metavar="RUN | FOLDER...", help=_SOURCES)],
    out: Annotated[Path | None, typer.Option("--out", "--html", help=_OUT)] = None,
    settings: Annotated[Path | None, typer.Option(help="Only checked: a page shows a run as it was.")] = None,
) -> None:
    if settings:
        settings_file(settings)
    if len(sources) == 1 and not sources[0].is_dir():
        _report_run(sources[0], out)
    else:
        _report_evaluations(sources, out or Path("comparison.html"))


def _report_run(run: Path, out: Path | None) -> None:
    from pacer_graph.apps.reports.pages import run_page
    from pacer_graph.stored.runs import load_result

    result = load_result(run)
    out = out or run.with_suffix(".html")
    check_writable(out)
    if out.resolve() == run.resolve():
        raise InputError(f"{out}: the page would overwrite the run; name another file with --out.")
    write_text(out, run_page(result), private=True)
    print(out)


def _report_evaluations(folders: list[Path], out: Path) -> None:
    from pacer_graph.apps.evaluation.folder import Folder
    from pacer_graph.apps.reports.data_sets import side_by_side
    from pacer_graph.apps.reports.terminal import note, print_table, say
    from pacer_graph.stored.evaluation_folders import results_in

    if others := [path for path in folders if not path.is_dir()]:
        raise InputError(f"{others[0]}: not a folder. Give one saved run, or else only folders of `pacer eval`.")
    check_writable(out)
    if out.suffix != ".html" and any(out.resolve().is_relative_to(path.resolve()) for path in folders):
        raise InputError(f"{out}: a page inside an evaluation's folder must end in .html, so that it replaces no data.")
    names = [path.resolve().name for path in folders]
    names = names if len(set(names)) == len(names) else list(map(str, folders))
    table, notes, page = side_by_side(
        {name: results_in(Folder(path)) for name, path in zip(names, folders, strict=True)}
    )
    write_text(out, page)
    print_table(*table)
    say("\n".join(["", *notes]))
    note(f"Wrote {out}, with the curves against tokens.")
