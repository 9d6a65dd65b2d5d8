"""pacer audit"""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli import file_flags
from pacer_graph.cli.flags import Shared, with_shared_flags
from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes

_FROM_A_SETTINGS_FILE = (
    *("voters", "escalate_to", "free_text", "min_confidence", "concurrency", "max_tokens"),
    *("temperature", "top_p", "top_k", "reasoning_effort", "context_length", "wait_for_server"),
)
_STEPS_AT_ONCE = 8

_LOGS = "A file of logged conversations, or a PACER_RUNS folder."
_GUARD = "The tools to guard, with commas. Default for a folder: those that were guarded."
_OUT = "The folder for report.html, labels.csv and audit.json. The same one resumes."
_SYSTEM_PROMPT = "The agent's instructions, as text or a file, for the conversations that have no system message."
_VOTERS = "Names from the models file, with commas. Default: each model in turn, or a folder's recorded votes."
_ESCALATE_TO = "The name of a model that casts one more ballot if nothing is backed."
_FREE_TEXT = "Arguments whose wording does not matter, with commas, such as refund.reason."
_MIN_CONFIDENCE = "A majority with a lower confidence is not enough."
_PRECISION = "The share of approved calls that must be right. A min_confidence is chosen for it."
_SAMPLE = "How many undisputed calls to label. Default: a quarter of them, from 10 to 50."
_CONCURRENCY = f"Steps that are voted on at once. Default: {_STEPS_AT_ONCE}."


@with_shared_flags("audit", also=_FROM_A_SETTINGS_FILE)
def audit(
    shared: Shared,
    logs: Annotated[Path, typer.Argument(help=_LOGS)],
    guard: Annotated[list[str] | None, typer.Option(help=_GUARD)] = None,
    out: Annotated[Path | None, typer.Option(help=_OUT)] = None,
    voters: Annotated[list[str] | None, typer.Option(help=_VOTERS)] = None,
    escalate_to: Annotated[str | None, typer.Option(help=_ESCALATE_TO)] = None,
    free_text: Annotated[list[str] | None, typer.Option(help=_FREE_TEXT)] = None,
    min_confidence: Annotated[float | None, typer.Option(help=_MIN_CONFIDENCE)] = None,
    precision: Annotated[float, typer.Option(help=_PRECISION)] = 0.9,
    sample: Annotated[int | None, typer.Option(min=1, help=_SAMPLE)] = None,
    concurrency: Annotated[int | None, typer.Option(help=_CONCURRENCY)] = None,
    max_tokens: Annotated[int | None, typer.Option(help="The most tokens that a voter may generate.")] = None,
    system_prompt: Annotated[str | None, typer.Option(help=_SYSTEM_PROMPT)] = None,
    tools: file_flags.Tools = None,
    question_column: file_flags.QuestionColumn = None,
    question_template: file_flags.QuestionTemplate = None,
    answer_column: file_flags.AnswerColumn = None,
    context_column: file_flags.ContextColumns = None,
    options_column: file_flags.OptionsColumns = None,
    ignore_column: file_flags.IgnoredColumns = None,
    gold_form: file_flags.GoldForm = None,
    encoding: file_flags.Encoding = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Take only the first rows, or votes of a folder.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what it would cost, and send nothing.")] = False,
) -> None:
    from pacer_graph.apps.audit.source import Source
    from pacer_graph.apps.problems.layout import Hints
    from pacer_graph.apps.problems.tools import read_tools
    from pacer_graph.cli.arguments import listed
    from pacer_graph.cli.audit_run import Goal, audit_live, audit_recorded, print_price

    if not (logs.is_file() or logs.is_dir()):
        raise InputError(f"{logs}: no such file or folder. A pipe will not do, because a log is read more than once.")
    if not (guarded := listed("--guard", guard, str)) and logs.is_file():
        raise InputError("--guard is missing: name the tools whose calls are to be voted on, as in refund,cancel.")
    if out is None and not dry_run:
        raise InputError("--out is missing: name a folder for the audit.")
    if not 0 < precision < 1:
        raise InputError(f"--precision must lie between 0 and 1, such as 0.95, not {precision:g}.")
    hints = Hints(
        question_column=question_column,
        question_template=question_template,
        answer_column=answer_column,
        context_columns=context_column or (),
        options_columns=options_column or (),
        ignored_columns=ignore_column or (),
        gold_form=gold_form,
        encoding=encoding,
        tools=read_tools(tools),
    )
    if logs.is_dir() and (hints != Hints(tools=[]) or system_prompt is not None):
        raise InputError(
            "A folder's votes have their own messages and tools: leave out --system-prompt and the flags for files."
        )
    source = Source(logs, hints, guarded, limit, None if system_prompt is None else _text_or_file(system_prompt))
    goal = Goal(out, sample, precision) if out and not dry_run else None
    of_the_vote = {
        "voters": voters,
        "escalate_to": escalate_to,
        "free_text": free_text,
        "min_confidence": min_confidence,
    }
    flags = {**of_the_vote, "concurrency": concurrency, "max_tokens": max_tokens}
    given = {name: value for name, value in flags.items() if value is not None}
    if logs.is_dir() and not (voters or shared.models or shared.model or shared.base_url or shared.local):
        audit_recorded(source, goal, replace(shared, settings=given))
        return
    given.setdefault("concurrency", shared.file.fields.get("concurrency", _STEPS_AT_ONCE))
    if goal:
        audit_live(source, goal, replace(shared, settings=given))
    else:
        print_price(source, out, replace(shared, settings=given))


def _text_or_file(value: str) -> str:
    """One word with a slash or an ending is a path, so that a misspelt one is not sent as the prompt."""
    is_file = os.path.exists(value) or re.fullmatch(r"\S*(/\S*|\.\w+)", value)  # noqa: PTH110  (it takes long text)
    if not (text := (decode_text(read_bytes(Path(value), limit_mb=1), value) if is_file else value).strip()):
        raise InputError("--system-prompt is empty: give the agent's instructions, or a file that holds them.")
    return text
