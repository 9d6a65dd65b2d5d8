"""The messages of one review."""

from collections.abc import Sequence

from pacer_graph.engine.conversation import solve_messages, with_prompt
from pacer_graph.engine.run import Run
from pacer_graph.prompts import packet_text
from pacer_graph.prompts.templates import fill, placeholders, review_template
from pacer_graph.report import PacketEntry
from pacer_graph.state import ChatMessage

_HIDDEN = "(not shown)"


def review_messages(
    run: Run, answer: str, solution: str, packet: Sequence[PacketEntry], pool_weight: float
) -> list[ChatMessage]:
    template = review_template(run.settings)
    values = {
        "question": run.problem["question"],
        "solution": solution,
        "answer": answer,
        "packet": packet_text.with_support(packet, pool_weight) or _HIDDEN,
        "candidates": packet_text.without_support(packet) or _HIDDEN,
    }
    prompt = fill(template, values)
    if "question" in placeholders(template):
        return with_prompt(run.problem, prompt)
    return [*solve_messages(run.problem, run.settings), {"role": "user", "content": prompt}]


def packet_as_shown(run: Run, packet: Sequence[PacketEntry], pool_weight: float) -> str:
    used = placeholders(review_template(run.settings))
    if "packet" in used:
        return packet_text.with_support(packet, pool_weight)
    return packet_text.without_support(packet) if "candidates" in used else ""
