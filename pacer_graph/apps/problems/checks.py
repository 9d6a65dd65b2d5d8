"""Signs that the gold answers do not suit the answer format, which are looked for before any token is spent."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pacer_graph.apps.problems.gold import is_prose, word_count
from pacer_graph.apps.problems.options import is_letters

_LONGEST_PHRASE = 25
# Missing values, negative numbers as accountants write them, decimal commas that are seldom lists, and what a
# spreadsheet makes of 1/2 and of long numbers.
_UNMATCHABLE = re.compile(
    r"(?i)nan|n/a|null|-|\?|\([\d.]+\)|[\d.,]+-|-?(?:0|\d[\d\s]+\d),\d\d?"
    r"|\d\d?-(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|(?-i:\d\.\d{4,5}E\+\d\d)"
)


class FormatDoubt(NamedTuple):
    line: int
    cause: str
    is_certain: bool
    """Whether the scores would mean nothing. If not, another format would only suit better."""


def format_doubt(golds: Sequence[tuple[int, str]], answer_format: str, *, was_given: bool) -> FormatDoubt | None:
    """Why the gold answers, each with its line, do not look like this format."""

    def doubt(found: Sequence[tuple[int, str]], kind: str, advice: str, *, is_certain: bool) -> FormatDoubt:
        line, gold = found[0]
        cause = f"{len(found):,} of {len(golds):,} gold answers are {kind}, such as {gold[:60]!r}; {advice}"
        return FormatDoubt(line, cause, is_certain)

    if answer_format == "choice":
        from pacer_graph.answers.choosing import KINDS

        read = KINDS["choice"]().read
        others = [(line, gold) for line, gold in golds if not is_letters(gold) and not read(f"\\boxed{{{gold}}}")]
        advice = "the format choice needs letters, so give another --answer-format, or name the --options-column"
        return doubt(others, "not letters", advice, is_certain=True) if others else None
    if answer_format not in ("math", "text"):
        return None
    is_math = answer_format == "math"
    worked = [pair for pair in golds if (is_prose(pair[1]) if is_math else word_count(pair[1]) > _LONGEST_PHRASE)]
    if len(worked) > len(golds) / 2:
        advice = f"the format {answer_format} needs final answers, so box them or name another --answer-column"
        advice += ", or give --answer-format text" if is_math else ""
        return doubt(worked, "prose", advice, is_certain=True)
    words = [(line, gold) for line, gold in golds if word_count(gold) and not re.search(r"[\d\\=+^<>]", gold)]
    if is_math and not was_given and len(words) > len(golds) / 2:
        advice = "give --answer-format text, or --answer-format math to compare them as mathematics"
        return doubt(words, "words", advice, is_certain=False)
    return None


def gold_remarks(golds: Sequence[tuple[int, str]], answer_format: str) -> Iterator[str]:
    """What is worth saying about the gold answers, but is no reason to stop."""
    if answer_format != "math":
        return
    if all(len(gold) <= 3 and is_letters(gold) for _, gold in golds):
        yield "The gold answers are letters, which --answer-format choice reads best."
    if odd := [(line, gold) for line, gold in golds if is_prose(gold) or _UNMATCHABLE.fullmatch(gold)]:
        line, gold = odd[0]
        yield f"{len(odd):,} of {len(golds):,} gold answers may never be matched, such as {gold[:60]!r} on line {line}."
