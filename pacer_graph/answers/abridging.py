"""Shortening long replies for the judge, without hiding what tells them apart."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import groupby
from os.path import commonprefix

_SHARED_ROOM = 8000
_LEAST_ROOM = 1600
_CONTEXT = 100
_MOST_WORDS_ALIGNED = 4000  # aligning takes quadratic time
_ALIKE = 0.7


def abridged(reply: str, others: Sequence[str]) -> tuple[str, dict[str, str]]:
    """What to show of `reply`, and of each of `others` that can fairly be shown beside it.

    That is the start, the end and the passages that differ. If those are too many, replies that are worded differently
    throughout are shown by their ends alone. One whose ends would make it look like a copy of `reply` is left out.
    """
    room = max(_LEAST_ROOM, _SHARED_ROOM // (len(others) + 1))
    ends = _ends(reply, room)
    kept, shown = set(ends), {}
    for other in others:
        its_ends = _ends(other, room)
        ours, theirs = _differences(reply, other) if max(len(reply), len(other)) > room else (set(), set())
        if max(len(kept | ours), len(its_ends | theirs)) <= 2 * room:
            kept |= ours
            shown[other] = _only(other, its_ends | theirs)
        elif not _look_alike(_only(reply, ends), _only(other, its_ends)):
            shown[other] = _only(other, its_ends)
    return _only(reply, kept), shown


def _ends(text: str, room: int) -> set[int]:
    return {*range(min(len(text), room // 3)), *range(max(0, len(text) - room + room // 3), len(text))}


def _differences(a: str, b: str) -> tuple[set[int], set[int]]:
    """The positions in each text that are in or near a passage which the other lacks."""
    start = len(commonprefix([a, b]))  # noqa: RUF071
    end = len(commonprefix([a[start:][::-1], b[start:][::-1]]))  # noqa: RUF071
    words_a, words_b = (re.findall(r"\s+|\S+\s*", text[start : len(text) - end]) for text in (a, b))
    if max(len(words_a), len(words_b)) > _MOST_WORDS_ALIGNED:
        return set(range(len(a))), set(range(len(b)))
    in_a, in_b, at_a, at_b = set[int](), set[int](), start, start
    for change, from_a, to_a, from_b, to_b in SequenceMatcher(None, words_a, words_b).get_opcodes():
        end_a, end_b = at_a + sum(map(len, words_a[from_a:to_a])), at_b + sum(map(len, words_b[from_b:to_b]))
        if change != "equal":
            in_a.update(range(max(0, at_a - _CONTEXT), min(len(a), end_a + _CONTEXT)))
            in_b.update(range(max(0, at_b - _CONTEXT), min(len(b), end_b + _CONTEXT)))
        at_a, at_b = end_a, end_b
    return in_a, in_b


def _look_alike(a: str, b: str) -> bool:
    return SequenceMatcher(None, a.split(), b.split(), autojunk=False).ratio() > _ALIKE


def _only(text: str, positions: set[int]) -> str:
    runs = groupby(range(len(text)), positions.__contains__)
    return "".join("".join(text[at] for at in run) if is_kept else " [\u2026] " for is_kept, run in runs)
