"""Which problems are no independent evidence: exact repeats, and the steps of one conversation."""

import json
from collections.abc import Sequence

from pacer_graph.evaluation.folder import key_of
from pacer_graph.problems.reader import GoldProblem


def conversation_numbers(problems: Sequence[GoldProblem]) -> list[int]:
    """From 0. Problems share a number if their messages are the same up to and including the first user turn."""
    numbers: dict[str, int] = {}
    return [numbers.setdefault(_opening(problem), len(numbers)) for problem in problems]


def _opening(problem: GoldProblem) -> str:
    messages = problem.messages or [{"role": "user", "content": problem.question}]
    first = next((n for n, message in enumerate(messages) if message.get("role") in ("user", "human")), 0)
    return json.dumps([message.get("content") for message in messages[: first + 1]], sort_keys=True)


def without_repeats(problems: Sequence[GoldProblem]) -> tuple[list[GoldProblem], list[str]]:
    """The first of each problem, and what to tell the user about the others."""
    firsts: dict[str, GoldProblem] = {}
    pairs = [(firsts.setdefault(key_of(problem), problem), problem) for problem in problems]
    notes = []
    if repeats := [(first, later) for first, later in pairs if first is not later]:
        notes.append(
            f"Left out {len(repeats):,} of {len(problems):,} problems that repeat an earlier one, "
            f"as line {repeats[0][1].line} does, so that each counts once."
        )
    if clashes := [(first, later) for first, later in repeats if _gold(first) != _gold(later)]:
        notes.append(
            f"Warning: lines {clashes[0][0].line} and {clashes[0][1].line} ask the same but have different gold "
            f"answers ({len(clashes):,} of the repeats differ so). Only the first answer is used: mend the wrong one."
        )
    return list(firsts.values()), notes


def _gold(problem: GoldProblem) -> object:
    return json.loads(problem.answer) if problem.structured else problem.answer
