"""A run as a file, for `pacer report` and `pacer review`."""

import json
import os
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
    history = Conversation(state["problem"], state["messages"], state.get("history_length", 0)).history()
    return {
        "format": RUN_FORMAT,
        "answer": state["answer"],
        "problem": {**state["problem"], "history": convert_to_openai_messages(history)},
        "settings": state["settings"],
        "server": state["server"],
        "line_up": line_up_of(state),
        "write_up": state["messages"][-1].text,
        "pacer": state["pacer"],
        "sampled": all_traces(state),
        "verdicts": state.get("verdicts", []),
    }


def runs_folder() -> Path | None:
    """Where every run is to be kept. Only the environment can say, so that no remote caller can have files written."""
    named = os.environ.get(RUNS_VARIABLE, "").strip()
    return Path(named) if named else None


def keep_run(state: State, folder: Path) -> str:
    """Write the run into `folder`, and give the file's path. This blocks."""
    try:
        (folder := folder.expanduser()).mkdir(parents=True, exist_ok=True)
        write_text(path := folder / f"{state['run_key']}.json", json.dumps(saved_run(state), default=str))
    except (OSError, ValueError) as error:
        raise PacerError(f"{folder}: {error}.") from None
    return str(path)
