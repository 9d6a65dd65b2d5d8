"""Reading the options of a question from the cells that hold them."""

import re
from collections.abc import Sequence
from string import ascii_uppercase as LETTERS

from pacer_graph.apps.problems.cells import BadCell, is_empty, structured, text_of
from pacer_graph.apps.problems.options import LABELLED, Options, with_letters
from pacer_graph.apps.problems.rows import Record

_INITIAL_AND_NAME = re.compile(r"[A-Z]\. [^\W\d_][\w'-]+")
_NOT_A_MENTION = r"(?<! and )(?<! or )(?<! nor )"  # as in "both (A) and (B)"
_NOT_OPTIONS = "the options are not a list, nor lettered text; name them with --options-column, or use --ignore-column"


def options_from(values: Sequence[object], labels: Sequence[object] = ()) -> Options | None:
    """Options from one value each. Empty ones at the end are padding, and a row may have none at all."""
    texts = [str(value) if isinstance(value, bool) else text_of(value, "an option") for value in values]
    while texts and not texts[-1]:
        texts.pop()
    if not texts:
        return None
    if not 2 <= len(texts) <= len(LETTERS):
        raise BadCell(f"a question must have 2 to {len(LETTERS)} options, and this one has {len(texts)}")
    if "" in texts:
        raise BadCell(f"option {LETTERS[texts.index('')]} is empty")
    if labels and len(labels) != len(values):
        raise BadCell(f"there are {len(values)} options, but {len(labels)} labels")
    names = [text_of(label, "an option's label").strip("().") for label in labels or LETTERS][: len(texts)]
    capitals, letters = [name.upper() for name in names], list(LETTERS[: len(texts)])
    if sorted(capitals) == letters:
        return Options([text for _, text in sorted(zip(capitals, texts, strict=True))], letters)
    return Options(texts, names)


def options_in(cell: object) -> Options | None:
    """The options that one cell holds: a list, an object, or a text that letters them."""
    cell = structured(cell)
    if is_empty(cell):
        return None
    if isinstance(cell, str):
        if cell.startswith("(1)") and not re.search("[\n|;]", cell) and (numbered := with_letters(cell)):
            return numbered[1]
        return options_from(_split(text_of(cell, "the options")))
    if isinstance(cell, Record):
        texts, labels = cell.first("text", "texts"), cell.first("label", "labels")
        if isinstance(texts, list):
            return options_from(texts, labels if isinstance(labels, list) else ())
        if all(len(name.strip("().")) <= 2 for name in cell.names):
            return options_from(cell.values, cell.names)
    if not isinstance(cell, list):
        raise BadCell(_NOT_OPTIONS)
    if not all(isinstance(item, Record) for item in cell):
        return options_from(cell)
    texts = [item.first("text", "value", "content") for item in cell]
    labels = [item.first("label", "key") for item in cell]
    if None in texts:
        raise BadCell(_NOT_OPTIONS)
    return options_from(texts, () if None in labels else labels)


def _split(text: str) -> list[str]:
    """The options in a text, each with the letter that it was typed with."""
    first = LABELLED.fullmatch(text)
    separator = next((mark for mark in "\n|;" if mark in text), None)
    separated = [part.strip() for part in text.split(separator) if part.strip()] if separator else []
    if not first or first["label"] not in "Aa":
        if separator is None or text[0] in "[{":
            raise BadCell(_NOT_OPTIONS)
        return separated
    if separated and all(map(_INITIAL_AND_NAME.fullmatch, separated)):
        return separated
    parts, rest = [], first["text"]
    if re.search(rf"\n[ \t]*{re.escape(first['open'])}[Bb]\W", rest):
        before = r"\n[ \t]*"
    else:
        before = _NOT_A_MENTION + ("" if first["open"] else r"(?<![\w(\\])")
    letters = LETTERS if first["label"] == "A" else LETTERS.lower()
    labels = [f"{first['open']}{letter}{first['close']}" for letter in letters]
    for letter, label, following in zip(letters[1:], labels[1:], [*labels[2:], None], strict=True):
        part, *after = re.split(before + re.escape(label), rest)
        if not after and following and re.search(rf"{_NOT_A_MENTION}(?<=\s){re.escape(following)}\s+\S", rest):
            if separated and all(map(LABELLED.fullmatch, separated)):
                return separated
            raise BadCell(f"the options skip the label {letter}; put each on a line of its own, or in a list")
        if not after:
            break
        if len(after) > 1:  # as in "A. Vitamin B. B. Iron"
            raise BadCell(f"the options hold the label {letter} twice; put each on a line of its own, or in a list")
        parts.append(part.rstrip(" \t\n,;|"))
        rest = after[0]
    return [part.strip() and f"{label} {part}" for label, part in zip(labels, [*parts, rest], strict=False)]
