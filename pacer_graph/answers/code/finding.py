"""Which part of a reply is its code, and not its output or an example of its use."""

import re
import textwrap

from pacer_graph.answers.code.languages import family_of
from pacer_graph.answers.fences import Block, fenced_blocks

_LONGEST_UNFENCED = 30_000
_OUTPUT = {"text", "txt", "plain", "plaintext", "output", "out", "stdout", "result", "log", "console", "pycon"}
_SHELL = {"bash", "sh", "shell", "zsh", "powershell", "cmd"}
_DATA = {"json", "csv", "tsv", "markdown", "md"}
_SAYS_REVISED = re.compile(
    r"(?i)\b(?:fix(?:ed)?|correct(?:ed|ion)|better|instead|revised|updated|improved|actually|wait|wrong|solution"
    r"|(?:final|complete|full|correct) (?:code|query|version|answer|script|program|command))\b"
)
_SAYS_OUTPUT = re.compile(r"(?i)\b(?:outputs?|results?|prints?|returns?|gives?|produces?|shows?|yields?|get|see)\b")
_SAYS_USE = re.compile(
    r"(?i)\busage\b|^\W*(?:for )?(?:example|test)s?\W*$"
    r"|\b(?!(?:use|try) this\W*$)(?:use|run|test|call|try|apply|install) (?:it|this|them)\b"
)
_ASIDE = re.compile(
    r"(?i)(?:^|[.!?] )\W{0,9}(?:(?P<extra>alternatively|optional(?:ly)?|you (?:can|could) also|if you instead"
    r"|(?:warning|caution|afterwards|for example, to)(?=[^.!?]*$)"
    r"|(?:if [^.!?]{1,40} )?(?:to )?(?:verify|confirm|preview|undo|revert))"
    r"|if you|without|then|next|never|do not|don't)\b"
)
_INSTALLS = re.compile(r"(?:(?:sudo )?[\w-]+ install .*+\s*+)+")
_SAYS_SETUP = re.compile(r"(?i)\b(?:sample|example|test|assum|suppos|given|schema|set ?up|speed|fast|perform|optimi)")
_QUERY = re.compile(r"(?im)^[ \t]*select\b")
_SETUP = re.compile(r"(?i)(?:\s|--.*+)*+(?:create\s+(?:\w+\s+)?(?:table|index)|insert\s+into)\s(?!(?s:.*)\bselect\b)")
_WRAPPED = re.compile(r"(?is)<(sql|code|query)>(.*)</\1>|\[(sql|code)\](.*)\[/\3\]|(?-i:SQL|Query|Code):\s(.*)")
_DEFINITION = re.compile(
    r"\b(?:def|class|function|func|fn|fun) (\w+)|\b(?:const|let) (\w+) ?= ?(?:async )?(?:\([^()]*\)|\w+) ?=>"
    r"|\b(?!(?:if|for|while|switch|catch)\b)(\w++)\([^()]*+\)\s*+\{"
)
_DENIES = re.compile(r"(?i)\b(?:not|never|cannot)\b|n't")
_SENTENCE = re.compile(r"[*#\s]{0,5}[A-Z](?:[a-z']*+:?[ ,].*[.:!?]|[a-z]++[.:!])\**\s*")


def code_in(reply: str) -> str | None:
    if code := _before_closing_fence(reply):
        return code
    if blocks := fenced_blocks(reply):
        main, is_clear = _main_block(blocks)
        return main.content if is_clear else None
    return _unfenced(reply) if len(reply) <= _LONGEST_UNFENCED else None


def other_code(reply: str) -> list[str]:
    """The blocks beside the main one that are code too, and not its output or a call of what it defines."""
    if len(blocks := fenced_blocks(reply)) < 2:
        return []
    main, _ = _main_block(blocks)
    return [
        block.content
        for block in blocks
        if block is not main and not _calls(block, main) and (_is_program(block) or not _illustrates(block, main))
    ]


def _main_block(blocks: list[Block]) -> tuple[Block, bool]:
    """The last block that is more than an extra, and whether it is clearly the answer.

    After "Then" or "If you want", a block may be the answer, a part of it, or the answer to another question.
    """
    main, is_clear = blocks[0], True
    for later in blocks[1:]:
        if _illustrates(later, main) or _sets_up(later, main):
            continue
        aside = _ASIDE.search(later.introduction)
        was_code = _is_program(main) or main.language not in _OUTPUT | _DATA
        if not aside or not was_code or _SAYS_REVISED.search(later.introduction[: aside.start()]):
            main, is_clear = later, True
        elif not aside["extra"]:
            main, is_clear = later, False
    return main, is_clear


def _is_program(block: Block) -> bool:
    return block.language not in _DATA and family_of(block.content) not in (None, "yaml")


def _calls(block: Block, code: Block) -> bool:
    used, assigned = (set(re.findall(pattern, block.content)) for pattern in (r"\w+", r"(?m)^(\w+) ?=(?!=)"))
    return not _definitions(block) and bool(_definitions(code) & (used - assigned))


def _illustrates(later: Block, code: Block) -> bool:
    """Whether a later block only shows what `code` gives or how it is used. Any other takes its place."""
    is_code = family_of(later.content) not in (None, "yaml")
    if code.language in _OUTPUT and (is_code or later.language not in {"", *_OUTPUT}):
        return False
    if later.language in _OUTPUT or later.content.startswith((">>> ", "$ ")):
        return not (is_code and _SAYS_REVISED.search(later.introduction))
    if _definitions(later) or ((is_code or later.language in _SHELL) and _INSTALLS.fullmatch(code.content)):
        return False
    if _calls(later, code) or (_definitions(code) and later.content in code.content):  # the second quotes a line
        return True
    says_output = bool(_SAYS_OUTPUT.search(later.introduction))
    is_caption = says_output and not is_code and len(later.introduction.split()) <= 5  # "Output of the fixed code:"
    if _SAYS_REVISED.search(later.introduction) and not is_caption:
        return False
    if _SAYS_USE.search(later.introduction):
        return True
    if later.language in _SHELL:
        return code.language not in {"", "yaml", "yml", *_SHELL, *_DATA}
    if later.language in _DATA:
        return code.language not in _DATA and bool(code.language or says_output)
    if is_code:
        return False
    family = family_of(code.content)
    if later.language:
        return says_output and family in ("python", "sql", "braces")
    return bool(says_output or family or code.language)


def _sets_up(later: Block, query: Block) -> bool:
    """Whether a later block offers a table, rows or an index for a query. It could be the answer, so a doubt stays."""
    is_offered = _SAYS_SETUP.search(later.introduction) and not _SAYS_REVISED.search(later.introduction)
    return bool(is_offered and _QUERY.search(query.content) and _SETUP.match(later.content))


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
