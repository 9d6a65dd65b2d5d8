"""Finding the fenced blocks of a reply, also where a model places the fences as Markdown does not allow."""

import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

_OPENER = re.compile(r"(?P<before>[\s>]*+|[^`]*+(?:`[^`]++`[^`]*+)*+)(?P<marks>`{3,}+|~{3,}+)(?P<info>[^`]*+)")
_ON_ONE_LINE = re.compile(r"(?<!`)```(?:(sql|python|bash|sh|json|js|javascript) )?([^`]++)```")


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


def last_fenced_block(reply: str) -> str | None:
    return blocks[-1].content if (blocks := fenced_blocks(reply)) else None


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
