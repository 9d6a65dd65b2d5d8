"""What is kept of a row's run, and whether the run was whole enough to keep its answer."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pacer_graph.records import Report, was_started, why_no_answer
from pacer_graph.stored.progress_files import RowResult

_MANY = 0.25


def result_of(out: Mapping[str, Any]) -> RowResult:
    """`out` is the graph's output."""
    answer, report = out["answer"], out["pacer"]
    tokens = report["tokens"]["total"]
    if answer is None:
        return RowResult(tokens=tokens, error=why_no_answer(report))
    if cause := _broken_off(report):
        return RowResult(tokens=tokens, error=cause)
    agreement: dict[str, float] | None = None
    if calls := out["messages"][-1].tool_calls:
        answer = json.dumps([{"name": call["name"], "arguments": call["args"]} for call in calls], ensure_ascii=False)
        agreement = {}
    elif "fields" in report:
        agreement = _agreement(answer, report)
    warnings: dict[str, str] = {}
    for warning in report["warnings"]:
        warnings[warning["code"]] = f"{warnings.get(warning['code'], '')} {warning['message']}".strip()
    return RowResult(answer, report["confidence"], tokens, _missing(report), agreement, warnings)


def _is_won(report: Report) -> bool:
    """A race asks for less of a lead as its attempts fail, so it may also be settled by the few that did not."""
    failed = sum(trace["status"] == "failed" for trace in report["traces"])
    return report["sampling_ended"] == "settled" and report["votes"][0]["count"] > failed


def _broken_off(report: Report) -> str | None:
    """Why the answer is only what was left when the servers failed. Its confidence would not show that."""
    if _is_won(report) or report["escalated"]:
        return None
    attempts = [trace for trace in report["traces"] if was_started(trace) and trace["phase"] != "escalation"]
    failed = [trace for trace in attempts if trace["status"] == "failed"]
    last_of_each = {trace.get("model"): trace["status"] for trace in attempts}
    if set(last_of_each.values()) == {"failed"} or (len(last_of_each) == 1 and 2 * len(failed) >= len(attempts)):
        return f"The vote was broken off: {len(failed)} of {len(attempts)} attempts failed ({failed[0]['reason']})."
    return None


def _missing(report: Report) -> str | None:
    """What the vote had to do without, if that is reason to ask again."""
    attempts = list(filter(was_started, report["traces"]))
    heard = {trace.get("model") for trace in attempts if trace["status"] in ("finished", "truncated")}
    failed = [trace for trace in attempts if trace["status"] == "failed"]
    for trace in failed:
        if trace.get("model") not in heard:
            return f"Answered without {trace.get('model')}, which failed ({trace['reason']})."
    if not _is_won(report) and len(failed) >= _MANY * len(attempts):
        return f"Answered without {len(failed)} of {len(attempts)} attempts, which failed ({failed[0]['reason']})."
    reviews = [trace["review"] for trace in attempts if trace["review"]]
    if (lost := [review for review in reviews if review["status"] == "failed"]) and len(lost) >= _MANY * len(reviews):
        return f"Answered without {len(lost)} of {len(reviews)} reviews, which failed ({lost[0]['reason']})."
    return None


def _agreement(answer: str, report: Report) -> dict[str, float]:
    """The vote has a share for each item of a list. The list gets the lowest of those, and of that for its length."""
    others = [_fields_in(trace["answer"]) for trace in report["traces"] if trace["answer"] is not None]
    agreement = {}
    for name, value in _fields_in(answer).items():
        shares = [share for path, share in report["fields"].items() if f"{path}.".startswith(f"{name}.")]
        if isinstance(value, list):
            lengths = [len(other[name]) for other in others if isinstance(other.get(name), list)]
            shares.append(lengths.count(len(value)) / len(others))
        if shares:
            agreement[name] = round(min(shares), 3)
    return agreement


def _fields_in(answer: str) -> dict[str, Any]:
    with suppress(ValueError):  # beside tools, another attempt may have been prose
        return dict(fields_of(json.loads(answer)))
    return {}


def fields_of(value: object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The fields of an object, with a dot in the names of nested ones. A list is one field."""
    for name, part in value.items() if isinstance(value, dict) else ():
        if isinstance(part, dict) and part:
            yield from fields_of(part, f"{prefix}{name}.")
        else:
            yield prefix + name, part
