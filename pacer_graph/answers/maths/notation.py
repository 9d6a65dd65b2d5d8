"""One LaTeX spelling for a mathematical answer. Nothing here knows what the answer means."""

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


_TEXT = re.compile(
    r"\\(?:text(?:bf|it|rm|sf|tt|normal)?|math(?:rm|bf|it|sf)|boldsymbol|emph|mbox|boxed)"
    r"\s*\{((?:[^{}]|\{[^{}]*\})*+)\}"
)
_LETTER = r"[^\W\d_\u3040-\u9fff]"  # Chinese and Japanese do not divide words by spaces
GREEK = {
    chr(code): name.replace("lamda", "lambda")
    for code in (*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA))
    for words in [unicodedata.name(chr(code)).split()]
    for name in [words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()]
}
_COMMANDS = {
    **GREEK,
    **dict(
        zip(
            "\u221e\u2264\u2a7d\u2265\u2a7e\u2260\u2248\u00b1\u2213\u00d7\u00b7\u22c5\u00f7\u222a\u2229\u2208\u2205\u221a\u2220",
            "infty le le ge ge ne approx pm mp times cdot cdot div cup cap in emptyset sqrt angle".split(),  # noqa: SIM905
            strict=True,
        )
    ),
}
_SYMBOLS = str.maketrans(
    {symbol: f"\\{name} " for symbol, name in _COMMANDS.items()} | {"\u221b": r"\sqrt[3]", "\u2126": r"\Omega "}
)
_NUMBER_SETS = {
    ord(sign): rf"\mathbb{{{unicodedata.normalize('NFKC', sign)}}}" for sign in "\u2102\u2115\u211a\u211d\u2124"
}
_SYNONYMS = {
    synonym: spelling
    for spelling, synonyms in {
        "": "left right big Big bigg Bigg bigl bigr Bigl Bigr biggl biggr displaystyle textstyle rm bf",
        " ": "quad qquad",
        r"\frac": "dfrac tfrac cfrac",
        r"\binom": "dbinom tbinom",
        r"\le": "leq leqslant",
        r"\ge": "geq geqslant",
        r"\ne": "neq",
        "<": "lt",
        ">": "gt",
        ":": "colon",
        "|": "vert lvert rvert",
        r"\{": "lbrace",
        r"\}": "rbrace",
        "...": "dots ldots cdots",
        r"\emptyset": "varnothing",
        r"\overline": "bar",
        " or ": "lor vee",
        "\u00b0": "degree textdegree",
        "\u20ac": "euro",
        "\u00a3": "pounds",
        "\u00a5": "yen",
    }.items()
    for synonym in synonyms.split()
}
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"(?<!\\)\\[()\[\]]|`|^(?:\*\*|__)|__$|\*\*(?=\D|$)", ""),
        (r"(?<=\d),\\! *(?=\d{3})|(?<=\d)\\,(?=\d{3}(?!\d))", ","),
        (r"\\!", ""),
        (r"(?<=\d) ?~ ?(?=\d)", r" \\sim "),
        (r"(?<!\\)\\(?:[,;:\s]|$)|[~\s]", " "),
        (r" +", " "),
        (r"\\%", "%"),
        (r"\^ ?(?:\{ ?\\circ ?\}|\\circ|\{\u00b0\}|\u00b0)", "\u00b0"),
        (r"<=", r"\\le "),
        (r">=", r"\\ge "),
        (r"(?<=[A-Za-z] )!=", r"\\ne "),
        (r"\*\*", "^"),
        (r"(?<![\\A-Za-z])(pi|sqrt)(?![A-Za-z])", r"\\\1 "),
        (r"\\sqrt(\[3\])? *(?:\(([^()]*)\)|(\d+(?:\.\d+)?|[A-Za-z]))", r"\\sqrt\1{\2\3}"),
        (r"\\frac *(\d)", r"\\frac{\1}"),
        (r"(\\frac *\{(?:[^{}]|\{[^{}]*\})*+\}) *(\d)", r"\1{\2}"),
        (r"\\(overline|dot) *(\d)", r"\\\1{\2}"),
        (r" *([_^]) *(-?\d+(?:\.\d+)?|[A-Za-z])", r"\1{\2}"),
        (r" +(?=[_^])", ""),
    ]
]


def unwrap_text(latex: str) -> str:
    r"""`\text{...}` and its kin replaced by their content."""
    return _TEXT.sub(r" \1 ", _TEXT.sub(r" \1 ", latex)).strip()


def normal_form(answer: str) -> str:
    """The answer without layout, delimiters and synonyms. A `$` that remains is a currency."""
    latex = unwrap_text(plain_characters(answer.translate(_NUMBER_SETS))).translate(_SYMBOLS)
    if len(re.findall(r"(?<!\\)\$", latex)) % 2 == 0:
        latex = re.sub(r"(?<!\\)\$", "", latex)
    latex = re.sub(r"\\([A-Za-z]+)", lambda command: _SYNONYMS.get(command[1], command[0]), latex.replace("\\$", "$"))
    for pattern, replacement in _SPELLINGS:
        latex = pattern.sub(replacement, latex)
    latex = " ".join(latex.split())
    return latex if latex.endswith("...") else latex.rstrip(". ")


def spaced_words(text: str) -> str:
    """The text without spaces, except those that keep two words or two numbers apart."""
    return re.sub(rf"((?<={_LETTER}) (?={_LETTER})|(?<=\d) (?=\d))| ", r"\1", " ".join(text.split()))


def without_spaces(text: str) -> str:
    """The text without spaces, except those that keep two numbers apart."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(text.split()))
