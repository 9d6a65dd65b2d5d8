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
    out: Annotated[Path | None, typer.Option(help="A .csv, .tsv, .xlsx or .jsonl file. The same one resumes.")] = None,
    question_column: file_flags.QuestionColumn = None,
    question_template: file_flags.QuestionTemplate = None,
    context_column: file_flags.ContextColumns = None,
    options_column: file_flags.OptionsColumns = None,
    ignore_column: file_flags.IgnoredColumns = None,
    encoding: file_flags.Encoding = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Take only the first rows.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the questions as read, and stop.")] = False,
) -> None:
    from pacer_graph.apps.batch.answering import DOUBTFUL_BELOW, Counts, answer_rows
    from pacer_graph.apps.batch.output import check_suffix, check_width, write_rows
    from pacer_graph.apps.batch.source import Source, repeats_warning
    from pacer_graph.apps.problems.layout import Hints
    from pacer_graph.apps.reports.batch_text import batch_progress, print_counts, print_questions
    from pacer_graph.apps.reports.terminal import note
    from pacer_graph.cli.arguments import (
        extra_body_of,
        given_fields,
        named_format,
        own_functions,
        settings_from,
        team_from,
    )
    from pacer_graph.invocation import GraphSpec
    from pacer_graph.stored.progress_files import open_journal

    if out is None and not dry_run:
        raise InputError("--out is missing: name a .csv, .tsv, .xlsx or .jsonl file for the answers.")
    if not questions.is_file():
        raise InputError(f"{questions}: not a file. A pipe will not do, because the questions are read more than once.")
    if out is not None:
        check_suffix(out)
        check_writable(out)
        if out.exists() and out.samefile(questions):
            raise InputError(f"{out}: the answers would overwrite the questions; name another file with --out.")
    hints = Hints(
        question_column=question_column,
        question_template=question_template,
        context_columns=context_column or (),
        names_contexts=True,
        options_columns=options_column or (),
        ignored_columns=ignore_column or (),
        encoding=encoding,
        answer_format=named_format(shared),
        has_schema=given_fields(shared).get("answer_schema") is not None,
    )
    source = Source(questions, hints, limit)
    if hints.answer_format is None and (source.layout.options or source.layout.has_conversations):
        fitting = "choice" if source.layout.options else "auto"
        shared = replace(shared, settings={**shared.settings, "answer_format": fitting})
    settings = settings_from(shared, "adaptive")
    answer_format = hints.answer_format or str(settings.answer_format)
    if hints.answer_format is None and source.layout.options:
        answer_format += f", but {'auto' if source.layout.has_conversations else 'math'} for any row without options"
    note(f"{source.layout.describe()} Answer format: {answer_format}.")
    if warning := repeats_warning(source, hints.ignored_columns):
        note(warning)
    if dry_run or out is None:
        raise typer.Exit(1 if print_questions(source) else 0)

    check_width(out, source)
    counts = Counts(source.size, DOUBTFUL_BELOW if settings.min_confidence is None else settings.min_confidence)
    with open_journal(out, settings, extra_body_of(shared), shared.function_versions) as journal:
        try:
            with team_from(shared, settings) as team, batch_progress(counts):
                spec = GraphSpec(team, settings, own_functions(shared))
                stopped_by = answer_rows(spec, source, journal, counts, shared.model if shared.local else None)
        except KeyboardInterrupt:
            note(
                f"Stopped after {counts.answered:,} of {counts.rows:,} answers. They are saved in {out}.progress. "
                f"Run the same command again to ask for the rest, and to write {out}."
            )
            raise
        for remark in write_rows(out, source, journal, counts.answered):
            note(remark)
    print_counts(counts, out)
    if stopped_by:
        raise stopped_by
    raise typer.Exit(1 if counts.failed else 0)
