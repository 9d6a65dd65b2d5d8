"""A batch on the terminal."""

import json
from contextlib import AbstractContextManager
from pathlib import Path

from pacer_graph.apps.batch.answering import Counts
from pacer_graph.apps.batch.source import Source
from pacer_graph.apps.reports.terminal import Status, following, note, say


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
            shown = {"messages": question.messages} if question.messages else {"question": question.text}
            print(json.dumps({**shown, **question.request}))
        else:
            bad += 1
            note(f"Cannot be asked: {asked.fault}.")
    note(f"{source.size - bad:,} of {source.size:,} rows can be asked.")
    return bad


def print_counts(counts: Counts, out: Path) -> None:
    for code, rows in counts.warned.most_common():
        line, message = counts.warnings[code]
        note(f"Warning {code} on {rows:,} of the rows, such as line {line}: {message}")
    say(f"Wrote {out}, with {counts.answered:,} of {counts.rows:,} rows answered, for {counts.tokens:,} new tokens.")
    if reused := list(counts.reused()):
        models = " and ".join(dict.fromkeys(name for origin, _ in reused for name in origin.voters if name))
        text = f"Reused: {sum(count for _, count in reused):,} answers of earlier runs"
        text += f", by {models}." if models else "."
        if others := sum(count for origin, count in reused if origin.differs_from(counts.now)):
            may = "may have been" if any(not origin.settings for origin, _ in reused) else "were"
            text += f" {others:,} of them {may} made with other settings or another model."
        say(f"{text} To ask them again, delete {out}.progress.")
    if counts.costs:
        say(f"Cost of this run: {', '.join(f'{name} {cost:.6f}' for name, cost in counts.costs.items())}.")
    if counts.failed:
        say(f"Failed: {counts.failed:,}. pacer_error says why, and the same command asks for those again.")
    if counts.incomplete:
        say(f"Incomplete: {counts.incomplete:,}. pacer_error says what failed, and the same command asks again.")
    why = f"whose confidence is under {counts.doubtful_below:g}, whose vote is incomplete, or whose warning casts doubt"
    say(f"Doubtful: {counts.doubtful:,} of the answers, {why}.")
