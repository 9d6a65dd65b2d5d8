"""The kind `choice`: the letter of one option, or the letters of several."""

import re

from pacer_graph.answers.maths.notation import plain_characters, unwrap_text
from pacer_graph.answers.short import ShortAnswer
from pacer_graph.answers.statements import Statement, has_condition

_LAYOUT = re.compile(r"\\(?:[()\[\]]|left|right)|[*$`\"{}]|(?<!\w)['_]+|['_]+(?!\w)")
_SPACING = re.compile(r"(?:\\[,;: ]|\\q?quad|[~\s])+")
_INTRODUCTION = r"(?i:(?:both )?(?:options?|choices?|letter):? |both |\u9009\u9879 ?)?"
_LETTER = re.compile(rf"{_INTRODUCTION}(?:[(\[] ?([A-Za-z]) ?[)\]]|([A-Za-z])(?![A-Za-z\d'])(\))?)")
_ALSO = re.compile(r" ?(?:,? ?(?:and\b|\\?&|\u548c)|[,;]) ?")
_INSTEAD = re.compile(r" ?(?:,? ?\(?(?:or\b|\u6216\u8005?)|/) ?")
# What may follow a bare letter that is an option. Any other word may be a noun, as in "B cells" or "A magnet".
_AFTER_OPTION = re.compile(
    r"$|[.:,;!]| ?[\u2014\u0400-\ud7af]| -+ (?![A-Za-z]\b(?! [a-z]))| [(\[\d]| [A-Z][a-z]"
    r"| (?:because|since|as|is|are|which|with|and|but|given|based|due|for|from|by|in|here|only|not|so|then)\b"
)
_POINTER = re.compile(
    r"(?:(?:\b(?:which|that|this) is|corresponds? to|corresponding to|matches|i\.e\.,?|\bso|[,(]) ?"
    r"(?:option|choice|answer) \(?([A-J])\)?\)?|(?:which is|i\.e\.,?) \(([A-J])\))\.?$"
)
# "A" and "I" before a word in lower case are words themselves.
_MENTION = re.compile(r"(?<![\w\\])(?![AI] (?!is )[a-z])[A-J](?![\w'])")
_NAMED_RIGHT = re.compile(r"(?:(?i:option|choice) \(?|\(|^|[.,] )([A-J])\)? is (?:the )?(?:correct|right|best)\b")
_CHOSEN = re.compile(
    r"\b(?:(?:I|[Ww]e)(?: would| will|'d|'ll)? (?:choose|pick|select|go with)|[Tt]he (?:correct|right|best) one is) "
)
_LONGEST = 2000


class ChoiceAnswer(ShortAnswer):
    instruction = r"Reason step by step, and put the letter of the right option, and nothing else, in \boxed{}."
    shortest_echo = 2  # a letter in the prompt's example may be the real answer too

    def from_box(self, content: str) -> str | None:
        return picked_letters(content)

    def from_two_boxes(self, first: str, gap: str, second: str) -> str:
        return f"{first} or {second}" if "or" in gap else f"{first}, {second}"

    def from_statement(self, statement: Statement) -> str | None:
        return picked_letters(statement.line if statement.line not in ("$$", "\\[") else statement.text)

    def last_resort(self, reply: str) -> str | None:
        return closing_letters(reply)

    def ends_on_another(self, answer: str, after: str) -> bool:
        # The "E" of "E. coli" looks like an option, but a sentence would go on with a capital.
        may_be_an_initial = re.match(r"\. [a-z]", after)
        return bool(may_be_an_initial) or any(letter not in answer for letter in _MENTION.findall(_bare(after)))

    def bucket(self, answer: str) -> str:
        return picked_letters(answer) or answer

    def same(self, a: str, b: str) -> bool:
        return self.bucket(a) == self.bucket(b)


def picked_letters(text: str) -> str | None:
    """The options that a text starts by naming, as in "A, C". None if it names none, or hesitates between some."""
    text = _bare(text)
    if whole := _only_letters(text):
        return whole
    first = _LETTER.match(text)
    pointer = _POINTER.search(text)
    # "E. coli" starts like an option, so a letter that is named outright comes first.
    if pointer and (not first or re.match(r"[A-Za-z]\.? [a-z]", text)):
        return pointer[1] or pointer[2]
    if not first or not _is_option(first, text):
        return None
    letters, end = [first[1] or first[2]], first.end()
    while (joiner := _INSTEAD.match(text, end) or _ALSO.match(text, end)) and (
        following := _LETTER.match(text, joiner.end())
    ):
        if not _is_option(following, text) or (joiner.re is _ALSO and text.startswith(" is ", following.end())):
            break
        if joiner.re is _INSTEAD:
            return None
        letters.append(following[1] or following[2])
        end = following.end()
    return _listed(letters)


def closing_letters(reply: str) -> str | None:
    """The options that a reply ends on, without saying that they are its answer."""
    *before, last = [line for line in reply[-_LONGEST:].splitlines() if line.strip()] or [""]
    line = _bare(last)
    if len(named := set(_NAMED_RIGHT.findall(line))) == 1:
        return _listed(list(named))
    if len(parts := _CHOSEN.split(line)) > 1 and not has_condition(line):
        return picked_letters(parts[-1])
    if not before:
        return picked_letters(last)
    # The last row of a list of options is not a choice.
    labelled = [bool(re.match(r"\(?[A-J](?:[.):]|$)", _bare(row))) for row in (before[-1], last)]
    if labelled[0]:
        return None
    return picked_letters(last) if labelled[1] and last.lstrip().startswith("**") else _only_letters(line)


def _bare(text: str) -> str:
    return _SPACING.sub(" ", _LAYOUT.sub("", unwrap_text(plain_characters(text[:_LONGEST])))).strip()


def _only_letters(text: str) -> str | None:
    text = re.sub(f"^{_INTRODUCTION}", "", text).rstrip(". ")
    words = re.sub(r"\band\b|[,;&()\[\]\\\u548c]", " ", text).split()
    if len(words) == 1 and re.fullmatch("(?=..)A?B?C?D?E?F?G?H?I?J?", words[0]):
        return _listed(list(words[0]))
    one_case = all(re.fullmatch("[A-Z]", word) for word in words) or all(re.fullmatch("[a-j]", word) for word in words)
    # In "(D) A and B" the first is the option and the rest its text.
    alike = text.count(")") in (0, len(words)) or (text.count(")") == 1 and text.endswith(")") and text[0] == "(")
    return _listed(words) if words and one_case and alike else None


def _is_option(letter: re.Match[str], text: str) -> bool:
    rest = text[letter.end() :]
    if letter[1] or letter[3]:
        return (letter[1] or letter[2]) <= "j" and not re.match(r" ?[=^_]", rest)
    if letter[2].islower():  # "a" is also a word
        return letter[2] <= "j" and bool(re.match(r"$|[.:,](?: |$)", rest))
    if letter.start(2) > letter.start():
        return True
    initial = re.match(r"\.[A-Za-z]\.", rest) or (letter[2] > "J" and re.match(r"\. [a-z]", rest))
    return not initial and bool(_AFTER_OPTION.match(rest) or (_INSTEAD.match(rest) and rest[0] != "/"))


def _listed(letters: list[str]) -> str:
    return ", ".join(sorted({letter.upper() for letter in letters}))
