"""A run as a file, for `pacer report` and `pacer review`."""

import asyncio
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NotRequired

from langchain_core.messages import convert_to_openai_messages
from typing_extensions import TypedDict

from pacer_graph.engine.conversation import Conversation
from pacer_graph.errors import PacerError
from pacer_graph.files import write_text
from pacer_graph.records import LineUp, Problem, Report, Server, Trace, Verdict
from pacer_graph.state import State, all_traces, line_up_of

RUN_FORMAT = 3
RUNS_VARIABLE = "PACER_RUNS"


class Result(TypedDict):
    """What `pacer solve --json` prints."""

    answer: str | None
    pacer: Report


class SavedRun(Result):
    format: int
    problem: Problem
    settings: dict[str, Any]
    server: Server
    write_up: str
    sampled: list[Trace]
    verdicts: NotRequired[list[Verdict]]
    line_up: NotRequired[LineUp]


def saved_run(state: State) -> SavedRun:
    conversation = Conversation(state["problem"], state["messages"], state.get("history_length", 0))
    result = Result(answer=state["answer"], pacer=state["pacer"])
    saved = saved_run_of(conversation, state["settings"], line_up_of(state), all_traces(state), result)
    return {**saved, "write_up": state["messages"][-1].text, "verdicts": state.get("verdicts", [])}


def saved_run_of(
    conversation: Conversation, settings: dict[str, Any], line_up: LineUp, traces: list[Trace], result: Result
) -> SavedRun:
    return {
        "format": RUN_FORMAT,
        "answer": result["answer"],
        "problem": {**conversation.problem, "history": convert_to_openai_messages(conversation.history())},
        "settings": settings,
        "server": line_up["servers"][line_up["voters"][0]],
        "line_up": line_up,
        "write_up": "",
        "pacer": result["pacer"],
        "sampled": traces,
    }


async def kept_run(saved: Callable[[], SavedRun], run_key: str, report: Report) -> str | None:
    """Write the run if runs are to be kept, and give the file's path. If that fails, `report` gets a warning."""

    def write(folder: Path) -> str:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        write_text(path := folder / f"{run_key}.json", json.dumps(saved(), default=str), private=True)
        return str(path)

    # Only the environment can name the folder, so that no remote caller can have files written.
    if not (named := os.environ.get(RUNS_VARIABLE, "").strip()):
        return None
    try:
        return await asyncio.to_thread(lambda: write(Path(named).expanduser()))
    except (OSError, ValueError, PacerError) as error:
        report["warnings"].append(
            {"code": "run_not_kept", "message": f"The run could not be kept in {named}: {error}."}
        )
        return None
