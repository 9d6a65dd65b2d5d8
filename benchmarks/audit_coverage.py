"""How often an audit's 95% intervals hold the true figure, on logs that are drawn from recorded calls.

python -m benchmarks.audit_coverage POOL.jsonl.gz...

Each trial takes one model as the agent and another as the voter, and draws a log of tasks with replacement. All of
a task's samples make one conversation, so its calls go together. The pool's verdicts are the labels, and the truth
is the pair's figure over the whole pool.
"""

import gzip
import json
import random
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import permutations
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

from benchmarks.calls import answer_of
from benchmarks.measure import print_table
from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.apps.audit.estimates import Judged, figures_of, to_label

TRIALS = 400
CONVERSATIONS = (60, 600)
FIGURES = ("wrong_stopped", "right_stopped", "approved_right")


class Draft(NamedTuple):
    is_right: bool
    is_approved: bool
    is_unsure: bool
    """A stopped call counts as unsure if the voter made another call, and as rejected if it made none."""
    task: int


class Sheet(NamedTuple):
    rows: list[str]
    """As the audit asks for them."""
    drafts: dict[str, Draft]
    chance: random.Random

    def some(self, ids: Iterable[str], *, right: float, wrong: float) -> list[str]:
        return [id_ for id_ in ids if self.chance.random() < (right if self.drafts[id_].is_right else wrong)]

    def by_task(self) -> list[str]:
        return sorted(self.rows, key=lambda id_: self.drafts[id_].task)


Labeller = Callable[[Sheet], list[str]]
LABELLERS: dict[str, Labeller] = {
    "Every row": lambda sheet: sheet.rows,
    "The first 40": lambda sheet: sheet.rows[:40],
    "A random 70%": lambda sheet: sheet.some(sheet.rows, right=0.7, wrong=0.7),
    "All but half of the wrong calls": lambda sheet: sheet.some(sheet.rows, right=1, wrong=0.5),
    "The first half, sorted by task": lambda sheet: sheet.by_task()[: len(sheet.rows) // 2],
    "The last 30%": lambda sheet: sheet.rows[round(0.7 * len(sheet.rows)) :],
    "Every row, and other set-ups' disputes": lambda sheet: sheet.rows + sheet.some(sheet.drafts, right=0.1, wrong=0.6),
    "The first 40, and people's answers": lambda sheet: (
        sheet.rows[:40] + [id_ for id_, draft in sheet.drafts.items() if draft.is_unsure]
    ),
}


def pairs_in(pool: Path) -> list[list[list[Draft]]]:
    """For each pair of models, the drafts of each task that has any."""
    pairs = defaultdict(list)
    with gzip.open(pool, "rt", encoding="utf-8") as lines:
        for number, task in enumerate(map(json.loads, lines)):
            kind = GuardedCalls(task, {tool["function"]["name"] for tool in task["tools"]}, None, None)
            samples: dict[str, list[Any]] = defaultdict(list)
            for trace in task["traces"]:
                samples[trace["model"]].append((trace, answer_of(kind, trace)))
            for agent, voter in permutations(samples, 2):
                drafts = []
                for (trace, own), (rival, other) in zip(samples[agent], samples[voter], strict=False):
                    if trace.get("tool_calls"):
                        agree = bool(own and other and kind.same(own, other))
                        drafts.append(
                            Draft(trace["correct"], agree, not agree and bool(rival.get("tool_calls")), number)
                        )
                pairs[agent, voter] += [drafts] if drafts else []
    return list(pairs.values())


def truth_of(drafts: Sequence[Draft]) -> Iterator[float | None]:
    for shares in (
        [not one.is_approved for one in drafts if not one.is_right],
        [not one.is_approved for one in drafts if one.is_right],
        [one.is_right for one in drafts if one.is_approved],
    ):
        yield fmean(shares) if shares else None


def row_of(pairs: Sequence[list[list[Draft]]], size: int, labeller: Labeller) -> list[str]:
    chance, found = random.Random(0), defaultdict(list)
    for _ in range(TRIALS):
        tasks, calls, logged = chance.choice(pairs), [], {}
        for conversation, drafts in enumerate(chance.choices(tasks, k=size)):
            for draft in drafts:
                logged[id_ := chance.randbytes(7).hex()] = draft
                calls.append(Judged(id_, str(conversation), not draft.is_approved, draft.is_approved, draft.is_unsure))
        unsure = {call.id for call in calls if call.is_unsure}
        rows = to_label({call.id: call.is_disputed for call in calls}, unsure, None)
        figures: Any = figures_of(calls, {id_: logged[id_].is_right for id_ in labeller(Sheet(rows, logged, chance))})
        for name, truth in zip(FIGURES, truth_of([draft for drafts in tasks for draft in drafts]), strict=True):
            if truth is not None and figures[name]:
                low, high = figures[name]["interval"]
                found[name].append((low <= truth <= high, high - low))
    cells = []
    for name in FIGURES:
        if not found[name]:
            cells.append("none gave one")
            continue
        held, widths = zip(*found[name], strict=True)
        cells.append(f"{fmean(held):.1%} of {len(held)}, {100 * median(widths):.0f} points wide")
    return cells


def main(pool: Path) -> None:
    pairs = pairs_in(pool)
    print_table(
        f"{pool.name}: how often the interval held the truth, of the trials that gave one, and its median width",
        ["Conversations", "Labelled", "Wrong stopped", "Right stopped", "Approved that are right"],
        ([size, name, *row_of(pairs, size, one)] for size in CONVERSATIONS for name, one in LABELLERS.items()),
    )


if __name__ == "__main__":
    for given in sys.argv[1:]:
        main(Path(given))
