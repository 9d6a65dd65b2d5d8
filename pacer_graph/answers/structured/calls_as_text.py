"""Noticing a tool call that the server did not parse. It is never read: only the server's parser is trusted to."""

import re
from collections.abc import Iterable

# Each syntax with vLLM's parser for it. NAME stands for any tool's name. The more particular ones come first.
_SYNTAXES = {
    "qwen3_coder": r"<function=[\w.-]+>\s*(?:<parameter|</function)",
    "glm45": r"<tool_call>\s*NAME\s*(?:<arg_key>|</tool_call>)",
    "hermes": r"<tool_call>\s*(?:[\[{]|NAME|\Z)|\}\s*</tool_call>",
    "mistral": r"\[TOOL_CALLS\]\s*(?:[\[{]|NAME)|NAME\[ARGS\]",
    "deepseek_v3": r"<.tool\u2581calls?\u2581begin.>",
    "kimi_k2": r"<\|tool_calls?(?:_section)?_begin\|>|functions\.NAME:\d",
    "openai": r"to=functions\.\w",
    "llama3_json": r"<\|python_tag\|>|<function=NAME>|[\"']name[\"']\s*:\s*[\"']NAME[\"']\s*,\s*[\"']parameters[\"']",
    "pythonic": r"(?:\A\W{0,9}(?:python\s+)?|^[ \t]*\[|<\|\w{1,20}\|>\[?|```tool_\w+\s+\[?)(?:print\()?(?:\w+\.)?NAME\(",
}
_NAME_KEY = r"""(?<!\w)["']?(?:name|tool|function|action|(?:tool|function|recipient)_name)["']?\s*:\s*["'](?:functions\.)?NAME["']"""
_OTHERS = (
    r"""invoke name=["']NAME|call:NAME\s*\{|^Action:\s*NAME\s+Action Input:|\A\W{0,9}(?:json\W{1,9})?NAME["'>:\s]{0,9}\{"""
    rf"|\A\s*<NAME>|\{{\s*{_NAME_KEY}\s*\}}"
)
_ARGUMENTS_KEY = re.compile(r"""\b(?:arguments|parameters|params|args|(?:action_|tool_)?input)["']?\s*:\s*["'{]""")


def parser_needed(reply: str, tools: Iterable[str]) -> str | None:
    """None if the reply holds no call. Otherwise the parser that would read it, or "" if its syntax does not tell."""
    name = f"(?:{'|'.join(map(re.escape, tools))})"

    def has(syntax: str) -> bool:
        return re.search(syntax.replace("NAME", name), reply, re.MULTILINE) is not None

    if parser := next((parser for parser, syntax in _SYNTAXES.items() if has(syntax)), None):
        return parser
    return "" if has(_OTHERS) or (_ARGUMENTS_KEY.search(reply) and has(_NAME_KEY)) else None
