"""One spelling for the characters that Unicode offers in several."""

import re
import unicodedata
from functools import lru_cache

_LOOK_ALIKES = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-"),
    **dict.fromkeys("\u2018\u2019\u02bc\u2032", "'"),
    **dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb\u300c\u300d", '"'),
    **dict.fromkeys("\u2044\u2215", "/"),
    **dict.fromkeys("\u00ba\u02da", "\u00b0"),
    "\u2236": ":",
    "\u3001": ", ",
    "\uff0c": ", ",  # it never groups digits
    "\u3002": ". ",
    "\u3010": "[",
    "\u3011": "]",
    "\u066b": ".",
    "\u066c": ",",
}
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_RAISED, _LOWERED = "\ue000", "\ue001"  # private characters, which mark a script until its run is joined
_SCRIPT = re.compile(f"(?:{_RAISED}.)+|(?:{_LOWERED}.)+")


def plain_characters(text: str) -> str:
    """Unicode's compatibility form, except that powers, indices and fractions become LaTeX and keep their value."""
    if text.isascii():
        return text
    folded = _NOT_ASCII.sub(lambda found: _plain(found[0]), text)
    joined = _SCRIPT.sub(lambda run: f"{'^' if run[0][0] == _RAISED else '_'}{{{run[0][1::2]}}}", folded)
    return unicodedata.normalize("NFC", joined)


@lru_cache(maxsize=8192)
def _plain(character: str) -> str:
    if character in _LOOK_ALIKES:
        return _LOOK_ALIKES[character]
    if character.isdecimal():
        return str(int(character))
    if unicodedata.category(character) == "Cf":
        return ""
    tag, *codes = unicodedata.decomposition(character).split() or [""]
    if not tag.startswith("<"):
        return character
    parts = "".join(_plain(chr(int(code, 16))) for code in codes)
    if tag == "<fraction>":
        return r"\frac{{{}}}{{{}}}".format(*parts.split("/"))
    marker = {"<super>": _RAISED, "<sub>": _LOWERED}.get(tag, "")
    # A sign for a unit, such as the one for square metres, stands apart from its number.
    return (" " if tag == "<square>" else "") + "".join(marker + part for part in parts)
