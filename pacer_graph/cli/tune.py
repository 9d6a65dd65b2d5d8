"""pacer tune"""

from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import settings_file
from pacer_graph.errors import InputError
from pacer_graph.files import check_writable, decode_text, read_bytes, write_text

MaxLoss = Annotated[
    float | None,
    typer.Option(
        help="How much less accurate than the strongest single model the choice may be. "
        "Default: 0.02, but pacer tune keeps the evaluation's."
    ),
]


def tune(
    folder: Annotated[Path, typer.Argument(help="The --out folder of `pacer eval`.")],
    out: Annotated[Path, typer.Option(help="The settings file to write.")] = Path("pacer.toml"),
    max_tokens_per_question: Annotated[
        int | None, typer.Option(min=1, help="Choose the most accurate settings that cost this much on average.")
    ] = None,
    max_loss: MaxLoss = None,
    precision: Annotated[
        float | None,
        typer.Option(
            help="Also find the min_confidence at which this share of the accepted answers is right, as 0.95."
        ),
    ] = None,
    settings: Annotated[Path | None, typer.Option(help="Only checked: the evaluation's own settings apply.")] = None,
) -> None:
    from pacer_graph import background
    from pacer_graph.apps.evaluation import tuning
    from pacer_graph.apps.evaluation.folder import RUN_EVAL_AGAIN, Folder
    from pacer_graph.apps.reports.terminal import say
    from pacer_graph.apps.reports.tuning_text import file_text, print_verdict, verdict_on
    from pacer_graph.stored.evaluation_folders import lacks_the_guard, search_in

    if settings:
        settings_file(settings)
    if precision is not None and not 0 < precision < 1:
        raise InputError(f"--precision must be a share above 0 and below 1, such as 0.95, not {precision:g}.")
    if not (folder / "manifest.json").is_file():
        raise InputError(f"{folder}: not an evaluation's folder; make one with `pacer eval --out`.")
    check_writable(out)
    with (evaluated := Folder(folder)).locked():
        search = background.wait(search_in(evaluated))
    tuning.check_max_loss(max_loss, len(search.models), max_tokens_per_question)
    if max_loss is not None:
        search.max_loss = max_loss
    if why := tuning.why_no_tuning(search):
        raise InputError(f"{out} was not written. {why}")
    if precision and search.with_replacement:
        raise InputError(
            f"{folder}: its traces were drawn with replacement, which overstates agreement, so --precision cannot be "
            "judged. Evaluate again with no more --attempts than each problem has traces."
        )
    if precision and (lacks_the_guard(search) or not search.problems):
        raise InputError(f"{folder}: its results lack what --precision needs. {RUN_EVAL_AGAIN}")
    tuned = tuning.tune(search, max_tokens_per_question, precision)
    fields, verdict = tuned["settings"], verdict_on(tuned, search, out)
    if found := tuned["precision"]:  # no confidence reaches 1, so asking for too much never removes the guard
        fields = {**fields, "min_confidence": found["threshold"]["min_confidence"] if found["threshold"] else 1}
    text, kept = file_text(fields, search), ""
    if out.is_file() and out.read_bytes() != text.encode():  # it may hold the user's own edits
        write_text(earlier := out.with_name(f"{out.name}.bak"), decode_text(read_bytes(out, limit_mb=1), str(out)))
        kept = f" The earlier {out} is kept as {earlier}."
    write_text(out, text)
    print_verdict(verdict)
    say()
    say(
        f"This is from the evaluation of {search.source or search.task}. If prices, gold answers, the grader or the "
        "check have changed since, run `pacer eval` again first."
    )
    say(f"Wrote {out}, which is for this task only. Commands take it as --settings.{kept}")
