"""pacer batch"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli import file_flags
from pacer_graph.cli.flags import Shared, with_shared_flags
from pacer_graph.errors import InputError
from pacer_graph.files import check_writable


@with_shared_flags("batch", preset="adaptive")
def batch(
    shared: Shared,
    questions: file_flags.QuestionsFile,
    out: Annotated[Path, typer.Option(help="A .csv, .tsv or .jsonl file. The same one resumes.")],
    question_column: file_flags.QuestionColumn = None,
    context_column: file_flags.ContextColumns = None,
    options_column: file_flags.OptionsColumns = None,
    ignore_column: file_flags.IgnoredColumns = None,
    encoding: file_flags.Encoding = None,
) -> None:
    from pacer_graph.cli.arguments import extra_body_of, named_format, settings_from, team_from
    from pacer_graph.hosts.batch.answering import DOUBTFUL_BELOW, Counts, answer_rows
    from pacer_graph.hosts.batch.journal import open_journal
    from pacer_graph.hosts.batch.output import check_suffix, write_rows
    from pacer_graph.hosts.batch.source import Source
    from pacer_graph.problems.columns import Hints
    from pacer_graph.reports.batch_text import batch_progress, print_counts
    from pacer_graph.reports.terminal import note

    check_suffix(out)
    check_writable(out)
    if not questions.is_file():
        raise InputError(f"{questions}: not a file. A pipe will not do, because the questions are read more than once.")
    if out.exists() and out.samefile(questions):
        raise InputError(f"{out}: the answers would overwrite the questions; name another file with --out.")
    hints = Hints(
        question_column=question_column,
        context_columns=context_column or (),
        options_columns=options_column or (),
        ignored_columns=ignore_column or (),
        encoding=encoding,
        answer_format=named_format(shared),
    )
    source = Source(questions, hints)
    if source.layout.options and hints.answer_format is None:
        shared = replace(shared, settings={**shared.settings, "answer_format": "choice"})
    settings = settings_from(shared, "adaptive")
    counts = Counts(source.size, DOUBTFUL_BELOW if settings.min_confidence is None else settings.min_confidence)
    note(f"{source.layout.describe()} Answer format: {hints.answer_format or settings.answer_format}.")
    with open_journal(out, settings, extra_body_of(shared)) as journal:
        with team_from(shared, settings) as team, batch_progress(counts):
            stopped_by = answer_rows(team, settings, source, journal, counts)
        write_rows(out, source, journal)
    print_counts(counts, out)
    if stopped_by:
        raise stopped_by
    raise typer.Exit(1 if counts.failed else 0)
