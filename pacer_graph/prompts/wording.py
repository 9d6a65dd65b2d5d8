"""The words of one run: its templates, what its kind of answer has to ask for, and the packet as a review reads it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pacer_graph.answers.kind import AnswerKind
from pacer_graph.answers.maths.answer import MathAnswer
from pacer_graph.method.recipe import METHODS
from pacer_graph.prompts.templates import BUILT_IN, checked, fill, placeholders
from pacer_graph.records import PacketEntry
from pacer_graph.settings import Settings

_QUESTION, _FORMAT = "{{question}}", "{{format}}"
# A review has been told how to reason by its template, so it is only told where the answer goes.
_BRIEFLY_BOXED = r"Explain briefly, and put your final answer in \boxed{}."
_BOXED = r"Put your final answer in \boxed{}."


@dataclass(frozen=True)
class Wording:
    solve: str
    review: str
    instruction: str
    """What `{{format}}` stands for in the solve prompt."""
    review_format: str
    """What it stands for in the review prompt: all that the attempts were told beside the question."""

    @classmethod
    def of(cls, settings: Settings, kind: AnswerKind, *, own_extract: bool = False) -> Self:
        own_solve = settings.solve_prompt != "auto"
        solve = checked("solve", settings.solve_prompt) if own_solve else _QUESTION
        if kind.instruction and (kind.insists or not own_solve):
            solve = _with_format(solve)

        method, name = METHODS[settings.method], settings.review_prompt
        if method.reviews and not method.shows_packet and name in BUILT_IN["review"]:
            name = "self_refine"
        review = _with_format(checked("review", name)) if kind.insists else checked("review", name)

        told = _beside_question(solve, kind.instruction)
        if name in BUILT_IN["review"] and told == MathAnswer.instruction:
            told = _BRIEFLY_BOXED if name in ("paper", "self_refine") else _BOXED
        elif kind.review_instruction and kind.review_instruction not in told:
            told = f"{told} {kind.review_instruction}".strip()
        elif not (own_extract or "\\boxed" in told or kind.instruction in told):
            told = f"{told} {kind.instruction}".strip()  # a review's answer is never guessed, so it has to be asked for
        return cls(solve, review, kind.instruction, told)

    @property
    def adds_nothing(self) -> bool:
        return self.solve == _QUESTION

    def solve_prompt(self, question: str = _QUESTION) -> str:
        return fill(self.solve, {"question": question, "format": self.instruction})

    @property
    def review_prompt(self) -> str:
        """All of a review's prompt that is not the question or a trace."""
        return f"{self.review}\n{self.review_format}"

    @property
    def beside_question(self) -> str:
        return _beside_question(self.solve, self.instruction)


def _with_format(template: str) -> str:
    return template if "format" in placeholders(template) else f"{template}\n\n{_FORMAT}"


def _beside_question(solve: str, instruction: str) -> str:
    above = "(the question above)"
    return fill(solve, {"question": above, "format": instruction}).strip().removeprefix(above).strip()


def with_support(packet: Sequence[PacketEntry], pool_weight: float) -> str:
    blocks = []
    for entry in packet:
        share = entry["weight"] / pool_weight if pool_weight > 0 else 0.0
        traces = "1 trace" if entry["count"] == 1 else f"{entry['count']} traces"
        support = f"Support: {entry['weight']:.1f} ({share:.0%} of the total), from {traces}\n"
        blocks.append(_block(entry, support))
    return "\n\n".join(blocks)


def without_support(packet: Sequence[PacketEntry]) -> str:
    """Shuffled by a hash of the answer, because the order would give the support away."""
    shuffled = sorted(packet, key=lambda entry: hashlib.sha256(entry["answer"].encode()).digest())
    return "\n\n".join(_block(entry, "") for entry in shuffled)


def _block(entry: PacketEntry, support: str) -> str:
    # Not numbered: a reviewer would answer with the number.
    return f"Candidate answer: {entry['answer']}\n{support}Reasoning: {entry['rationale']}"
