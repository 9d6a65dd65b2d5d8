"""A batch on the terminal."""

import json
from contextlib import AbstractContextManager
from pathlib import Path

from pacer_graph.hosts.batch.answering import Counts
from pacer_graph.hosts.batch.source import Source
from pacer_graph.reports.progress import Status, following
from pacer_graph.reports.terminal import note, say


def batch_progress(counts: Counts) -> AbstractContextManager[None]:
    def status() -> Status:
        done = counts.answered + counts.failed
        text = f"{done:,}/{counts.rows:,} rows, {counts.failed:,} failed, {counts.tokens:,} new tokens"
        return Status(text, done, counts.asked, 100 * done // counts.rows)

    return following(counts.rows, status)


def print_questions(source: Source) -> int:
    """A line of JSON for each row as it would be asked. Gives back how many rows cannot be."""
    bad = 0
    for asked in source:
        if question := asked.question:
            said = {"messages": question.messages} if question.messages else {"question": question.text}
            print(json.dumps({**said, **question.request}))
        else:
            bad += 1
            note(f"Cannot be asked: {asked.fault}.")
    note(f"{source.size - bad:,} of {source.size:,} rows can be asked.")
    return bad


def print_counts(counts: Counts, out: Path) -> None:
    for code, rows in counts.warned.most_common():
        note(f"Warning on {rows:,} of the rows, such as: {counts.warnings[code]}")
    say(f"Wrote {out}, with {counts.answered:,} of {counts.rows:,} rows answered, for {counts.tokens:,} new tokens.")
    if counts.costs:
        say(f"Cost of this run: {', '.join(f'{name} {cost:.6f}' for name, cost in counts.costs.items())}.")
    if counts.failed:
        say(f"Failed: {counts.failed:,}. pacer_error says why, and the same command asks for those again.")
    if counts.incomplete:
        say(f"Incomplete: {counts.incomplete:,}. pacer_error says what failed, and the same command asks again.")
    why = f"whose confidence is under {counts.doubtful_below:g} or whose vote is incomplete"
    say(f"Doubtful: {counts.doubtful:,} of the answers, {why}.")
