"""The options of a multiple-choice question: reading and showing them, and finding the one that an answer names."""

import hashlib
import re
from collections.abc import Sequence
from string import ascii_uppercase as LETTERS
from typing import Literal, NamedTuple

from pacer_graph.apps.problems.rows import BadCell, Record, holds, is_empty, structured, text_of

GoldForm = Literal["letter", "text", "from-0", "from-1"]
"""How a gold answer names the right option: by its letter or label, by its text, or by its position."""

LABELLED = re.compile(
    r"(?P<open>[(\[]?)(?P<label>[A-Za-z])(?P<close> ?[)\]]|[.:\uff0e\uff1a\u3001])\s*(?P<text>.*)", re.S
)
_LETTER_LIST = re.compile(r"[A-Z]{1,26}|\(?[A-Za-z]\)?(?:(?:\s*[,;&]\s*|\s+and\s+|\s+)\(?[A-Za-z]\)?)*\.?")


class Options(NamedTuple):
    texts: list[str]
    labels: list[str]
    """What the file calls each, such as 1 to 4. They are shown with letters all the same."""
    is_shuffled: bool = False

    @property
    def letters(self) -> list[str]:
        return list(LETTERS[: len(self.texts)])

    def shown_after(self, question: str) -> str:
        """The question with its options. One that lists them already stays as it is."""
        if all(holds(question, text) for text in self.texts):
            if self._labels_clash and all(_has_label(question, label) for label in self.labels):
                labels = ", ".join(self.labels)
                raise BadCell(f"the question lists its options as {labels}; give --ignore-column for their column")
            if all(_has_label(question, letter) for letter in self.letters):
                return question
        return "\n".join([question, "", *map("({}) {}".format, self.letters, self.texts)])

    @property
    def _labels_clash(self) -> bool:
        """Whether a letter means one option to the model, and another in the file."""
        pairs = zip(map(str.upper, self.labels), self.letters, strict=True)
        return any(own != letter and own in self.letters for own, letter in pairs)

    def in_own_terms(self, answer: str, *, is_letter: bool) -> str | None:
        """A model's answer with the row's names in place of the letters shown. None if it picks none of those.

        Names differ only where a letter would mislead: if the options were shuffled, or have other letters.
        Unless a letter was asked for, any answer that is not clearly one stays as it is.
        """
        names = self.texts if self.is_shuffled else self.labels
        has_letters = len({label for label in self.labels if len(label) == 1 and label.isalpha()}) == len(names)
        if not has_letters or [name.upper() for name in names] == self.letters:
            if not is_letter:
                return answer
            names = self.letters
        if not is_letter and self._by_text(answer):
            return answer
        picked = answer if is_letter else Options(self.texts, self.letters)._by_label(answer)
        if not picked:
            return answer
        own = dict(zip(self.letters, names, strict=True))
        if not own.keys() & {name.upper() for name in names}:  # the question itself may show F, G, H and J
            own |= {name: name for name in names}
        parts = re.split("(, | or )", picked)
        if not own.keys() >= set(parts[::2]):
            return None
        return "".join(own.get(part, part) for part in parts)

    def without_letters(self, *, even_initials: bool) -> "Options":
        """Without the A), B) and so on that start the texts. A. and B. may be initials, so they go only if asked."""
        if not (found := _labelled(self.texts)) or (self.may_be_initials and not even_initials):
            return self
        labels = [match["label"].upper() for match in found] if self.labels == self.letters else self.labels
        return Options([match["text"] for match in found], labels)

    @property
    def may_be_initials(self) -> bool:
        """Whether the texts start with A., B. and so on, as "A. Lincoln" and "B. Franklin" happen to."""
        return bool(_labelled(self.texts)) and all(re.match(r"[A-Z]\.", text) for text in self.texts)

    def named_by(self, columns: Sequence[str]) -> "Options":
        """Options that have a column each go by the letters that those names end in, as in option_f."""
        parts = [part for column in columns if (part := re.fullmatch(r"(.*?)([A-Za-z])\W*", column))]
        if len(parts) < len(columns) or len({part[1].casefold() for part in parts}) > 1:
            return self
        return Options(self.texts, [part[2] for part in parts[: len(self.texts)]])

    def shuffled(self, question: str) -> "Options":
        """In an order that depends on the text alone, so that it is the same in every run and on every machine."""

        def rank(text: str) -> bytes:
            return hashlib.sha256(f"{question}\n{text}".encode(errors="replace")).digest()

        return Options(sorted(self.texts, key=rank), self.letters, is_shuffled=True)

    def readings(self, gold: str) -> dict[GoldForm, str]:
        """The letter that a gold answer stands for, under each form that it fits."""
        found: dict[GoldForm, str | None] = {"letter": self._by_label(gold), "text": self._by_text(gold)}
        if found["text"] and len(found["letter"] or "") > 1:  # AB may be a blood group
            found["letter"] = None
        if (position := _whole_number(gold)) is not None:
            found["from-0"] = LETTERS[position] if position < len(self.texts) else None
            found["from-1"] = LETTERS[position - 1] if 0 < position <= len(self.texts) else None
        return {form: letter for form, letter in found.items() if letter}

    def _by_label(self, gold: str) -> str | None:
        by_label = dict(zip(map(str.upper, self.labels), self.letters, strict=True))
        if not self._labels_clash:
            by_label |= {letter: letter for letter in self.letters}
        gold = re.sub(r"(?i)^(?:option|choice)[\s_]*(?=[a-z]$)", "", gold)
        if letter := by_label.get(gold.upper()):
            return letter
        if (found := LABELLED.fullmatch(gold)) and (letter := by_label.get(found["label"].upper())):
            own_text = self.texts[LETTERS.index(letter)]
            if not found["text"] or _loosely(found["text"]) == _loosely(own_text):
                return letter
        several = set(re.findall("[A-Z]", gold.replace(" and ", " ").upper())) if is_letters(gold) else set()
        return ", ".join(sorted({by_label[label] for label in several})) if several <= by_label.keys() else None

    def _by_text(self, gold: str) -> str | None:
        if gold in self.texts:
            return LETTERS[self.texts.index(gold)]
        alike = [index for index, text in enumerate(self.texts) if _loosely(text) == _loosely(gold)]
        return LETTERS[alike[0]] if len(alike) == 1 else None


def _labelled(texts: Sequence[str]) -> list[re.Match[str]]:
    """Each text's letter and the rest of it, if all have a letter that can be a label."""
    found = [match for match in map(LABELLED.fullmatch, texts) if match and match["text"]]
    typed = "".join(match["label"] for match in found)
    if len(set(typed)) < len(texts):
        return []
    if typed.upper() == LETTERS[: len(texts)] or all(text[1] == ")" for text in texts):
        return found
    return found if is_label_run(typed) else []  # "(B) and (C)" and "x: 1" are options themselves


def is_label_run(letters: str) -> bool:
    """Whether letters follow each other as an exam's labels do, with one gap at most, as in FGHJ."""
    rise = len(letters) > 2 and list(letters) == sorted(letters) and letters[-1] <= "K"
    return rise and ord(letters[-1]) - ord(letters[0]) <= len(letters)


def is_letters(gold: str) -> bool:
    """Whether a gold answer is the letter of an option, or the letters of several."""
    if gold.isalpha() and list(gold) != sorted(set(gold)):  # a word in capitals
        return False
    return len(gold) < 200 and bool(_LETTER_LIST.fullmatch(gold))


def shows_options(question: str) -> bool:
    return _has_label(question, "A") and _has_label(question, "B")


def with_letters(text: str) -> tuple[str, Options] | None:
    """A text that numbers its options as (1), (2) and so on, with letters in their place, and those options."""
    stem, *parts = re.split(r"(?<!\S)\(([1-9])\)(?=\s)", text)
    numbers, texts = parts[::2], parts[1::2]
    if len(numbers) < 2 or numbers != list("123456789")[: len(numbers)] or shows_options(text):
        return None
    lettered = "".join(f"({letter}){option}" for letter, option in zip(LETTERS, texts, strict=False))
    return stem + lettered, Options([option.strip() for option in texts], numbers)


def _has_label(question: str, label: str) -> bool:
    upper, lower = re.escape(label.upper()), re.escape(label.lower())
    return bool(re.search(rf"(?<![A-Za-z])(?:{upper} ?[).:\]\uff09\uff0e\u3001]|{lower} ?[).])", question))


def _whole_number(gold: str) -> int | None:
    try:
        number = float(gold.strip("[]"))  # an export may keep a list of one
    except ValueError:
        return None
    return int(number) if number >= 0 and number.is_integer() else None


def _loosely(text: str) -> str:
    return re.sub(r"(?<=\d)\.0+$", "", " ".join(text.casefold().split()).strip("$").rstrip("."))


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
