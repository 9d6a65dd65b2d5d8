"""pacer tune"""

from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import stored_settings
from pacer_graph.errors import InputError
from pacer_graph.files import check_writable, decode_text, read_bytes, write_text


def tune(
    folder: Annotated[Path, typer.Argument(help="The --out folder of `pacer eval`.")],
    out: Annotated[Path, typer.Option(help="The settings file to write.")] = Path("pacer.toml"),
    max_tokens_per_question: Annotated[
        int | None, typer.Option(min=1, help="Choose the most accurate settings that cost this much on average.")
    ] = None,
    settings: Annotated[Path | None, typer.Option(help="Only checked: the evaluation's own settings apply.")] = None,
) -> None:
    from pacer_graph.evaluation import tuning
    from pacer_graph.evaluation.folder import Folder
    from pacer_graph.evaluation.search import search
    from pacer_graph.reports.terminal import say
    from pacer_graph.reports.tuning_text import choice_sentence, held_out_sentences

    if settings:
        stored_settings(settings)
    if not (folder / "manifest.json").is_file():
        raise InputError(f"{folder}: not an evaluation's folder; make one with `pacer eval --out`.")
    check_writable(out)
    with (evaluated := Folder(folder)).locked():
        tuned = tuning.tune(search(evaluated), max_tokens_per_question)
    sentences = [choice_sentence(tuned, max_tokens_per_question), *held_out_sentences(tuned)]
    text = "".join(f"# {sentence}\n" for sentence in sentences) + tuning.settings_file(tuned)
    if out.is_file() and out.read_bytes() != text.encode():  # it may hold the user's own edits
        write_text(earlier := out.with_name(f"{out.name}.bak"), decode_text(read_bytes(out, limit_mb=1), str(out)))
        sentences.append(f"The earlier {out} is kept as {earlier}.")
    write_text(out, text)
    for sentence in sentences:
        say(sentence)
    say(f"Wrote {out}. Use it with --settings, PACER_SETTINGS or Settings.load.")
