"""Which problems are no independent evidence: exact repeats, and the steps of one conversation."""

import json
from collections.abc import Sequence

from pacer_graph.apps.evaluation.folder import key_of
from pacer_graph.apps.problems.reader import GoldProblem

HOW_CONVERSATIONS_COUNT = (
    "Problems that match up to the first user turn, system messages aside, count as one conversation. "
    "To say which belong together, give each row a conversation_id."
)
_ID_COLUMNS = ("conversation_id", "thread_id")
_ENOUGH = 73  # to show that 95% are right, if none is wrong


def conversation_numbers(problems: Sequence[GoldProblem]) -> list[int]:
    """From 0. Problems share a number if their rows name the same conversation, or else if they open alike."""
    numbers: dict[str, int] = {}
    return [numbers.setdefault(_given_id(problem) or _opening(problem), len(numbers)) for problem in problems]


def about_conversations(problems: Sequence[GoldProblem]) -> list[str]:
    """What to tell the user if the problems are much less evidence than they seem."""
    if (count := len(set(conversation_numbers(problems)))) >= min(len(problems), _ENOUGH):
        return []
    too_few = "so no settings can be chosen" if count == 1 else f"and --precision 0.95 takes at least {_ENOUGH}"
    warning = f"Warning: the {len(problems):,} problems are only {count} conversation{'s' * (count > 1)}, {too_few}."
    return [warning if all(map(_given_id, problems)) else f"{warning} {HOW_CONVERSATIONS_COUNT}"]


def _given_id(problem: GoldProblem) -> str | None:
    return next((f"id {problem.row[name]}" for name in _ID_COLUMNS if problem.row.get(name) not in (None, "")), None)


def _opening(problem: GoldProblem) -> str:
    """A system prompt may hold a clock, which makes no new conversation."""
    asked = problem.messages or [{"role": "user", "content": problem.question}]
    messages = [message for message in asked if message.get("role") not in ("system", "developer")]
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
