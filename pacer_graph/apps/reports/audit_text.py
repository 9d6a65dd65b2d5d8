"""An audit in words and tables, for the terminal and for its page."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from pacer_graph.apps.audit.cases import OTHER_TOOLS
from pacer_graph.apps.audit.estimates import Figures
from pacer_graph.apps.audit.findings import Advice, Counts, SetUpFindings
from pacer_graph.apps.audit.source import Survey
from pacer_graph.apps.audit.summary import LABELS, Summary
from pacer_graph.apps.audit.voting import Panel, Voting
from pacer_graph.apps.evaluation.precision import Share
from pacer_graph.apps.problems.conversations import HOW_CONVERSATIONS_COUNT
from pacer_graph.apps.reports.figures import Table, money, with_interval
from pacer_graph.apps.reports.terminal import Status, following, one_line, print_table, say
from pacer_graph.records import Prices

_COUNTS = ("Calls", "Approved", "Edited", "Rejected", "To a person", "Cost", "Median wait", "95% within")
_FIGURES = ("Wrong calls stopped", "Right calls stopped", "Approved calls that are right")
_MOST_DIFFERENCES = 5
_REPLY_TOKENS = (100, 2000)
"""What a call usually takes, and what a model may think before it."""


class Told(NamedTuple):
    finding: str
    tables: list[Table]
    remarks: list[str]
    next_step: str


def audit_progress(voting: Voting, total: int) -> AbstractContextManager[None]:
    def status() -> Status:
        text = f"{voting.done:,}/{total:,} steps, {voting.ledger.replies:,} new replies"
        return Status(text, voting.done, voting.asked, 10 * voting.done // total if voting.asked else 0)

    return following(total, status)


def what_was_read(survey: Survey) -> Iterator[str]:
    yield f"Read {_some(survey.calls, 'guarded call')} in {_some(survey.conversations, 'conversation')}."
    if survey.is_grouped_by_opening:
        yield HOW_CONVERSATIONS_COUNT
    if survey.repeats:
        yield f"Skipped {_some(survey.repeats, 'step')} that an earlier row had logged already."
    if survey.unreadable:
        yield f"Left out {_some(survey.unreadable, 'unreadable step')}, the first on {survey.first_unreadable}."
    for why, count in survey.skipped_files.items():
        yield f"Skipped {_some(count, 'file')}: {why}."
    if survey.without_system:
        yield (
            f"Warning: there is no system message in {_some(survey.without_system, 'step')}, so the voters judge "
            "without the agent's instructions. If it had any, give them with --system-prompt."
        )
    if survey.unnamed:
        yield "The log does not name its model. If that is one of the voters, their agreement means little."


def print_likely_price(asked: Mapping[str, tuple[int, int, Prices | None]], escalation: str | None) -> None:
    """`asked` has each model's requests, prompt tokens and prices."""
    rows = []
    for name, (requests, prompt, prices) in sorted(asked.items(), key=lambda item: item[0] == escalation):
        costs = [_price(prices and prices.cost(prompt, 0, 0, requests * tokens)) for tokens in _REPLY_TOKENS]
        most = "at most " if name == escalation else ""
        rows.append([name, *(most + cell for cell in (f"{requests:,}", f"{prompt:,}", *costs))])
    print_table(("Model", "Requests", "Prompt tokens", "Likely cost", "If it thinks"), rows)
    say(
        f"\nThe costs assume replies of {_REPLY_TOKENS[0]:,} tokens, or {_REPLY_TOKENS[1]:,} with thinking, and no "
        "cached prompts. With --out, this is what is left to pay. Nothing was sent."
    )


def told(summary: Summary, out: Path) -> Told:
    first, *others = set_ups = summary["set_ups"]
    total, labels = first["total"], summary["labels"]
    stopped = total["calls"] - total["approved"]
    finding = (
        f"With {_name(first)}, the guard stops {stopped:,} of {_some(total['calls'], 'call')}, "
        f"and leaves {total['unsure']:,} of them to a person."
    )
    tables = [Table(["Tool", *_COUNTS], [[tool, *_cells(counts)] for tool, counts in first["tools"].items()])]
    if others:
        tables.append(Table(["Voters", *_COUNTS], [[_name(one), *_cells(one["total"])] for one in set_ups]))
    if rows := [[_name(one), *_shares(one["figures"])] for one in set_ups if one["figures"]]:
        tables.append(Table([f"From {_some(labels['given'], 'label')}, with 95% intervals", *_FIGURES], rows))
    return Told(finding, tables, list(_remarks(summary, out)), _next_step(summary, out))


def print_told(text: Told) -> None:
    say(text.finding, "bold")
    for table in text.tables:
        print_table(*table)
    say()
    for remark in text.remarks:
        say(remark)
    say(f"\n{text.next_step}", "bold")


def _remarks(summary: Summary, out: Path) -> Iterator[str]:
    set_ups, labels = summary["set_ups"], summary["labels"]
    for one in set_ups:
        yield from (f"[{_name(one)}] {said}" if len(set_ups) > 1 else said for said in _about(one))
    if any(name != OTHER_TOOLS for one in set_ups for name in one["differences"]):
        yield "Give --free-text for an argument whose wording does not matter, and --effect if two values do the same."
    if not labels["given"]:
        yield "There are no labels yet, so this says how often the models agree, and not who is right."
    if labels["by_people_at_pauses"]:
        yield f"{labels['by_people_at_pauses']:,} of the labels are people's answers to the guard's pauses."
    if labels["of_other_calls"]:
        yield f"{labels['of_other_calls']:,} of the labels in {LABELS} match no call that has a vote, and are not used."
    for path in sorted(out.glob("labels?*")):
        if path.name != LABELS:
            yield f"{path} is not read. If your labels are there, save it as {LABELS}."
    yield "An audit cannot see a call that the agent forgot to make."


def _about(one: SetUpFindings) -> Iterator[str]:
    for reason in one["left_out"]:
        yield f"No vote on {_some(reason['calls'], 'call')} ({one_line(reason['why'], 300).rstrip('.')})."
    for reason in one["faults"]:
        yield f"On {_some(reason['calls'], 'call')}: {one_line(reason['why'], 300).rstrip('.')}."
    if common := list(one["differences"].items())[:_MOST_DIFFERENCES]:
        named = (f"{'the choice of tool' if name == OTHER_TOOLS else one_line(name, 80)} ({n:,})" for name, n in common)
        yield f"The models differ most often on {', '.join(named)}."
    if (evidence := one["evidence"])["labelled"] and evidence["unlabelled"]:
        yield (
            f"Each label counts for its own call. For the {_some(evidence['unlabelled'], 'call')} with none, the "
            f"figures extrapolate from {evidence['extrapolated_from']:,} of {_some(evidence['labelled'], 'label')}. "
            f"Only a random sample can serve, such as the first rows of {LABELS} before any sorting."
        )
    if advice := one["threshold"]:
        yield _threshold(advice)


def _threshold(advice: Advice) -> str:
    goal, thresholds = f"{100 * advice['precision']:g}% of the approved calls", advice["thresholds"]
    if advice["verdict"] == "set":
        chosen = next(one for one in thresholds if one["min_confidence"] == advice["min_confidence"])
        return (
            f"Set min_confidence={chosen['min_confidence']:g} for at least {goal} to be right. "
            f"It approves {chosen['share']:.0%} of the calls, and {_share(chosen['approved_right'])} are right."
        )
    if advice["verdict"] == "none_needed":
        return f"No higher min_confidence is needed for at least {goal} to be right."
    if advice["verdict"] == "none_safe":
        return f"No min_confidence makes {goal} right. Try other voters, more of them, or a --check."
    alike = " They all have one confidence, so none would set them apart." * (len(thresholds) == 1)
    return f"The labels are too few to show that {goal} are right, under any min_confidence.{alike}"


def _next_step(summary: Summary, out: Path) -> str:
    labels, set_ups = summary["labels"], summary["set_ups"]
    if any(one["failed"] for one in set_ups):
        return "Next: run the same command again, which asks only for the replies that are missing."
    if labels["wanted"]:
        new = f", {labels['added']:,} of them new" if 0 < labels["added"] < labels["wanted"] else ""
        return (
            f"Next: {out / LABELS} has {_some(labels['wanted'], 'call')} to label{new}. Write yes or no in the column "
            "right, from the top down and as far as you like, and run this again."
        )
    if all(one["threshold"] and one["threshold"]["verdict"] == "too_few_labels" for one in set_ups):
        return "Next: for narrower intervals, label more calls. A higher --sample or a longer log adds rows."
    return "Next: give the guard the set-up that suits you, and audit its PACER_RUNS folder from time to time."


def _name(one: SetUpFindings) -> str:
    return str(Panel(one["voters"], one["escalate_to"]))


def _cells(counts: Counts) -> list[str]:
    numbers = counts["calls"], counts["approved"], counts["edited"], counts["rejected"], counts["unsure"]
    waits = ("-" if wait is None else f"{wait:.1f} s" for wait in (counts["median_seconds"], counts["p95_seconds"]))
    return [*(f"{number:,}" for number in numbers), _price(counts["cost"]), *waits]


def _price(cost: float | None) -> str:
    return "no price" if cost is None else money(cost)


def _shares(figures: Figures) -> list[str]:
    return [_share(figures["wrong_stopped"]), _share(figures["right_stopped"]), _share(figures["approved_right"])]


def _share(share: Share | None) -> str:
    return with_interval(share["share"], share["interval"]) if share else "cannot tell yet"


def _some(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
