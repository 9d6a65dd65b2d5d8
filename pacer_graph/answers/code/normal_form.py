"""What two spellings of one piece of code have in common."""

import ast
import re
from collections.abc import Hashable, Iterable
from functools import lru_cache

from pygments.lexers import get_lexer_by_name
from sqlparse import lexer as sql_lexer
from sqlparse import tokens as sql

from pacer_graph.answers.code.languages import known_family, python_tree

_LONGEST_LEXED = 30_000  # the lexers take quadratic time on some broken code
_LITERAL = "\0"
_SQL_TOKEN = re.compile(r"\d[\w.]*|[:@]?\w+|[<>!]=|<>|\|\||::|\S")
# Around * / - and + a space may matter, as in `rm -r a /b` and `a + ++b`, unless it is on both sides.
_LAYOUT = re.compile(
    r"(?<=[\w)\]\0]) ?([=<>!+*/%&|-]?=|===|!==|=>|&&|\|\||[<>+?])\s?(?![=<>+])"
    r"|(?<=[\w)\]\0]) ([*/%:-])\s(?=[\w(\0])|(:)\s"
)


@lru_cache(512)
def normal_form(code: str) -> Hashable:
    """Equal for code that differs only in layout, comments and what its language ignores.

    Python ignores docstrings, the kind of quotes and spare brackets, and SQL a final `;` and the case of unquoted
    words. Languages with braces keep line breaks between words, and YAML and shell scripts also the depth of
    indentation. Code whose language is not known must match exactly.
    """
    if len(code) > _LONGEST_LEXED or _LITERAL in code or not (family := known_family(code)):
        return code
    if family == "python":
        return _python(code)
    if family == "sql":
        return _sql(code)
    if family == "braces":
        text, literals = _lexed(code, "javascript")  # its comments and strings are those of C, Java, Go and their like
        if re.search("/.*/|</", text):  # a regular expression that the lexer missed, or markup
            return code
        text = re.sub(r"\s+", lambda space: "\n" if "\n" in space[0] else " ", text.strip())
        return re.sub(r"\s?([()\[\]{},;])\s?", r"\1", _LAYOUT.sub(r"\1\2\3", text)), literals
    text, literals = _lexed(code, "yaml" if family == "yaml" else "bash")
    return _indented(line for line in text.split("\n") if line.strip()) or code, literals


def _python(code: str) -> Hashable:
    tree = python_tree(code)
    assert tree
    for node in () if "__doc__" in code or "doctest" in code else ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            node.body = node.body[ast.get_docstring(node) is not None :]
    try:
        return ast.dump(tree)
    except (RecursionError, ValueError):
        return code


def _sql(code: str) -> Hashable:
    if "\\'" in code or re.search(r"\$\w*\$", code):  # dialects disagree on where such a string ends
        return code
    words: list[str] = []
    for kind, text in sql_lexer.tokenize(code):  # type: ignore[no-untyped-call]
        # MySQL runs what is in /*! */, and # is an operator in PostgreSQL.
        if kind in sql.Comment and not text.startswith(("/*!", "/*+", "#")):
            continue
        if kind in sql.Comment or kind in sql.Name.Placeholder or re.match(r"\[.|.*['\"`]", text, re.DOTALL):
            words.append(text)
        else:
            words += _SQL_TOKEN.findall(text.lower().replace("!=", "<>"))
    return tuple(words[:-1] if words[-1:] == [";"] else words)


def _lexed(code: str, language: str) -> tuple[str, tuple[str, ...]]:
    """The code without its comments and with a mark in place of each literal, and the literals."""
    parts, literals, in_yaml_text = ["\n"], [], False
    for kind, text in get_lexer_by_name(language).get_tokens(code):
        in_yaml_text = language == "yaml" and (kind == ("Name", "Constant") or (in_yaml_text and text.isspace()))
        # Not `#define`, `#fff`, `//go:build`, or the slashes of an address.
        if kind[:1] == ("Comment",) and parts[-1][-1] in " \t\n;{}(," and re.match(r"#\s|/\*|//(?!go:)", text):
            parts.append("\n" if text.endswith("\n") else " ")
        elif in_yaml_text or kind[1:2] in (("String",), ("Scalar",)) or (kind == ("Error",) and text.isspace()):
            parts.append(_LITERAL)
            literals.append(text)
        elif text:
            parts.append(text)
    return "".join(parts), tuple(literals)


def _indented(lines: Iterable[str]) -> tuple[tuple[int, str], ...]:
    """Each line's words, and how deep it stands. How wide a level is does not matter."""
    found = [(len(line) - len(line.lstrip()), " ".join(line.split())) for line in lines]
    # In YAML, what follows the dash of an item stands at a level of its own.
    indents = {indent for indent, _ in found} | {indent + 2 for indent, words in found if words.startswith("- ")}
    levels = {indent: level for level, indent in enumerate(sorted(indents))}
    return tuple((levels[indent], words) for indent, words in found)
