"""Bringing what an earlier release stored up to today's format. A new format adds one numbered step here."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from langchain_core.messages import AIMessage

from pacer_graph.answers.choosing import KINDS
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.engine.question import Question
from pacer_graph.engine.report import report_of
from pacer_graph.engine.run import Caller, Run
from pacer_graph.errors import InputError
from pacer_graph.method.tally import confidence, tally
from pacer_graph.models.base import NoModel, Roles
from pacer_graph.records import Report, Review, Server, Trace, TraceReport
from pacer_graph.settings import Settings
from pacer_graph.state import STATE_FORMAT, State, all_traces, all_verdicts

Stored = dict[str, Any]
"""A checkpoint's state, or a saved run."""
Ending = TypeVar("Ending", Trace, Review)


class StoredState(State):
    """LangGraph reads only the keys that a graph has, so the graph keeps those that a migration needs."""

    server: Server


def _to_format_2(stored: Stored) -> Stored:
    """The history had been part of the problem, and there was no prose to judge."""
    return {"history_length": 0, "verdicts": [], "two_questions": False, **stored}


def _to_format_3(stored: Stored) -> Stored:
    """A run had one voter, and only a failed `extract` gave a finished reply a reason."""
    name = stored["server"]["model"]
    line_up = {"voters": [name], "servers": {name: stored["server"]}, "one_round": False, "escalates": False}
    endings = {key: list(map(migrated_ending, stored[key])) for key in _ENDINGS if key in stored}
    return {"line_up": {**line_up, "scored": True}, "escalating": False, "escalation": None, **stored, **endings}


def _to_format_4(stored: Stored) -> Stored:
    """The settings gained fields whose defaults do what was done before, and two keys had been optional.

    A run did not keep its overrides, so any might be given again when it is resumed.
    """
    return {"verdicts": [], "two_questions": False, "overrides": None, **stored}


_STEPS: Mapping[int, Callable[[Stored], Stored]] = {2: _to_format_2, 3: _to_format_3, 4: _to_format_4}
_ENDINGS = ("warmup_traces", "online_traces", "reviews", "sampled")


def migrated(stored: Mapping[str, Any], version: str = "state_format") -> Stored:
    """A checkpoint keeps its number while it is resumed, so a step must leave alone what is already new."""
    if stored[version] > STATE_FORMAT:
        raise InputError("This checkpoint comes from a newer pacer-graph: upgrade to resume it.")
    today = dict(stored)
    for number in range(max(1, stored[version]) + 1, STATE_FORMAT + 1):
        today = _STEPS[number](today)
    return today


def migrated_ending(ended: Ending) -> Ending:
    """For a trace or a review of any format."""
    is_unexplained = ended["status"] == "finished" and ended["reason"] and "cause" not in ended
    return cast(Ending, {**ended, "cause": "extract_failed"}) if is_unexplained else ended


def with_confidence(stored: Report, answer_format: object) -> Report:
    """Format 1 had none, and could spell one candidate in two ways before and after review. This may block."""
    final, before = [vote["answer"] for vote in stored["votes"]], stored["votes_before"]
    answers = [trace["answer"] for trace in stored["traces"] if trace["answer"] is not None]
    kind = KINDS.get(str(answer_format), KINDS["math"])()
    groups = kind.grouping(answers).groups([*final, *(vote["answer"] for vote in before), *answers])
    if len({groups[vote["answer"]] for vote in before}) == len(before):  # else the run had a `same` of its own
        before = [{**vote, "answer": groups[vote["answer"]]} for vote in before]
    traces: list[Any] = [{**trace, "requests": 1, "length": trace["tokens"]} for trace in stored["traces"]]
    sure = confidence(traces, {answer for answer in groups if groups[answer] == final[0]}) if final else None
    return {**stored, "confidence": sure, "votes_before": before}


async def finished_state(values: Mapping[str, Any]) -> State:
    """The state of a run that has ended, with the keys that its report lacked before format 3."""
    state = cast(State, migrated(values))
    if "candidates" in (stored := state["pacer"]):
        return state
    settings, roles = Settings(**state["settings"]), Roles([NoModel()])
    known = state["line_up"], settings, OwnFunctions(), Caller(), all_verdicts(state)
    run = Run.of(Question(state["problem"]), roles, *known)
    if "confidence" not in stored:
        stored = await run.count(with_confidence, stored, settings.answer_format)
    counted = await run.count(tally, run.recipe, run.kind, all_traces(state), state["threshold"], state["reviews"])
    fresh = report_of(run, counted, state["packet"], state["review_plan"], state["reviews"])
    traces: list[TraceReport] = [{**new, **old} for new, old in zip(fresh["traces"], stored["traces"], strict=True)]
    return {**state, "pacer": {**fresh, **stored, "traces": traces}}


def was_paused_by_0_3(reply: AIMessage) -> bool:
    """That release's guard also asked about a reply that calls no guarded tool, and the person's answer must hold."""
    report = reply.response_metadata.get("pacer") or {}
    return "outcome" not in report and any(warning["code"] == "unsure" for warning in report.get("warnings", ()))
