"""The guard's votes in `PACER_RUNS`. Each is a saved run whose report has one more key, `guard`."""

import json
import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, cast

from langchain_core.messages import AIMessage, BaseMessage
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from pacer_graph.engine.question import Question
from pacer_graph.engine.reply import Result
from pacer_graph.engine.run import Run
from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes, write_text
from pacer_graph.method.backing import Outcome
from pacer_graph.records import ModelUsage, Problem, Report, Status, Trace
from pacer_graph.stored.runs import RUNS_VARIABLE, keep_run, refuse_if_newer

OF_ANOTHER_KIND = "not a vote of the guard"
UNREADABLE = "unreadable"

_MAX_FILE_MB = 2000

_log = logging.getLogger("pacer_graph")


class KeptCall(TypedDict):
    id: str
    name: str
    args: dict[str, Any]


class Ballot(TypedDict):
    """What one attempt said. It holds no prose of a voter's, so its calls lack their `free_text`."""

    model: str
    is_escalation: bool
    status: Status
    calls: list[dict[str, Any]] | None
    """Each has a `name` and `args`. The list is empty for "no guarded call", and None if no ballot was cast."""
    reason: str | None
    """Why none was."""


class PersonsAnswer(TypedDict):
    time: float
    outcome: Outcome
    calls: list[KeptCall]
    """As the person was shown them. Other middleware may have changed the draft's."""
    outcomes: dict[str, Outcome]
    """By the id of the call. These are the labels."""
    cleared: list[KeptCall]


class VoteRecord(TypedDict):
    """The keys that a `Decision` has too mean the same here."""

    id: str
    time: float
    thread_id: str | None
    shadow: bool
    outcome: Outcome
    confidence: float | None
    seconds: float
    guarded: list[str]
    drafter: str
    """The name of the model that wrote the draft."""
    calls: list[KeptCall]
    cleared: list[KeptCall]
    ballots: list[Ballot]
    """The draft's is the first."""
    person: NotRequired[PersonsAnswer]


class KeptVote(NamedTuple):
    path: Path
    messages: list[BaseMessage]
    """The conversation as the voters saw it."""
    tools: list[dict[str, Any]]
    """As OpenAI's API spells them."""
    draft: AIMessage
    """It has only the guarded calls."""
    record: VoteRecord
    usage: dict[str, ModelUsage]


class _GuardsReport(TypedDict):
    guard: VoteRecord
    models: dict[str, ModelUsage]


class _GuardsRun(TypedDict):
    format: int
    problem: Problem
    pacer: _GuardsReport


_VALIDATOR = TypeAdapter(_GuardsRun)


async def keep_vote(run: Run, traces: Sequence[Trace], result: Result, record: VoteRecord) -> str | None:
    """As `keep_run`."""
    report = cast(Report, {**result.report, "guard": record})
    return await keep_run(run, traces, Result(result.answer, result.reply, report), record["id"])


def keep_answer(vote_id: str, answer: PersonsAnswer) -> None:
    """Add a person's answer to the file of its vote, if runs are kept. This blocks."""
    if not (folder := os.environ.get(RUNS_VARIABLE, "").strip()):
        return
    # The id comes from a checkpoint, which a remote caller may have edited.
    if not re.fullmatch("[0-9a-f]{32}", vote_id):
        raise InputError(f"{vote_id!r:.80} is not the id of a vote.")
    data = _json_in(path := Path(folder).expanduser() / f"{vote_id}.json")
    if not _is_a_vote(data):
        raise InputError(f"{path}: {OF_ANOTHER_KIND}.")
    data["pacer"]["guard"]["person"] = answer
    write_text(path, json.dumps(data, default=str), private=True)


def read_kept_votes(folder: Path, skipped: Counter[str]) -> Iterator[KeptVote]:
    """The guard's votes in a `PACER_RUNS` folder, one file at a time, in the order of the files' names.

    Every other `.json` file is counted in `skipped`, under `OF_ANOTHER_KIND` or `UNREADABLE`. For the second, a
    warning names the file and the cause.
    """
    try:
        names = sorted(path.name for path in folder.iterdir() if path.suffix == ".json")
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}).") from None
    for name in names:
        try:
            vote = _vote_in(folder / name)
        except InputError as error:
            _log.warning("Skipped %s", error)
            skipped[UNREADABLE] += 1
            continue
        if vote:
            yield vote
        else:
            skipped[OF_ANOTHER_KIND] += 1


def _vote_in(path: Path) -> KeptVote | None:
    if not _is_a_vote(data := _json_in(path)):
        return None
    refuse_if_newer(path, data)
    try:
        run = _VALIDATOR.validate_python(data)
        messages = Question(run["problem"]).conversation()
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: not a whole vote ({'.'.join(map(str, first['loc']))}: {first['msg']}).") from None
    except (ValueError, LookupError, TypeError, NotImplementedError):
        raise InputError(f"{path}: not a whole vote (problem.history is not a list of messages).") from None
    record, tools = run["pacer"]["guard"], run["problem"].get("request", {}).get("tools", [])
    draft = AIMessage("", tool_calls=record["calls"], response_metadata={"model_name": record["drafter"]})
    return KeptVote(path, messages, tools, draft, record, run["pacer"]["models"])


def _json_in(path: Path) -> Any:
    text = decode_text(read_bytes(path, _MAX_FILE_MB), path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}).") from None


def _is_a_vote(data: Any) -> bool:
    report = data.get("pacer") if isinstance(data, dict) else None
    return isinstance(report, dict) and isinstance(report.get("guard"), dict)
