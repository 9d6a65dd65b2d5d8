"""Noticing a tool call that the server did not parse. It is never read: only the server's parser is trusted to."""

import re
from collections.abc import Iterable

from pacer_graph.answers.structured.reading import bracketed

# Each syntax after vLLM's parser for it, the more particular ones first. NAME stands for any tool's name.
_SYNTAXES = (
    ("qwen3_coder", r"<function=[\w.-]+>\s*(?:<parameter|</function)"),
    ("glm45", r"<tool_call>\s*NAME\s*(?:<arg_key>|</tool_call>)"),
    ("hermes", r"<tool_call>\s*(?:[\[{]|NAME|\Z)|\}\s*</tool_call>"),
    ("mistral", r"\[TOOL_CALLS\]\s*(?:[\[{]|NAME)|NAME\[ARGS\]"),
    ("deepseek_v3", r"<.tool\u2581calls?\u2581begin.>"),
    ("kimi_k2", r"<\|tool_calls?(?:_section)?_begin\|>|functions\.NAME:\d"),
    ("openai", r"to=functions\.\w"),
    ("llama3_json", r"<\|python_tag\|>|<function=NAME>"),
    ("pythonic", r"(?:\A\W{0,9}(?:python\s+)?|^[ \t]*\[|\|>\[?|```tool_\w+\s+\[?)(?:print\()?(?:\w+\.)?NAME\("),
    ("", r"""invoke name=["']NAME|call:NAME\s*\{|^Action:\s*NAME\s+Action Input:|\A\s*<NAME>"""),
    ("", r"""\A\W{0,9}(?:json\W{1,9})?NAME["'>:\s]{0,9}\{"""),
    ("", r'\A\W{0,9}(?:json\W{1,9})?name":\s*"[\w.-]+",\s*"(?:arguments|parameters)":'),
)
_NAME_KEY = r"""\b(?:\w{1,9}_)?(?:name|tool|function|action)["']?\s*:\s*["'](?:functions\.)?NAME["']"""
_ARGUMENTS_KEY = r"""\b(?:\w{1,9}_)?(?:arguments|parameters|params|args|input)["']?\s*:"""
_MARKUP = re.compile(r"```\w*|<[^<>]*>|\W")
_LONGEST_LEAD_IN = 100


def parser_needed(reply: str, tools: Iterable[str]) -> str | None:
    """None if the reply holds no call. Otherwise the parser that would read it, or "" if its syntax does not tell."""
    name = f"(?:{'|'.join(map(re.escape, tools))})"

    def has(syntax: str, text: str) -> bool:
        return re.search(syntax.replace("NAME", name), text, re.MULTILINE) is not None

    for parser, syntax in _SYNTAXES:
        if has(syntax, reply):
            return parser
    objects = (where for where in bracketed(reply) if has(_NAME_KEY, reply[where]))
    if calls := [where for where in objects if has(_ARGUMENTS_KEY, reply[where]) or "," not in reply[where]]:
        # Bare JSON in the middle of an explanation is an example: a model declines, and shows what it would need.
        before, after = (_MARKUP.sub("", text) for text in (reply[: calls[0].start], reply[calls[-1].stop :]))
        return "" if len(before) <= _LONGEST_LEAD_IN or not after else None
    return None
