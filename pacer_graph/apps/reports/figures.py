"""How an evaluation's figures are named and written, wherever they are shown."""

from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def without_empty_columns(self) -> "Table":
        filled = [column for column in range(len(self.header)) if any(row[column] for row in self.rows)]
        return Table([self.header[n] for n in filled], [[row[n] for n in filled] for row in self.rows])


class Terms(NamedTuple):
    """An answer that equals a logged one need not be right, so such an evaluation has words of its own."""

    accuracy: str
    right: str
    wrong: str
    gold: str


def terms_of(is_logged: bool) -> Terms:
    return (
        Terms("agreement", "matching", "differing", "logged")
        if is_logged
        else Terms("accuracy", "right", "wrong", "gold")
    )


WHAT_AGREEMENT_MEANS = (
    "The gold answers are only what was logged, so these figures are agreement with the log. "
    "They reward repeating its mistakes, and do not say how often an answer is right."
)


def money(amount: float) -> str:
    """In the currency of the models file, which it does not name."""
    return f"{amount:,.2f}" if amount >= 1 else f"{amount:.3g}"


def with_interval(share: float, interval: Sequence[float]) -> str:
    return f"{share:.1%} ({interval[0]:.0%} to {interval[1]:.0%})"
