"""Where a model's thinking ends, in each inline spelling."""

import re

OPEN, CLOSE = "<think>", "</think>"

# "assistantfinal" is what remains of GPT-OSS's channel switch when special tokens are skipped.
_SPELLINGS = (
    (OPEN, CLOSE),
    ("[THINK]", "[/THINK]"),
    ("<|channel|>analysis<|message|>", "<|channel|>final<|message|>"),
    ("<|channel|>analysis<|message|>", "assistantfinal"),
    ("<|channel>thought", "<channel|>"),
    ("<seed:think>", "</seed:think>"),
    ("\u25c1think\u25b7", "\u25c1/think\u25b7"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
)
# A reply may hold XML with these names, so they mark thinking only at its very start.
_PLAIN_TAG = re.compile(r"\s*<(thought|thinking)>")
_SPECIAL = "|".join(
    [
        r"<\|channel\|>\w{0,20}<\|message\|>|<\|start\|>(?:assistant)?|<\|(?:end|return|channel|message)\|>",
        r"<\|(?:(?:START|END)_RESPONSE|(?:begin|end)_of_solution)\|>",
        *(re.escape(marker) for pair in _SPELLINGS for marker in pair),
    ]
)
_ONE_MARKER = re.compile(rf"{_SPECIAL}|</?(?:thought|thinking)>")
MARKER = re.compile(f"(?:{_ONE_MARKER.pattern})+")
_ESCAPES = {ord(first): 0x10FF00 + ord(first) % 256 for first in "<[a\u25c1"}
_QUOTED = re.compile(
    r"```\w*+\r?\n(?:[^`]|`(?!``))*+```(?!\w)|`(?<!``)(`*+)[^`\n]++`\1(?!\w)"
    r'|"(?<![\w\\]")(?:[^"\\\n]|\\.)*+"(?!\w)'  # as in JSON
    r"|'(?<!\w')[^'\s]++'(?!\w)|\u201c[^\u201c\u201d\n]++\u201d|\u2018[^\u2018\u2019\s]++\u2019"
    r"|\b(?:[Tt]he|[Aa]n?) </?think>(?= \w)"  # a noun in a sentence
    r"|(?<=\w )<think>(?:[^\w<]{0,5}|,? (?:and|or|to) [^\n<]{0,40})</think>(?= \w|[.,])"
)


def reply_span(text: str) -> tuple[int, int]:
    """Where the part after the thinking lies. Empty if the thinking never ended."""
    return _span(_with_mentions_escaped(text))


def _with_mentions_escaped(text: str) -> str:
    """A marker that is quoted or used as a noun is only mentioned, unless opened thinking would then never end."""
    if not any(marker in text for pair in _SPELLINGS for marker in pair):
        return text
    marked = _QUOTED.sub(lambda quoted: escaped(quoted[0]), text)
    start, end = _span(marked)
    return marked if marked[start:end].strip() else text


def _span(text: str) -> tuple[int, int]:
    start = max((at + len(closer) for _, closer in _SPELLINGS if (at := text.rfind(closer)) >= 0), default=0)
    while tag := _PLAIN_TAG.match(text, start):
        if (at := text.find(closer := f"</{tag[1]}>", start)) < 0:
            return start, start
        start = at + len(closer)
    end = min((at for opener, _ in _SPELLINGS if (at := text.find(opener, start)) >= 0), default=len(text))
    return start, end


def without_markers(text: str, replacement: str = "") -> str:
    # Most text has none, and a substring search is far quicker than the pattern.
    hints = ("think>", "thinking>", "thought>", "THINK]", "think\u25b7", "assistantfinal", "<|", "|>")
    return unescaped(MARKER.sub(replacement, text) if any(hint in text for hint in hints) else text)


def escaped(reply: str) -> str:
    """For text that is known to hold no thinking, so that a marker which it only mentions is not taken for one.

    The first character of each is swapped for a private one, which keeps every position in the text.
    """
    return _ONE_MARKER.sub(lambda found: found[0][0].translate(_ESCAPES) + found[0][1:], reply)


def unescaped(text: str) -> str:
    for plain, private in _ESCAPES.items():
        text = text.replace(chr(private), chr(plain))
    return text


def split_thinking(text: str) -> tuple[str, str]:
    """The thinking, and the reply with its markers removed."""
    start, end = _span(marked := _with_mentions_escaped(text))
    return text[:start] + text[end:], unescaped(re.sub(_SPECIAL, "", marked[start:end]))
