"""A finished run, in the words and tables that the terminal and the pages share."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pacer_graph.apps.reports.terminal import note, one_line, print_table, say
from pacer_graph.engine.warnings import lost_most
from pacer_graph.records import Report, RivalAnswer, Vote, counts_in_confidence, was_started
from pacer_graph.stored.runs import PrintedRun

_ENDED = {
    "attempts": "",
    "settled": " Sampling stopped once the answer was settled.",
    "budget": " Sampling stopped at the token budget.",
    "deadline": " Sampling stopped at the deadline.",
}
_SHOWN_VOTES = 8


def print_run(run: PrintedRun) -> None:
    report = run["pacer"]
    told = print_loss(report)
    answer = run["answer"]
    if answer is not None and "\n" in answer:
        say("Answer:", "bold")
        say(f"{answer}\n")
    else:
        say("No answer." if answer is None else f"Answer: {answer}", "bold")
    if report["votes"]:
        say(confidence_line(report))
        rows = vote_rows(report)[:_SHOWN_VOTES]
        if any(trace["review"] for trace in report["traces"]):
            cells = [(one_line(row.answer), _cell(row.before), _cell(row.after)) for row in rows]
            print_table(("Answer", "Before review", "After review"), cells)
        else:
            print_table(("Answer", "Votes"), [(one_line(row.answer), _cell(row.after)) for row in rows])
    if (rivals := side_by_side(report)) and (differing := [row for row in rivals.rows if row.differs]):
        print_table(
            ("Differs in", *map(one_line, rivals.proposers)),
            [(one_line(row.name), *map(one_line, row.values)) for row in differing],
        )
    if fields := report.get("fields"):
        print_table(
            ("Field", "Attempts that agree"), [(one_line(name), f"{share:.0%}") for name, share in fields.items()]
        )
    if usage := usage_table(report):
        print_table(usage.header, [tuple(map(one_line, row)) for row in usage.rows])
    say()
    say(trace_counts(report))
    say(token_counts(report))
    for warning in report["warnings"][told:]:
        note(f"Warning: {warning['message']}")


def print_loss(report: Report) -> bool:
    """Say so if most attempts failed, and say whether they did. That warning then leads the report's."""
    if lost := lost_most(report["traces"]) and bool(report["warnings"]):
        note(f"Warning: {report['warnings'][0]['message']}")
    return lost


def _warns(report: Report, *codes: str) -> bool:
    return any(warning["code"] in codes for warning in report["warnings"])


def confidence_line(report: Report) -> str:
    ended, confidence = sum(map(counts_in_confidence, report["traces"])), report["confidence"]
    if confidence is None:
        return "Confidence: none"
    # The confidence also counts the tries that broke part-way, which the report does not list.
    if _warns(report, "broken_streams") or any(t["status"] == "failed" and t["tokens"] for t in report["traces"]):
        return f"Confidence: {confidence:.0%}"
    agreeing = round(confidence * (ended + 2)) - 1
    return f"Confidence: {confidence:.0%} ({agreeing} of {ended} completed attempts reached this answer by themselves)"


def trace_counts(report: Report) -> str:
    kinds = Counter(trace["status"] if was_started(trace) else "not started" for trace in report["traces"])
    pool = sum(trace["in_pool"] for trace in report["traces"])
    counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
    ended = _ENDED[report["sampling_ended"]]
    if report["sampling_ended"] == "settled" and len(report["votes_before"]) > 1 and report["tokens"]["review"]:
        ended = " Sampling stopped early, and left the rest to review."
    if not report["votes"] or _warns(report, "no_agreement", "grouping_failed"):
        ended = "" if report["sampling_ended"] == "settled" else ended
    if report.get("escalated"):
        ended = f" The vote was not clear, so {report['traces'][-1]['model']} decided."
    return f"Traces: {counts}; {pool} in the pool.{ended}"


def token_counts(report: Report) -> str:
    spent = report["tokens"]
    grouping = f", {spent['packet']:,} grouping" if spent["packet"] else ""
    return (
        f"Tokens: {spent['total']:,} generated ({spent['warmup']:,} warm-up, {spent['online']:,} online, "
        f"{spent['review']:,} review{grouping}), and {spent['prompt']:,} in prompts."
    )


class UsageTable(NamedTuple):
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


def usage_table(report: Report) -> UsageTable | None:
    """What each model was asked and what it cost. None for a lone model with no price, as the totals say it all."""
    models = report.get("models", {})
    is_priced = any("cost" in usage for usage in models.values())
    if len(models) < 2 and not is_priced:
        return None
    header = ("Model", "Requests", "Prompt tokens", "Of these cached", "Generated tokens", "Cost")
    rows = [
        (
            name,
            *(f"{usage[key]:,}" for key in ("requests", "prompt_tokens", "cached_prompt_tokens", "generated_tokens")),
            f"{usage['cost']:.6f}" if "cost" in usage else "-",
        )
        for name, usage in models.items()
    ]
    shown = len(header) - (not is_priced)
    return UsageTable(header[:shown], [row[:shown] for row in rows])


class Support(NamedTuple):
    share: float = 0
    traces: int = 0

    def __str__(self) -> str:
        return f"{self.share:.0%} from {self.traces}"


class VoteRow(NamedTuple):
    answer: str
    before: Support
    after: Support


def vote_rows(report: Report) -> list[VoteRow]:
    """Best first, then the answers that review left with no vote."""
    before, after = _support(report["votes_before"]), _support(report["votes"])
    return [VoteRow(answer, before.get(answer, Support()), after.get(answer, Support())) for answer in after | before]


def _cell(support: Support) -> str:
    return str(support) if support.traces else "-"


def _support(votes: Sequence[Vote]) -> dict[str, Support]:
    total = sum(vote["weight"] for vote in votes) or 1
    return {vote["answer"]: Support(vote["weight"] / total, vote["count"]) for vote in votes}


_SHOWN_RIVALS = 5
_DEEPEST = 8


class FieldRow(NamedTuple):
    name: str
    values: list[str]
    """One for each rival, as JSON. It is empty where a rival lacks the field."""

    @property
    def differs(self) -> bool:
        return len(set(self.values)) > 1


class SideBySide(NamedTuple):
    proposers: list[str]
    rows: list[FieldRow]


def side_by_side(report: Report) -> SideBySide | None:
    """None unless the attempts proposed calls or objects."""
    rivals = report.get("candidates", [])[:_SHOWN_RIVALS]
    has_calls = any(rival["tool_calls"] for rival in rivals)
    if not (rivals and (has_calls or "fields" in report)):
        return None
    fields = [dict(_fields_of(rival, has_calls=has_calls)) for rival in rivals]
    names = dict.fromkeys(name for own in fields for name in own)
    return SideBySide(
        [f"{rival['count']} from {', '.join(rival['models'])}" for rival in rivals],
        [FieldRow(name, [own.get(name, "") for own in fields]) for name in names],
    )


def _fields_of(rival: RivalAnswer, *, has_calls: bool) -> Iterator[tuple[str, str]]:
    calls = rival["tool_calls"]
    if has_calls:
        yield "(tool)", ", ".join(call["name"] for call in calls) or "no call"
    for position, call in enumerate(calls):
        yield from _leaves(call["args"], () if len(calls) == 1 else (position, call["name"]))
    if not calls:
        value = rival["answer"]
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
        yield from _leaves(value, ())


def _leaves(value: Any, path: tuple[str | int, ...]) -> Iterator[tuple[str, str]]:
    if value and isinstance(value, dict | list) and len(path) < _DEEPEST:
        for name, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(part, (*path, name))
    elif path or value != {}:
        yield ".".join(map(str, path)) or "(reply)", json.dumps(value, ensure_ascii=False)
