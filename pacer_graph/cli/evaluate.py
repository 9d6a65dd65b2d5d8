"""pacer eval"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pacer_graph.cli import file_flags
from pacer_graph.cli.flags import Shared, with_shared_flags
from pacer_graph.cli.functions import function_from
from pacer_graph.cli.tune import MaxLoss
from pacer_graph.errors import InputError

if TYPE_CHECKING:
    from pacer_graph.apps.problems.reader import GoldProblem, Problems

_METHODS = (
    "Any of single, majority, deepconf, self_refine, pacer, pacer-pruned, pacer-adaptive and race. "
    "Default: all except race, but single, majority and race for steps with tools. "
    "Several models get single, majority and pacer-adaptive or race."
)
_BASELINE = "The method or the listed model that the other rows are tested against. Default: a majority."
_GRADER = "Your own function (answer, row) -> bool, which says whether an answer is right."

_SHORT_FORMATS = (None, "math", "choice", "text")

Values = list[str] | None


@with_shared_flags(
    "eval",
    also=["keep_percent", "window", "confidence_measure", "trace_score", "review_prompt"],
    defaults={
        "attempts": "256, or 16 for steps with tools, or one for each of several models, or all that were recorded"
    },
)
def evaluate(
    shared: Shared,
    problems: file_flags.QuestionsFile,
    out: Annotated[Path | None, typer.Option(help="The folder for pools and results. The same one resumes.")] = None,
    methods: Annotated[Values, typer.Option("--methods", "--method", help=_METHODS)] = None,
    baseline: Annotated[str | None, typer.Option(help=_BASELINE)] = None,
    max_loss: MaxLoss = None,
    budgets: Annotated[Values, typer.Option(help="Attempts to replay, such as 16,64,256. Default: --attempts.")] = None,
    keep_percent: Annotated[Values, typer.Option(help="One value or several, such as 10,20,auto.")] = None,
    window: Annotated[Values, typer.Option(help="One value or several, such as 128,512,auto.")] = None,
    confidence_measure: Annotated[Values, typer.Option(help="top_k, top_token, or both with a comma.")] = None,
    trace_score: Annotated[
        Values, typer.Option(help="One or several of lowest_window, tail, lowest_tenth and mean.")
    ] = None,
    recorded: Annotated[
        bool, typer.Option("--recorded", help="The file holds traces too, so none are sampled.")
    ] = False,
    resamples: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Average over this many draws from each pool.")
    ] = None,
    review_prompt: Annotated[Values, typer.Option(help="A built-in name, a file or template text. Repeatable.")] = None,
    grader: Annotated[str | None, typer.Option(metavar="MODULE:FUNCTION", help=_GRADER)] = None,
    question_template: file_flags.QuestionTemplate = None,
    question_column: file_flags.QuestionColumn = None,
    answer_column: file_flags.AnswerColumn = None,
    context_column: file_flags.ContextColumns = None,
    options_column: file_flags.OptionsColumns = None,
    ignore_column: file_flags.IgnoredColumns = None,
    tools: file_flags.Tools = None,
    gold_form: file_flags.GoldForm = None,
    encoding: file_flags.Encoding = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Take only the first problems.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the problems as read, and stop.")] = False,
) -> None:
    from pacer_graph.apps.problems.layout import Hints
    from pacer_graph.apps.problems.reader import read_problems
    from pacer_graph.apps.problems.tools import read_tools
    from pacer_graph.apps.reports.terminal import note
    from pacer_graph.cli.arguments import extra_body_of, given_fields, listed, named_format, review_prompts_from

    if out and not dry_run and (out / "manifest.json").is_file():
        _withdraw_results(out)
    pools, grade, given = None, function_from("--grader", grader), named_format(shared)
    if recorded and tools:
        raise InputError("--tools does not go with --recorded, whose traces were sampled with the tools in their rows.")
    if recorded:
        from pacer_graph.apps.evaluation.recorded import survey

        chosen = (pools := survey(problems, limit, has_grader=grade is not None)).problems
        answer_format = _structured_format(chosen, given, has_calls=pools.has_calls)
        if not answer_format and given in _SHORT_FORMATS:
            answer_format = given or ("choice" if all(_is_letter(problem.answer) for problem in chosen) else "math")
            note(f"Answer format: {answer_format}.")
            if not (grade and given):
                _check_golds(problems, chosen, answer_format, was_given=bool(given), dry_run=dry_run)
    else:
        hints = Hints(
            question_column=question_column,
            answer_column=answer_column,
            context_columns=context_column or (),
            options_columns=options_column or (),
            ignored_columns=ignore_column or (),
            gold_form=gold_form,
            encoding=encoding,
            answer_format=given,
            question_template=question_template,
            has_schema=given_fields(shared).get("answer_schema") is not None,
            tools=read_tools(tools),
            sends_tools="tools" in extra_body_of(shared),
        )
        chosen = (read := read_problems(problems, hints, limit)).problems
        answer_format = _structured_format(chosen, given)
        if answer_format or given not in _SHORT_FORMATS or (grade and given):
            note(read.layout.describe() + (f" Answer format: {answer_format}." if answer_format else ""))
        else:
            answer_format = _checked_format(problems, read, given, None if dry_run else out)
        for remark in read.remarks:
            note(remark)
    if answer_format:
        shared = replace(shared, settings={**shared.settings, "answer_format": answer_format})
    if dry_run:
        for problem in chosen:
            asked = {"messages": problem.messages} if problem.messages else {"question": problem.question}
            gold = json.loads(problem.answer) if problem.structured else problem.answer
            print(json.dumps({**asked, **problem.request, "answer": gold}))
        return
    if out is None:
        raise InputError("--out is missing: name a folder for the pools and the results.")

    from pacer_graph.cli.evaluation_models import Rows
    from pacer_graph.cli.evaluation_run import run_evaluation

    scoring: dict[str, list[Any]] = {
        "keep_percent": listed(
            "--keep-percent", keep_percent, lambda value: value if value == "auto" else float(value)
        ),
        "window": listed("--window", window, lambda value: value if value == "auto" else int(value)),
        "confidence_measure": listed("--confidence-measure", confidence_measure, str),
        "trace_score": listed("--trace-score", trace_score, str),
    }
    prompts = review_prompts_from(review_prompt)
    rows = Rows(listed("--methods", methods, str), listed("--budgets", budgets, int), scoring, prompts, baseline)
    run_evaluation(shared, problems, chosen, pools, rows, out, resamples, grade, max_loss)


def _withdraw_results(out: Path) -> None:
    """Whatever makes this evaluation fail, `pacer tune` must not take the one before for it."""
    from pacer_graph.apps.evaluation.folder import Folder
    from pacer_graph.apps.evaluation.search import withdraw_search

    with (folder := Folder(out)).locked():
        withdraw_search(folder)


def _structured_format(problems: Sequence["GoldProblem"], given: str | None, *, has_calls: bool = False) -> str | None:
    """The answer format of problems that ask for calls or objects, and None for any others."""
    from pacer_graph.answers.choosing import shapes_replies

    if has_calls or any(shapes_replies(problem.request) for problem in problems):
        return given if given in _SHORT_FORMATS[1:] else None if given else "auto"
    return "json" if not given and any(problem.structured for problem in problems) else None


def _checked_format(path: Path, read: "Problems", given: str | None, out: Path | None) -> str:
    """Choose the answer format, say how the file was read, and stop if the gold answers do not suit the format."""
    from pacer_graph.apps.reports.terminal import note

    # A folder goes on as it began, unless its questions were asked without their options.
    resumes_as_math = not given and out is not None and _was_sampled_as_math(out, read.problems[0].question)
    answer_format = given or ("choice" if read.layout.options and not resumes_as_math else "math")
    note(f"{read.layout.describe()} Answer format: {answer_format}.")
    _check_golds(path, read.problems, answer_format, was_given=bool(given) or resumes_as_math, dry_run=out is None)
    if lines := read.lines_without_context:
        note(f"{len(lines):,} of {len(read.problems):,} problems have an empty context, the first on line {lines[0]}.")
    return answer_format


def _is_letter(gold: str) -> bool:
    return len(gold) == 1 and "A" <= gold <= "J"


def _check_golds(
    path: Path, problems: Sequence["GoldProblem"], answer_format: str, *, was_given: bool, dry_run: bool
) -> None:
    from pacer_graph.apps.problems.gold import format_doubt, gold_remarks
    from pacer_graph.apps.reports.terminal import note

    golds = [(problem.line, problem.answer) for problem in problems if problem.answer]
    if not golds:
        return
    if doubt := format_doubt(golds, answer_format, was_given=was_given):
        message = f"{path}, line {doubt.line}: {doubt.cause}."
        if doubt.is_certain or not dry_run:
            raise InputError(message)
        note(message)
    for remark in gold_remarks(golds, answer_format):
        note(remark)


def _was_sampled_as_math(out: Path, question: str) -> bool:
    from pacer_graph.apps.evaluation.folder import Folder
    from pacer_graph.prompts.templates import checked

    if not (out / "manifest.json").is_file():
        return False
    folder = Folder(out)
    with folder.locked():
        is_math = (folder.sampled_with() or {}).get("solve_prompt") == checked("solve", "math")
        return is_math and any(True for _ in folder.attempts(question).scan())
