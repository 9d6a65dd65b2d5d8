"""The packet as a review reads it."""

import hashlib
from collections.abc import Sequence

from pacer_graph.records import PacketEntry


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
