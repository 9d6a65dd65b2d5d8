"""Which problems are no independent evidence: exact repeats, and the steps of one conversation."""

import json
from collections.abc import Sequence

from pacer_graph.apps.evaluation.folder import key_of
from pacer_graph.apps.problems.conversations import HOW_CONVERSATIONS_COUNT, conversation_key, is_guessed
from pacer_graph.apps.problems.reader import GoldProblem

_ENOUGH = 73  # to show that 95% are right, if none is wrong


def conversation_numbers(problems: Sequence[GoldProblem]) -> list[int]:
    """From 0. The problems of one conversation share a number."""
    numbers: dict[str, int] = {}
    return [numbers.setdefault(_conversation_of(problem), len(numbers)) for problem in problems]


def about_conversations(problems: Sequence[GoldProblem]) -> list[str]:
    """What to tell the user if the problems are much less evidence than they seem."""
    if (count := len(set(conversation_numbers(problems)))) >= min(len(problems), _ENOUGH):
        return []
    too_few = "so no settings can be chosen" if count == 1 else f"and it takes {_ENOUGH} to show that 95% are right"
    warning = f"Warning: the {len(problems):,} problems are only {count} conversation{'s' * (count > 1)}, {too_few}."
    is_a_guess = any(is_guessed(_conversation_of(problem)) for problem in problems)
    return [f"{warning} {HOW_CONVERSATIONS_COUNT}" if is_a_guess else warning]


def _conversation_of(problem: GoldProblem) -> str:
    asked = problem.messages or [{"role": "user", "content": problem.question}]
    return problem.conversation or conversation_key(None, asked)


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
