"""The packet: the leading answers, each with the end of its most stable trace."""

from collections.abc import Callable, Sequence

from pacer_graph.method.vote import Candidate
from pacer_graph.report import PacketEntry


def build_packet(top: Sequence[Candidate], rationale_of: Callable[[int], str]) -> list[PacketEntry]:
    return [{**candidate.as_vote(), "rationale": rationale_of(candidate.attempts[0])} for candidate in top]
