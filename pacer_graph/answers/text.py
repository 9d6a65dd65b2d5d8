"""The kind `text`: a short phrase, compared without regard to case or end punctuation."""

import re

from pacer_graph.answers.maths.notation import plain_characters, spaced_words, unwrap_text
from pacer_graph.answers.maths.quantities import is_unit_symbol
from pacer_graph.answers.short import ShortAnswer
from pacer_graph.answers.statements import CODE_NAME, JUDGES_AN_ANSWER, Statement, statements

_ESCAPE = re.compile(r"\\([&%$#_{}])")
_ACCENTS = {"'": "\u0301", "`": "\u0300", "^": "\u0302", '"': "\u0308", "~": "\u0303"}
_ACCENT = re.compile(r"\\(['`^\"~])(?:\{([A-Za-z])\}|([A-Za-z]))")
_QUOTED = re.compile(r"(\*+|__|`+|[\"']|\$)(.+?)\1|\u201c(.+)\u201d")
_STOP = re.compile(r"[.!?](?=\s|$)|(?!^)\*\*|,? because\b|, (?:since|which (?:is|was))\b|, \u56e0\u4e3a")
_ABBREVIATION = re.compile(
    r"(?:\b(?:St|Ste|Mt|Ft|Dr|Mr|Mrs|Ms|Prof|Gen|Col|Capt|Lt|Sgt|Rev|Sen|Gov|Pres|Jr|Sr|Inc|Co|Bros|Vol|vs?)"
    r"|(?<![\w'])[A-Z]|\b[A-Za-z]+\.[A-Za-z])\.$"
)
_SENTENCE_START = re.compile(
    r"\s*(?:$|(?:A|I)\s|(?:An|The|This|That|These|Those|There|It|Its|He|She|They|We|You|His|Her|In|As|So|If|But|And"
    r"|Because|Since|However|Therefore|Thus|Hence|Let|Note|All|No|None|Other)\b)"
)
# Not the title "Yes, Minister", the list "yes, no, yes" or the condition "yes, if it rains".
_YES_OR_NO_AND_REASON = re.compile(
    r"(?i:(yes|no|true|false))\**(?:[,;:] | ?\u2014 ?| [-\u2013]+ | \(| (?=(?:because|since|as) ))"
    r"(?!(?i:yes|no|true|false|or|and|but|if|unless|only|provided|as long|except|maybe)\b(?! one))(?:\S+ ){1,3}[a-z]"
)


class TextAnswer(ShortAnswer):
    instruction = r"Reason step by step, and put your final answer, as a short phrase, in \boxed{}."

    def from_box(self, content: str) -> str | None:
        return _phrase(content)

    def from_statement(self, statement: Statement) -> str | None:
        if statement.delimited:
            return _phrase(statement.text)
        if not statement.labelled and JUDGES_AN_ANSWER.match(statement.text):
            return None
        return _phrase(first_sentence(statement.line))

    def ends_on_another(self, answer: str, after: str) -> bool:
        """Any words may be an answer, so a further sentence has to name this one again."""
        *earlier, last = re.split(r"[.?!\n](?=\W*\w)", after)
        return bool(earlier) and answer.casefold() not in last.casefold()

    def last_resort(self, reply: str) -> str | None:
        words = reply.strip().rstrip(".")
        if "\\boxed" in words:
            return None
        if last := next(statements(words), None):  # "the answer is valid" is an answer if the reply ends on it
            return last.line if re.fullmatch(r"\w+(?: \w+)?", last.line) and words.endswith(last.line) else None
        if len(words.split()) <= 5:
            return _phrase(words)
        return None if re.search(r"[.!?]\s|\n", words) else yes_or_no(words)

    def bucket(self, answer: str) -> str:
        return phrase_key(answer)

    def same(self, a: str, b: str) -> bool:
        return phrase_key(a) == phrase_key(b)


def _phrase(text: str) -> str | None:
    phrase = tidy_phrase(text)
    return phrase and (yes_or_no(phrase) or phrase)


def yes_or_no(text: str) -> str | None:
    """The "no" of "no, he was abroad"."""
    return found[1] if (found := _YES_OR_NO_AND_REASON.match(text)) else None


def tidy_phrase(text: str) -> str | None:
    """A phrase without its LaTeX, emphasis and quotation marks."""
    text = _ESCAPE.sub(r"\1", re.sub(r"\\[ ,;]", " ", unwrap_text(text)))
    text = " ".join(text.split())
    quoted = None if CODE_NAME.fullmatch(text.rstrip(".")) else _QUOTED.fullmatch(text)
    if quoted and (quoted[3] or quoted[1] not in quoted[2]):
        text = quoted[2] or quoted[3]
    if CODE_NAME.fullmatch(text):
        return text
    # One star is part of a name, as in `A*` and `*args`.
    return re.sub(r"^\*{2,}|^\* |(?<!\*)\*{2,}$", "", text).strip() or None


def first_sentence(line: str) -> str:
    """A line up to its first full stop that does not belong to an abbreviation or an initial."""
    for stop in _STOP.finditer(line):
        before, after = line[: stop.end()], line[stop.end() :]
        numbered = re.search(r"\bNo\.$", before) and re.match(r" \d", after)
        if not numbered and (not _ABBREVIATION.search(before) or _SENTENCE_START.match(after)):
            return line[: stop.start()]
    return line


def phrase_key(text: str) -> str:
    """Equal for phrases that differ only in case, escapes, look-alikes, end punctuation or spaces around signs."""
    accented = _ACCENT.sub(lambda found: (found[2] or found[3]) + _ACCENTS[found[1]], text)
    phrase = tidy_phrase(plain_characters(accented)) or text
    phrase = re.sub(r"\u2014|-{2,3}", "-", phrase)
    key = spaced_words(re.sub(r"(?<=\d) ?([A-Za-z]+)|[^\d]", _folded, phrase))
    bare = key.rstrip(".!?,;:")
    is_factorial = re.fullmatch(r"\d+|[nk]|\(.*\)", bare) and key.startswith("!", len(bare))
    return key.rstrip(".?,;:") if is_factorial else bare or key


def _folded(found: re.Match[str]) -> str:
    """After a number, the capital that tells mega from milli is kept."""
    word = found[1] or ""
    return word if len(word) > 1 and word[0] == "M" and is_unit_symbol(word) else found[0].casefold()
