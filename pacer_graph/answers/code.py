"""The kind `code`: a reply's code, compared without regard to layout and comments. It is never run."""

import ast
import re
import textwrap
from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

from pygments.lexers import get_lexer_by_name
from sqlparse import lexer as sql_lexer
from sqlparse import tokens as sql

from pacer_graph.answers.kind import Answer, AnswerKind, Unusable
from pacer_graph.answers.statements import open_sentence
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_SEVERAL = "the reply has several different blocks of code, and only one was taken"


_OPENER = re.compile(r"(?P<before>[\s>]*+|[^`]*+(?:`[^`]++`[^`]*+)*+)(?P<marks>`{3,}+|~{3,}+)(?P<info>[^`]*+)")
_ON_ONE_LINE = re.compile(r"(?<!`)```(?:(sql|python|bash|sh|json|js|javascript) )?([^`]++)```")

_LONGEST_UNFENCED = 30_000
_OUTPUT = {"text", "txt", "plain", "plaintext", "output", "out", "stdout", "result", "log", "console", "pycon"}
_SHELL_LANGUAGES = {"bash", "sh", "shell", "zsh", "powershell", "cmd"}
_DATA = {"json", "csv", "tsv", "markdown", "md"}
_SAYS_REVISED = re.compile(r"(?i)\b(?:fix|correct|instead|better|revis|updat)")
_SAYS_ALTERNATIVE = re.compile(r"(?i)\W*alternative")
_SAYS_STEP_OR_CASE = re.compile(r"(?i)\b(?:then|if)\b")
_QUERY = re.compile(r"(?im)^[ \t]*select\b")
_SETUP = re.compile(r"(?i)(?:\s|--.*+)*+(?:create\s+(?:\w+\s+)?(?:table|index)|insert\s+into)\s(?!(?s:.*)\bselect\b)")
_WRAPPED = re.compile(r"(?is)<(sql|code|query)>(.*)</\1>|\[(sql|code)\](.*)\[/\3\]|(?-i:SQL|Query|Code):\s(.*)")
_DEFINITION = re.compile(
    r"\b(?:def|class|function|func|fn|fun) (\w+)|\b(?:const|let) (\w+) ?= ?(?:async )?(?:\([^()]*\)|\w+) ?=>"
    r"|\b(?!(?:if|for|while|switch|catch)\b)(\w++)\([^()]*+\)\s*+\{"
)
_DENIES = re.compile(r"(?i)\b(?:not|never|cannot)\b|n't")
_SENTENCE = re.compile(r"[*#\s]{0,5}[A-Z](?:[a-z']*+:?[ ,].*[.:!?]|[a-z]++[.:!])\**\s*")

LanguageFamily = Literal["python", "sql", "yaml", "braces", "shell"]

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

_LONGEST_LEXED = 30_000  # the lexers take quadratic time on some broken code
_LITERAL = "\0"
_SQL_TOKEN = re.compile(r"\d[\w.]*|[:@]?\w+|[<>!]=|<>|\|\||::|\S")
# Around * / - and + a space may matter, as in `rm -r a /b` and `a + ++b`, unless it is on both sides.
_LAYOUT = re.compile(
    r"(?<=[\w)\]\0]) ?([=<>!+*/%&|-]?=|===|!==|=>|&&|\|\||[<>+?])\s?(?![=<>+])"
    r"|(?<=[\w)\]\0]) ([*/%:-])\s(?=[\w(\0])|(:)\s"
)


class CodeAnswer(AnswerKind):
    instruction = "Think it through, then give the complete code in one fenced block at the end of your reply."
    insists = is_whole_reply = True

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        reply = split_thinking(completion.text)[1]
        if (code := code_in(reply)) is None:
            if fenced_blocks(reply):
                raise Unusable("the reply has several blocks of code, and the last is only one step or one case")
            return None
        is_one = all(self.same(other, code) for other in _rivals(reply))
        return Answer(code, code, doubt=None if is_one else _SEVERAL)

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        # Among a review's sentences, code with no fence may be a candidate that it only quotes.
        reply, answer = split_thinking(completion.text)[1], self.read(completion)
        return answer if answer and (answer.text == reply.strip() or fenced_blocks(reply)) else None

    def same(self, a: str, b: str) -> bool:
        return _code_key(a) == _code_key(b)


class Block(NamedTuple):
    content: str
    language: str
    """In lower case. Empty if the fence names none."""
    introduction: str
    """The last line of prose since the block before it."""


def fenced_blocks(reply: str) -> list[Block]:
    """Those that are not empty. The last may lack its closing fence."""
    blocks, introduction = [], ""
    lines = iter(reply.replace("\r\n", "\n").split("\n"))
    for line in lines:
        opener = _OPENER.fullmatch(line)
        before, info = (opener["before"].strip("> \t"), opener["info"].lower().split()) if opener else ("", [])
        # After words, a fence opens a block only if it names a language or follows a colon.
        if opener and (not before or len(info) == 1 or (not info and before.endswith(":"))):
            content = textwrap.dedent("\n".join(_inside(opener, lines))).strip("\n").rstrip()
            blocks.append(Block(content, "".join(info[:1]), before or introduction))
            introduction = ""
        elif (short := _ON_ONE_LINE.search(line)) and not (blocks and line[: short.start()].strip()):
            blocks.append(Block(short[2].strip(), short[1] or "", line[: short.start()].strip() or introduction))
            introduction = ""
        else:
            introduction = line.strip() or introduction
    return [block for block in blocks if block.content]


def _inside(opener: re.Match[str], lines: Iterator[str]) -> Iterator[str]:
    """Takes a block's lines, and its closing fence, from `lines`."""
    marks, is_quoted, depth = opener["marks"], opener["before"].strip().startswith(">"), 0
    for line in lines:
        line = re.sub(r"^\s*> ?", "", line) if is_quoted else line
        code, fence, after = line.partition(marks)
        after = after.lstrip(marks[0]).rstrip()
        if fence and not code.strip() and after.isalnum():  # the code holds Markdown, in a string for example
            depth += 1
        elif fence and (not after or (not code and after[0] in " .<")):
            if not depth:
                yield code
                return
            depth -= 1
        yield line


def code_in(reply: str) -> str | None:
    if code := _before_closing_fence(reply):
        return code
    if blocks := fenced_blocks(reply):
        return main.content if (main := _main_block(blocks)) else None
    return _unfenced(reply) if len(reply) <= _LONGEST_UNFENCED else None


def _main_block(blocks: list[Block]) -> Block | None:
    """The last block that is more than an extra. None if that may be only one step, or the answer to another case."""
    main, is_whole = blocks[0], True
    for later in blocks[1:]:
        introduction = open_sentence(later.introduction, len(later.introduction))
        if _is_output(main) and not _is_output(later):
            main = later
        elif not (_illustrates(later, main) or _sets_up(later, main) or _SAYS_ALTERNATIVE.match(introduction)):
            main, is_whole = later, not (_SAYS_STEP_OR_CASE.search(introduction) or _DENIES.search(introduction))
    return main if is_whole else None


def _rivals(reply: str) -> list[str]:
    """The other blocks that could have been meant as the answer."""
    if len(blocks := fenced_blocks(reply)) < 2 or not (main := _main_block(blocks)):
        return []
    return [
        block.content
        for block in blocks
        if not _calls(block, main)
        and (_is_program(block) or _SAYS_REVISED.search(block.introduction) or not _illustrates(block, main))
    ]


def _is_output(block: Block) -> bool:
    return block.language in _OUTPUT | _DATA and not _is_program(block)


def _is_program(block: Block) -> bool:
    return block.language not in _DATA and family_of(block.content) not in (None, "yaml")


def _calls(block: Block, code: Block) -> bool:
    used, assigned = (set(re.findall(pattern, block.content)) for pattern in (r"\w+", r"(?m)^(\w+) ?=(?!=)"))
    return not _definitions(block) and bool(_definitions(code) & (used - assigned))


def _illustrates(block: Block, code: Block) -> bool:
    """Whether a block only shows what `code` gives or how it is used."""
    if block.language in _OUTPUT or block.content.startswith((">>> ", "$ ")):
        return True
    if _definitions(block):
        return False
    if _calls(block, code) or (_definitions(code) and block.content in code.content):  # the second quotes a line
        return True
    if block.language in _SHELL_LANGUAGES:
        return code.language not in {"", "yaml", "yml", *_SHELL_LANGUAGES, *_DATA}
    if block.language in _DATA:
        return code.language not in _DATA and bool(code.language or _is_program(code))
    if block.language:
        return _is_program(code) and _is_literal(block.content)
    return not _is_program(block) and bool(code.language or _is_program(code))


def _is_literal(text: str) -> bool:
    """Whether it is a printed number or list, which a model may fence as code."""
    return bool(re.fullmatch(r"[-\d.]+|\[[^=]*\]", text))


def _sets_up(block: Block, query: Block) -> bool:
    """Whether a block offers a table, rows or an index for a query."""
    return bool(_QUERY.search(query.content) and _SETUP.match(block.content))


def _definitions(block: Block) -> set[str]:
    names = ("".join(groups) for groups in _DEFINITION.findall(block.content))
    return {name for name in names if name.lower() != "main" and not name.lower().startswith("test")}


def _before_closing_fence(reply: str) -> str | None:
    """The code of a reply whose only fence closes it, as when the prompt has opened one."""
    before, fence, after = reply.partition("```")
    is_closing = fence and "```" not in after and not after.partition("\n")[0].strip()
    if not is_closing or len(reply) > _LONGEST_UNFENCED or before.rstrip().endswith(":") or _unfenced(after):
        return None
    code = _unfenced(before)
    return code if code and before.rstrip().endswith(code.rpartition("\n")[2]) else None


def _unfenced(reply: str) -> str | None:
    """The reply without the sentences before and after its code, or else its only code in backticks."""
    lines = reply.splitlines()
    is_prose = [bool(_SENTENCE.fullmatch(line)) and not line.startswith((" ", "\t", "# ")) for line in lines]
    kept = [at for at, line in enumerate(lines) if line.strip() and not is_prose[at]]
    if kept and not any(is_prose[kept[0] : kept[-1]]):
        code = textwrap.dedent("\n".join(lines[kept[0] : kept[-1] + 1])).rstrip()
        if wrapped := _WRAPPED.fullmatch(code):
            code = textwrap.dedent(wrapped[wrapped.lastindex or 0]).strip()
        if family_of(code) not in (None, "yaml") and not code.startswith("`"):
            return None if _DENIES.search(" ".join(lines[: kept[0]])) else code
    spans = re.findall(r"(?:^|: |\bis |\b[Uu]se )`([^`\n]+)`\.?$", reply, re.MULTILINE)
    is_denied = _DENIES.search(re.sub(r"`[^`\n]*`", "", reply))
    return spans[0] if len(spans) == 1 and not is_denied and family_of(spans[0]) else None


def known_family(code: str) -> LanguageFamily | None:
    """The family, if the code shows a sure sign of it. `x = 1` and `return #a` parse as Python, but need not be."""
    if tree := python_tree(code):
        signs = _ONLY_PYTHON if _OTHER_SIGILS.search(code) else (*_ONLY_PYTHON, ast.Call)
        return "python" if any(isinstance(node, signs) for node in ast.walk(tree)) else None
    family = family_of(code)
    return family if family == "sql" or (family and _SURE_SIGNS[family].search(code)) else None


def family_of(code: str) -> LanguageFamily | None:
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


@lru_cache(512)
def _code_key(code: str) -> Hashable:
    """Equal for code that differs only in layout, comments and what its language ignores.

    Python ignores docstrings, the kind of quotes and spare brackets, and SQL a final `;` and the case of unquoted
    words. LanguageFamilys with braces keep line breaks between words, and YAML and shell scripts also the depth of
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
