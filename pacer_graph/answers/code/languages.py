"""Telling from code alone which family of languages it is in. An answer is stored without the name on its fence."""

import ast
import re
from typing import Literal

Family = Literal["python", "sql", "yaml", "braces", "shell"]

_OPENING_COMMENTS = re.compile(r"(?:\s++|(?:--(?!-)|//|#(?=\s)).*+|/\*(?s:.*?)\*/)*+")
_SQL = re.compile(
    r"\(*(?:(?-i:SELECT)\s|select\s(?:\W*\d|\w+\(|(?s:.*?)\bfrom\b)"
    r"|with\s+(?:recursive\s+)?\S+\s*(?:\([^()]*\)\s*)?as\s*\("
    r"|(?:insert(?: or \w+)?|replace|merge)\s+into\s|update\s+(?:\S+\s+){1,3}set\s|delete\s+from\s"
    r"|begin(?: transaction)?;"
    r"|(?:create|alter|drop|truncate)\s+(?:\w+\s+){0,3}(?:table|view|index|trigger|schema|database|function)\s)",
    re.IGNORECASE,
)
_YAML = re.compile(r"---|- |[\w.-]+:\s")
_BRACES = re.compile(r"(?:(?<!\\);|\{)[ \t]*+(?:$|//|/\*)|\) ?\{|\A[\[{]\s*[\"{]", re.MULTILINE)
# Shell, Perl and broken Python may have braces too, and `//` starts no comment in them.
_NOT_BRACES = re.compile(r"\$[A-Za-z_]|\A#!.*sh\b|^[ \t]*+(?:def |(?:fi|done|esac)$)", re.MULTILINE)
_SHELL = re.compile(r"#!|[a-z][\w.-]*+ ++(?:\S++ ++)*?(?:--?[A-Za-z]|\| |&& )")
_UNKNOWN_ESCAPE = re.compile(r"""(\\[\n\\'"abfnrtvxNuU0-7])|\\""")
_ONLY_PYTHON = (
    *(ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom),
    *(ast.For, ast.While, ast.If, ast.With, ast.Try, ast.Match, ast.comprehension, ast.Lambda),
)
# Shell, Ruby and Lua have calls that parse as Python too, but in which these mean something else.
_OTHER_SIGILS = re.compile(r"\$[\w({]|#\S|\\")
_SURE_SIGNS = {
    # A declaration, arguments in brackets, or JSON. A shell function has braces too, but none of these.
    "braces": re.compile(r"\b(?:const|var|func|fn|class|struct|void|int) \w|\w\([^()\n]++\)\s*+[;{]|\A[\[{]\s*[\"{]"),
    # Markdown may start with `---`, a list or "Note:", and a Makefile has tabs.
    "yaml": re.compile(r"\A(?:#.*+\n|\n)*+[a-z][\w.-]*+:\s[^\t]*+\Z"),
    "shell": re.compile(r"\A(?!#!)|\A#!.*\b(?:ba|z)?sh\b"),
}


def known_family(code: str) -> Family | None:
    """The family, if the code shows a sure sign of it. `x = 1` and `return #a` parse as Python, but need not be."""
    if tree := python_tree(code):
        signs = _ONLY_PYTHON if _OTHER_SIGILS.search(code) else (*_ONLY_PYTHON, ast.Call)
        return "python" if any(isinstance(node, signs) for node in ast.walk(tree)) else None
    family = family_of(code)
    return family if family == "sql" or (family and _SURE_SIGNS[family].search(code)) else None


def family_of(code: str) -> Family | None:
    """None for prose, output, and code that is like none of these."""
    if python_tree(code):
        return "python"
    start = _OPENING_COMMENTS.sub("", code, count=1)
    if _SQL.match(start):
        return "sql"
    if _YAML.match(start):
        return "yaml"
    if _BRACES.search(code) and re.search(r"[(={]", code) and not _NOT_BRACES.search(code):
        return "braces"
    return "shell" if _SHELL.match(start) else None


def python_tree(code: str) -> ast.Module | None:
    try:
        # The parser would warn of an unknown escape, so its backslash is swapped for a private character.
        tree = ast.parse(_UNKNOWN_ESCAPE.sub(lambda found: found[1] or "\ue000", code))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    # `rm -rf /tmp`, `port: 80` and a printed list parse too.
    only_values = all(isinstance(node, ast.Expr | ast.AnnAssign) for node in tree.body)
    acts = any(isinstance(node, ast.Call | ast.comprehension | ast.Lambda) for node in ast.walk(tree))
    return tree if acts or not only_values else None
