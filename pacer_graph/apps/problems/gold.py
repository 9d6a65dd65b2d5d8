"""Gold answers: finding one in a cell, and noticing before any token is spent that they do not suit the format."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pacer_graph.answers.boxes import find_boxes, joined_content, lists_of
from pacer_graph.apps.problems import chats
from pacer_graph.apps.problems.options import is_letters
from pacer_graph.apps.problems.rows import (
    SPREADSHEET_ERROR,
    BadCell,
    Record,
    check_finite,
    check_readable,
    folded,
    plain,
    structured,
)

_ONLY_IN_RESPONSES = ("toolcalls", "generations", "finishreason", "stopreason", "responsemetadata", "usagemetadata")
_HOLDERS = ("answer", "output", "outputs", "response", "completion", "content", "choices", "generations", "toolcalls")
_STATED = re.compile(
    r"(?i)(?:\bthe (?:final |correct )?answer is\b:?|(?:^|(?<=[\n.]))\s?(?:final )?answer:)\s*(.+?)\.?$"
)
_WITH_NOUN = re.compile(r"(-?\d[\d.,/]*) \((?!pi\)|hundred|thousand|\w+illion|percent)[a-z][a-z ]+\)")
# How promptfoo says what to test a reply for, as in "contains: Paris", "similar(0.8): ..." or "is-json".
_ASSERTION = re.compile(
    r"(?P<kind>[a-z][a-z-]+)(?:\([\d.]+\))?:\s*(?P<value>.*)|(?:not-)?(?:is|contains)-[a-z-]+", re.S
)
_KNOWN_ASSERTION = re.compile(r"(?:not-)?i?contains(?:-\w+)?|not-equals|starts-with|llm-rubric|similar|levenshtein")
_LATEX = re.compile(r"\\(?:text|math|operator|begin|end)[a-z]*\{[^{}]*\}|\\[A-Za-z]+")
_MATH_WORD = re.compile(r"(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|log|exp|sqrt|mod|inf|infinity|and|max|min|gcd|lcm")
# Two Chinese or Japanese characters count as a word.
_WORD = re.compile(r"[\u3040-\u9fff]{2}|[^\W\d_]{3,}|\b(?:is|of|to|so|we|it|in|by|as)\b")


def are_calls(value: object) -> bool:
    if reply := chats.reply_in(value := structured(value)):
        return bool(reply[1])
    return isinstance(value, list) and any(map(chats.is_call, value))


def structured_answer(value: object, *, may_call: bool, is_json: bool | None) -> str | None:
    """The JSON text of a gold answer that is an object or tool calls, and None for any other.

    `is_json` says whether the answer was asked for as an object, and is None if nobody has said.
    """
    if may_call or is_json:
        check_readable(value, "the answer")
    found = structured(value)
    if reply := chats.reply_in(found):
        value, calls = reply
        found = calls if calls or may_call else structured(value)
    if may_call and chats.is_call(found):
        found = [found]
    if isinstance(found, list):
        is_calls = any(map(chats.is_call, found)) or (may_call and not found)
        return json.dumps(chats.calls_in(found), ensure_ascii=False) if is_calls else None
    if not isinstance(found, Record):
        return None
    # As text, {} may be the empty set, and {'a': 1} what a program prints.
    if isinstance(value, str) and not is_json and (is_json is False or not re.match(r'\s*\{\s*"', value)):
        return None
    check_finite(found, "the answer")
    return json.dumps(plain(found), ensure_ascii=False)


def enveloped_part(gold: Record, *, has_tools: bool) -> str | None:
    """The field that holds the answer, if an object is only what a program has saved around it."""
    named = [name for name in gold.names if folded(name) in _HOLDERS]
    calling = [name for name, value in gold.items() if has_tools and _holds_a_call(value)]
    is_response = any(folded(name) in _ONLY_IN_RESPONSES for name in gold.names)
    if calling or is_response or (named and len(gold.names) == 1):
        return (calling or named or gold.names)[0]
    return None


def _holds_a_call(value: object) -> bool:
    parts = value.values if isinstance(value := structured(value), Record) else value
    return chats.is_call(value) or (isinstance(parts, list | tuple) and any(map(_holds_a_call, parts)))


def without_assertion(text: str, *, may_assert: bool = False) -> str:
    """The value in "equals: 7". `may_assert` is for promptfoo's own column, in which any such prefix is a test."""
    found = _ASSERTION.fullmatch(text)
    if found and found["kind"] == "equals":
        return found["value"]
    if found and not text.startswith("http") and (may_assert or _KNOWN_ASSERTION.fullmatch(found["kind"] or "")):
        raise BadCell(f"the answer {text[:40]!r} is a test of the reply; give the answer itself")
    return text


def final_answer(text: str) -> str:
    """What follows `####`, else what is boxed, else what is stated at the end, else the text itself."""
    if SPREADSHEET_ERROR.fullmatch(text):
        raise BadCell(f"the answer is the spreadsheet error {text}")
    after_mark = text.rpartition("####")[2].strip()  # GSM8K's worked solutions
    if text and not after_mark:
        raise BadCell("nothing follows #### in the answer")
    if (boxed := _boxed(after_mark)) is not None:
        return boxed
    if stated := _STATED.search(after_mark[-200:]):
        return stated[1]
    counted = _WITH_NOUN.fullmatch(after_mark)  # ASDiv's "9 (apples)"
    return counted[1] if counted else after_mark


def _boxed(text: str) -> str | None:
    """The last box, with those that are joined to it, as in "1 or 2"."""
    boxes = find_boxes(text)
    if boxes.cut_off_at is not None:
        raise BadCell("a \\boxed{ in the answer is never closed")
    return joined_content(lists_of(boxes.complete, text)[-1], text) if boxes.complete else None


def solves_a_problem(reply: str) -> bool:
    """Whether a reply gives a number, a formula or a letter, as a benchmark's do, and is no mere talk."""
    if "####" in reply or _STATED.search(reply[-200:]) or re.search(r"\\[a-z]{3,}|\d\s*=\s*[-$]*\d", reply):
        return True
    return not reply.startswith("{") and word_count(reply) <= (2 if re.match(r"[-$]*\d", reply) else 0)


def word_count(gold: str) -> int:
    """How many words of ordinary language an answer has, outside LaTeX."""
    return sum(not _MATH_WORD.fullmatch(word) for word in _WORD.findall(_LATEX.sub(" ", gold[:2000])))


def is_prose(gold: str) -> bool:
    """Whether an answer reads like a worked solution, and not like a value with a unit."""
    words = word_count(gold)
    is_sentence = words >= 4 or (words >= 2 and gold.endswith((".", "\u3002")))
    return words >= 6 or (is_sentence and ("=" in gold or (gold[0].isalpha() and any(map(str.isdigit, gold)))))


_LONGEST_PHRASE = 25
# Missing values, negative numbers as accountants write them, decimal commas that are seldom lists, and what a
# spreadsheet makes of 1/2 and of long numbers.
_UNMATCHABLE = re.compile(
    r"(?i)n/a|null|-|\?|\([\d.]+\)|[\d.,]+-|-?(?:0|\d[\d\s]+\d),\d\d?"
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
        from pacer_graph.answers.choice import picked_letters

        others = [(line, gold) for line, gold in golds if not is_letters(gold) and not picked_letters(gold)]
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
