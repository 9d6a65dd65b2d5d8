"""Naming a group of equal answers, where the name is what the user gets back."""

from collections import Counter
from collections.abc import Mapping


def named_by_commonest(groups: Mapping[str, str], counts: Counter[str]) -> dict[str, str]:
    """The same groups, each named by the member with the highest count. A tie goes to the first."""
    names: dict[str, str] = {}
    for answer in sorted(groups, key=lambda answer: -counts[answer]):
        names.setdefault(groups[answer], answer)
    return {answer: names[group] for answer, group in groups.items()}
