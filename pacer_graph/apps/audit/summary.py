"""Ending an audit: reading the user's labels, asking for the missing ones, and summing up."""

from pathlib import Path
from typing import TypedDict

from pacer_graph.apps.audit.estimates import to_label
from pacer_graph.apps.audit.findings import Counts, Docket, SetUpFindings
from pacer_graph.apps.audit.labels import add_rows, read_sheet
from pacer_graph.apps.audit.source import Source

LABELS = "labels.csv"

_FORMAT = 1


class Labels(TypedDict):
    given: int
    by_people_at_pauses: int
    """These are among `given`."""
    wanted: int
    """The rows that wait for a label."""
    added: int
    """The rows that this run has added."""
    of_other_calls: int
    """The labels whose ids match no call that has a vote."""


class Summary(TypedDict):
    format: int
    conversations: int
    tools: dict[str, Counts]
    """The first set-up's."""
    set_ups: list[SetUpFindings]
    labels: Labels


def conclude(
    source: Source, docket: Docket, out: Path, sample: int | None, precision: float
) -> tuple[Summary, list[str]]:
    """Also gives the ids of the rows that `labels.csv` now has."""
    sheet = read_sheet(out / LABELS)
    marked = {id_: mark for id_, mark in sheet.marks.items() if mark is not None}
    labels = {id_: mark for id_, mark in (docket.answered | marked).items() if id_ in docket.is_disputed}
    wanted = [id_ for id_ in to_label(docket.is_disputed, docket.unsure, sample) if id_ not in labels]
    added = [id_ for id_ in wanted if id_ not in sheet.marks]
    if added or not (out / LABELS).exists():
        add_rows(out / LABELS, sheet, docket.calls(added), list(map(str, docket.panels)))
    set_ups = docket.findings(source.guarded, labels, precision)
    counted = Labels(
        given=len(labels),
        by_people_at_pauses=len(labels.keys() - marked.keys()),
        wanted=len(wanted),
        added=len(added),
        of_other_calls=len(marked.keys() - labels.keys()),
    )
    conversations, tools = source.survey.conversations, set_ups[0]["tools"]
    summary = Summary(format=_FORMAT, conversations=conversations, tools=tools, set_ups=set_ups, labels=counted)
    return summary, [*sheet.marks, *added]
