"""Noticing a tool call that the server did not parse. It is never read: only the server's parser is trusted to."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator

from pacer_graph.answers.structured.reading import bracketed
from pacer_graph.answers.structured.schema import reachable
from pacer_graph.answers.structured.tools import Tools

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
)
# These have no tokens of a model's own, so a report of an earlier call may look the same.
_PLAIN_SYNTAXES = (
    ("pythonic", r"(?:\A\W{0,9}(?:python\s+)?|^[ \t]*\[|\|>\[?|```tool_\w+\s+\[?)(?:print\()?(?:\w+\.)?NAME\("),
    ("", r"""invoke name=["']NAME|call:NAME\s*\{|^Action:\s*NAME\s+Action Input:|\A\s*<NAME>"""),
    ("", r"""\A\W{0,9}(?:json\W{1,9})?NAME["'>:\s]{0,9}\{"""),
    ("", r'\A\W{0,9}(?:json\W{1,9})?name":\s*"[\w.-]+",\s*"(?:arguments|parameters)":'),
)
_NAME_KEY = r"""\b(?:\w{1,9}_)?(?:name|tool|function|action)["']?\s*:\s*["'](?:functions\.)?NAME["']"""
_ARGUMENTS_KEY = r"""\b(?:\w{1,9}_)?(?:arguments|parameters|params|args|input)["']?\s*:"""
_MARKUP = re.compile(r"```\w*|<[^<>]*>|\W")
_ONLY_A_CALL = re.compile(r"\W*(?:python|json)?\W*.*[)}\]]\W*")
_ANNOUNCES_EXAMPLE = re.compile(r"(?i)(?:example|instance|suchas|eg)\Z")
_LONGEST_LEAD_IN = 100
_MOST_CALLS = 100  # a looping reply has thousands
# What any syntax may put around a tool's name: signs, and words that are about calling.
_GLUE = (
    r"(?:[\W_]|(?i:tool|function|action|call(?:ing)?|invoke|name|with|input|arg(?:ument)?|param(?:eter)?|key"
    r"|json|print|default_api)[sS]?(?![A-Za-z])){0,80}?"
)
# An argument with its value. A list of tools has `city: string` or `city: the town`, which give none.
_GIVEN = r"""(?<!\w)ARGUMENT(?:\s*=|["']\s*:|["']?>|</|:\s*["'\d])|\{\s*\}"""
_CLAUSE_START = re.compile(r"[\n>:]|(?<!^\d)[.!?] ", re.MULTILINE)
_DESCRIPTION = re.compile(r"[)}][`*]*:? +(?:\W )?[^\W\d]")


def parser_needed(reply: str, tools: Tools, already_run: Collection[str] = ()) -> str | None:
    """None if the reply holds no call. Otherwise the parser that would read it, or "" if its syntax does not tell."""

    def has(syntax: str, names: Iterable[str], text: str = reply) -> bool:
        return re.search(syntax.replace("NAME", _any_of(names)), text, re.MULTILINE) is not None

    is_report = already_run and not _ONLY_A_CALL.fullmatch(reply)
    fresh = [name for name in tools.parameters if not (is_report and name in already_run)]
    for syntaxes, names in ((_SYNTAXES, [*tools.parameters]), (_PLAIN_SYNTAXES, fresh)):
        for parser, syntax in syntaxes:
            if has(syntax, names):
                return parser
    objects = (where for where in bracketed(reply) if has(_NAME_KEY, fresh, reply[where]))
    calls = [where for where in objects if has(_ARGUMENTS_KEY, (), reply[where]) or "," not in reply[where]]
    if calls := calls or sorted(_names_with_arguments(reply, tools, fresh), key=lambda where: where.start):
        # A call in the middle of an explanation is an example: a model declines, and shows what it would need.
        before, after = (_MARKUP.sub("", text) for text in (reply[: calls[0].start], reply[calls[-1].stop :]))
        is_meant = len(before) <= _LONGEST_LEAD_IN or not after
        return "" if is_meant and not _ANNOUNCES_EXAMPLE.search(before) else None
    return None


def _names_with_arguments(reply: str, tools: Tools, names: Iterable[str]) -> Iterator[slice]:
    """Where a tool's name is given its own arguments, in any syntax, and is no part of a sentence."""
    for tool in (tool for tool in names if tool in reply):
        arguments = [key for part in reachable([tools.schema(tool)]) for key in part.properties]
        name, given = re.escape(tool), _GIVEN.replace("ARGUMENT", _any_of(arguments))
        found = re.finditer(rf"""\b{name}\b(?:\(["'\d)]|>\s*</{name}(?=>)|{_GLUE}(?:{given}))""", reply)
        for call in deque(found, maxlen=_MOST_CALLS):
            lead = _CLAUSE_START.split(reply[max(0, call.start() - 80) : call.start()])[-1]
            line = re.sub(r""""[^"]*"|'[^']*'""", "", reply[call.start() : call.end() + 400].partition("\n")[0])
            if re.fullmatch(rf"(?!\s*[-*\u2022] ){_GLUE}", lead) and not _DESCRIPTION.search(line):
                # It reaches to the tag that closes it, or else to the end of its paragraph.
                ends = (reply.find(closer, call.start()) for closer in (f"</{tool}>", "\n\n"))
                yield slice(call.start(), next((end for end in ends if end >= 0), len(reply)))


def _any_of(names: Iterable[str]) -> str:
    return f"(?:{'|'.join(map(re.escape, names)) or '(?!)'})"
