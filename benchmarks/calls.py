"""How real tool calls fare in the comparison and the vote.

python -m benchmarks.calls FOLDER [--show], where FOLDER has bfcl-8-models.jsonl.gz and smollm3-3b-bfcl.jsonl.gz
"""

import gzip
import json
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from benchmarks.measure import print_table
from pacer_graph.answers.kind import Answer, Unusable
from pacer_graph.answers.text import TextAnswer
from pacer_graph.answers.tool_calls import ToolCallAnswer
from pacer_graph.records import Completion

NO_CALL = "no call"
RULES = ("Tool names first", "No call wins if it outnumbers each call", "The same, with phrases left out")


class AnyProse(TextAnswer):
    """No grouping of prose was recorded, so all replies with no call agree."""

    def read(self, completion: Completion, prompt: str = "") -> Answer:
        return self.answer(NO_CALL)


def answer_of(kind: ToolCallAnswer, trace: dict[str, Any]) -> str | None:
    completion = Completion(
        "finished", text=trace.get("text", ""), tool_calls=[{"id": "", **call} for call in trace.get("tool_calls", ())]
    )
    with suppress(Unusable):
        if trace.get("finish_reason") != "error" and (answer := kind.read(completion)):
            return answer.text
    return None


def as_json(trace: dict[str, Any]) -> Any:
    try:
        calls = [(call["name"], json.loads(call["arguments"], parse_int=float)) for call in trace["tool_calls"]]
    except ValueError:
        return trace["tool_calls"]
    return sorted(json.dumps(call, sort_keys=True) for call in calls)


def winners(kind: ToolCallAnswer, answers: list[str]) -> list[str]:
    """The answer that each of `RULES` elects."""
    grouping = kind.grouping(answers)
    full, loose = grouping.groups(answers), grouping.groups_for_stopping(answers)
    votes = Counter(full[answer] for answer in answers)
    scores = grouping.scores([(name, 1.0) for name, count in votes.most_common() for _ in range(count)])
    elected = [max(scores, key=lambda name: (scores[name], votes[name]))]
    for groups in (full, loose):
        calls = Counter(groups[answer] for answer in answers if answer != NO_CALL)
        elected.append(NO_CALL if votes[NO_CALL] > max(calls.values(), default=0) else elected[0])
    return elected


def measure(tasks: Iterator[dict[str, Any]], show: bool) -> Counter[str]:
    found = Counter[str]()
    for task in tasks:
        kind = ToolCallAnswer(task["tools"], None, AnyProse())
        read = [(answer_of(kind, trace), trace) for trace in task["traces"] if trace["model"] != "smollm3-greedy"]
        ballots = [(answer, trace) for answer, trace in read if answer]
        found["Tasks"] += 1
        found["Replies that are no answer"] += len(read) - len(ballots)
        found["... but marked right"] += sum(trace["correct"] for answer, trace in read if not answer)
        for (a, first), (b, second) in combinations([pair for pair in ballots if pair[0] != NO_CALL], 2):
            if kind.same(a, b) and as_json(first) != as_json(second):
                found["Pairs merged that differ as JSON"] += 1
                found["... whose verdicts differ"] += first["correct"] != second["correct"]
                if show and first["correct"] != second["correct"]:
                    print(task["id"], *((t["correct"], t["tool_calls"]) for t in (first, second)), file=sys.stderr)
        elected = winners(kind, [answer for answer, _ in ballots]) if ballots else []
        for rule, winner in zip(RULES, elected, strict=False):
            found[f"Right: {rule}"] += next(trace["correct"] for answer, trace in ballots if answer == winner)
        if show and len(set(elected)) > 1:
            print(task["id"], elected, Counter((a, t["correct"]) for a, t in ballots), file=sys.stderr)
    return found


def main(folder: Path, show: bool) -> None:
    pools = {}
    for name in ("bfcl-8-models", "smollm3-3b-bfcl"):
        with gzip.open(folder / f"{name}.jsonl.gz", "rt", encoding="utf-8") as lines:
            pools[name] = measure(map(json.loads, lines), show)
    measures = dict.fromkeys(row for found in pools.values() for row in found)
    print_table("Recorded calls", ["", *pools], [[row, *(found[row] for found in pools.values())] for row in measures])


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--show" in sys.argv)
