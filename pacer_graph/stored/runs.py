"""A run as a file: its result, and all that it takes to review it again. `--save` and `PACER_RUNS` write one."""

import asyncio
import json
import os
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NotRequired, TypeVar, cast

from langchain_core.messages import convert_to_openai_messages
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from pacer_graph.engine.question import Question
from pacer_graph.engine.reply import Result
from pacer_graph.engine.run import Run
from pacer_graph.errors import InputError, PacerError
from pacer_graph.files import decode_text, read_bytes, write_text
from pacer_graph.records import ChatMessage, LineUp, Problem, Report, Server, Trace, Verdict
from pacer_graph.settings import Settings, merged
from pacer_graph.state import STATE_FORMAT, State, all_traces
from pacer_graph.stored.migrations import migrated, with_confidence

RUNS_VARIABLE = "PACER_RUNS"

_MAX_FILE_MB = 2000
_LARGEST = 1e15
_ROLES = ("system", "developer", "user", "assistant", "tool", "function")


class PrintedRun(TypedDict):
    """What `pacer solve --json` prints."""

    answer: str | None
    pacer: Report


class SavedRun(PrintedRun):
    format: int
    problem: Problem
    settings: dict[str, Any]
    server: Server
    """Of the first voter."""
    write_up: str
    sampled: list[Trace]
    verdicts: NotRequired[list[Verdict]]
    line_up: NotRequired[LineUp]
    """`load_run` adds these two where a file lacks them."""


R = TypeVar("R", bound=PrintedRun)


def saved_run(state: State) -> SavedRun:
    question = Question(state["problem"], state["messages"], state["history_length"])
    begun = question, state["settings"], state["line_up"], all_traces(state), state["verdicts"]
    return _saved_run(*begun, state["answer"], state["pacer"], state["messages"][-1].text)


def _saved_run(
    question: Question,
    settings: dict[str, Any],
    line_up: LineUp,
    traces: Sequence[Trace],
    verdicts: Sequence[Verdict],
    answer: str | None,
    report: Report,
    write_up: str,
) -> SavedRun:
    return {
        "format": STATE_FORMAT,
        "answer": answer,
        "problem": {**question.problem, "history": convert_to_openai_messages(question.history())},
        "settings": settings,
        "server": line_up["servers"][line_up["voters"][0]],
        "line_up": line_up,
        "write_up": write_up,
        "pacer": report,
        "sampled": list(traces),
        "verdicts": list(verdicts),
    }


async def keep_run(run: Run, traces: Sequence[Trace], result: Result, name: str | None = None) -> str | None:
    """Write the run if runs are to be kept, and give the file's path. If that fails, its report gets a warning.

    With no `name` it gets a new one, because the forks of a run share its key.
    """

    def write(folder: Path) -> str:
        begun = run.question, run.settings.model_dump(), run.line_up, traces, list(run.judge.verdicts.values())
        saved = _saved_run(*begun, result.answer, result.report, result.reply.text)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        write_text(path := folder / f"{name or uuid.uuid4().hex}.json", json.dumps(saved, default=str), private=True)
        return str(path)

    # Only the environment can name the folder, so that no remote caller can have files written.
    if not (named := os.environ.get(RUNS_VARIABLE, "").strip()):
        return None
    try:
        return await asyncio.to_thread(lambda: write(Path(named).expanduser()))
    except (OSError, ValueError, PacerError) as error:
        message = f"The run could not be kept in {named}: {error}."
        result.report["warnings"].append({"code": "run_not_kept", "message": message})
        return None


def load_result(path: Path) -> PrintedRun:
    """A saved run, or the bare output of `--json`."""
    data = _read(path)
    return _saved(path, data) if "format" in data else _checked(path, data, PrintedRun)


def load_run(path: Path) -> SavedRun:
    data = _read(path)
    if "format" not in data:
        raise InputError(f"{path}: not a saved run; make one with `pacer solve --save`.")
    return _saved(path, data)


def _read(path: Path) -> dict[str, Any]:
    text = decode_text(read_bytes(path, _MAX_FILE_MB), path)
    try:
        data = json.loads(text, parse_constant=lambda _: "not finite")
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        data = None
    if not isinstance(data, dict):
        raise InputError(f"{path}: not a saved run; make one with `pacer solve --save`.")
    return data


def refuse_if_newer(path: Path, data: dict[str, Any]) -> None:
    if isinstance(data.get("format"), int) and data["format"] > STATE_FORMAT:
        raise InputError(f"{path}: format {data['format']} comes from a newer pacer-graph; upgrade to open it.")


def _saved(path: Path, data: dict[str, Any]) -> SavedRun:
    refuse_if_newer(path, data)
    run = cast(SavedRun, migrated(_checked(path, data, SavedRun), "format"))
    if "line_up" not in run:
        raise InputError(f"{path}: not a whole run (line_up is missing).")
    if damage := next(_damage_to_sampling(run["sampled"], run["problem"], run["line_up"]), None):
        raise InputError(f"{path}: not a whole run ({damage}).")
    try:
        run["settings"] = merged(Settings(), run["settings"]).model_dump()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return run


def _checked(path: Path, data: dict[str, Any], shape: type[R]) -> R:
    is_format_1 = isinstance(data.get("pacer"), dict) and "confidence" not in data["pacer"]
    if is_format_1:
        data["pacer"]["confidence"] = None
    try:
        run: R = _validator(shape).validate_python(data)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: not a whole run ({'.'.join(map(str, first['loc']))}: {first['msg']}).") from None
    if damage := next(_damage_to_report(run["pacer"]), None) or next(_damage_to_numbers(run), None):
        raise InputError(f"{path}: not a whole run ({damage}).")
    if is_format_1:
        run["pacer"] = with_confidence(
            run["pacer"], data["settings"].get("answer_format") if "settings" in run else None
        )
    return run


_validator: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def _damage_to_numbers(value: object, place: str = "") -> Iterator[str]:
    """These functions yield what is wrong with a run although every value has the right type."""
    if isinstance(value, dict | list) and place not in ("settings", "problem") and not place.endswith(".args"):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _damage_to_numbers(item, f"{place}.{key}".lstrip("."))
    elif isinstance(value, int | float) and not abs(value) < _LARGEST:
        yield f"{place} is out of range"


def _damage_to_report(report: Report) -> Iterator[str]:
    if report.get("escalated") and not report["traces"]:
        yield "pacer.traces is empty"
    for number, trace in enumerate(report["traces"]):
        if "model" not in trace and (report.get("escalated") or "models" in report):
            yield f"pacer.traces.{number}.model is missing"
        if any(len(point) != 2 or point[0] < 0 for point in trace["curve"]):
            yield f"pacer.traces.{number}.curve: a point must be a token and a mean"


def _damage_to_sampling(traces: Sequence[Trace], problem: Problem, line_up: LineUp) -> Iterator[str]:
    if not line_up["voters"]:
        yield "line_up.voters is empty"
    if not line_up["servers"].keys() >= set(line_up["voters"]):
        yield "line_up.servers lacks a voter"
    if [trace["attempt"] for trace in traces] != list(range(len(traces))):
        yield "its attempts are missing or out of order"
    for trace in traces:
        if trace["excerpt"] and not re.fullmatch(
            r"(?:[0-9]{1,9}(?: |\Z))*+", trace["excerpt"]["token_lengths"].rstrip()
        ):
            yield f"sampled.{trace['attempt']}.excerpt.token_lengths must be whole numbers"
    for number, message in enumerate(problem["history"]):
        if not _is_message(message):
            yield f"problem.history.{number} must have a role and a content"
    if not all(map(_is_block, problem["attachments"])):
        yield "problem.attachments must be content blocks"


def _is_message(message: ChatMessage) -> bool:
    content = message.get("content")
    blocks = isinstance(content, list) and all(map(_is_block, content))
    return message.get("role") in _ROLES and (isinstance(content, str) or blocks)


def _is_block(block: object) -> bool:
    return isinstance(block, dict) and isinstance(block.get("type"), str) and isinstance(block.get("text", ""), str)
