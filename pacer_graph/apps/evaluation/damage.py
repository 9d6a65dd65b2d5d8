"""What can be wrong with a saved run although every value has the right type. Each function yields what it finds."""

import re
from collections.abc import Iterator, Sequence

from pacer_graph.records import ChatMessage, LineUp, Problem, Report, Trace

_LARGEST = 1e15
_ROLES = ("system", "developer", "user", "assistant", "tool", "function")


def damage_to_numbers(value: object, place: str = "") -> Iterator[str]:
    if isinstance(value, dict | list) and place not in ("settings", "problem"):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from damage_to_numbers(item, f"{place}.{key}".lstrip("."))
    elif isinstance(value, int | float) and not abs(value) < _LARGEST:
        yield f"{place} is out of range"


def damage_to_report(report: Report) -> Iterator[str]:
    if report.get("escalated") and not report["traces"]:
        yield "pacer.traces is empty"
    for number, trace in enumerate(report["traces"]):
        if "model" not in trace and (report.get("escalated") or "models" in report):
            yield f"pacer.traces.{number}.model is missing"
        if any(len(point) != 2 or point[0] < 0 for point in trace["curve"]):
            yield f"pacer.traces.{number}.curve: a point must be a token and a mean"


def damage_to_sampling(traces: Sequence[Trace], problem: Problem, line_up: LineUp) -> Iterator[str]:
    if not line_up["voters"]:
        yield "line_up.voters is empty"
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
