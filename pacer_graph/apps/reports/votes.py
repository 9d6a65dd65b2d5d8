"""The votes before and after review, side by side, for the terminal and the page."""

from collections.abc import Sequence
from typing import NamedTuple

from pacer_graph.records import Report, Vote


class Support(NamedTuple):
    share: float = 0
    traces: int = 0

    def __str__(self) -> str:
        return f"{self.share:.0%} from {self.traces}"


class VoteRow(NamedTuple):
    answer: str
    before: Support
    after: Support


def vote_rows(report: Report) -> list[VoteRow]:
    """Best first, then the answers that review left with no vote."""
    before, after = _support(report["votes_before"]), _support(report["votes"])
    return [VoteRow(answer, before.get(answer, Support()), after.get(answer, Support())) for answer in after | before]


def _support(votes: Sequence[Vote]) -> dict[str, Support]:
    total = sum(vote["weight"] for vote in votes) or 1
    return {vote["answer"]: Support(vote["weight"] / total, vote["count"]) for vote in votes}
