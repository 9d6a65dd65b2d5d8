"""The tools of a request: which of them may be called, and whether a reply's text holds a call of one."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache
from typing import Any

from pacer_graph.answers.mending import bracketed
from pacer_graph.answers.schema import Schema, reachable, schema_of
from pacer_graph.errors import InputError

# What a server's parser leaves around a name: a namespace, a channel marker, a call's number or empty brackets.
_DECORATION = re.compile(
    r"^(?:(?:assistant\S* )?to=)?(?:functions?|tools?|default_api)[.:/]|<\|.*|:\d+$|\(\)$", re.DOTALL
)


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


def function_tools(tools: Any) -> dict[str, Mapping[str, Any]]:
    """The parameters of each function. A provider's built-in tools are left out, because the provider runs them."""
    try:
        functions = [tool.get("function", tool) for tool in tools if _is_function(tool)]
        return {function["name"]: function.get("parameters") or {} for function in functions}
    except (LookupError, TypeError, AttributeError):
        raise InputError("""Each of tools must look like {"type": "function", "function": {"name": ...}}.""") from None


class OfferedTools:
    def __init__(self, tools: Any, choice: Any) -> None:
        self.are_hidden = tools is None
        """Whether the request does not show them, so that a call may have any name and any arguments."""
        tools = tools or ()
        self.parameters = function_tools(tools)
        self.broken: dict[str, str] = {}
        """Why a tool's schema cannot be used, for those that were needed so far."""
        self.schema = cache(self._schema)
        chosen, is_forced = _chosen(choice, tools)
        self.allowed = set(function_tools(chosen))
        if not self.allowed <= self.parameters.keys():
            raise InputError("tool_choice names a tool that is not among the tools.")
        self.must_call = is_forced and all(map(_is_function, chosen))

    def named(self, name: str) -> str | None:
        """The one tool that a call's name can mean."""
        if name in self.parameters or (name and self.are_hidden):
            return name
        bare = _DECORATION.sub("", name.strip()).strip()
        alike = [known for known in self.parameters if known.lower() == bare.lower()]
        return bare if bare in alike else alike[0] if len(alike) == 1 else None

    def declares(self, field: str) -> bool:
        """Whether a name of `free_text` is a parameter of some tool."""
        paths = ((tool, path) for tool in self.parameters for path in {field, field.removeprefix(f"{tool}.")})
        return any(self.schema(tool).declares(path.split(".")) for tool, path in paths)

    def _schema(self, name: str) -> Schema:
        try:
            return schema_of(self.parameters.get(name, {}))
        except InputError as error:  # the server took this schema, so it is not ours to refuse
            self.broken[name] = str(error)
            return schema_of({})


def _is_function(tool: Any) -> bool:
    if "type" in tool:
        return bool(tool["type"] == "function")
    # Gemini's built-in tools have no type, and look like {"google_search": {}}.
    return "function" in tool or [type(value) for value in tool.values()] != [dict]


def _chosen(choice: Any, tools: Any) -> tuple[Any, bool]:
    """The tools that may be called, and whether one must be."""
    if not isinstance(choice, dict):
        if isinstance(choice, str) and choice not in ("auto", "required", "any") and choice in function_tools(tools):
            return [{"name": choice}], True
        return tools, choice in ("required", "any", True)
    if choice.get("type") == "allowed_tools":
        limit = choice.get("allowed_tools", choice)
        return limit.get("tools", tools), limit.get("mode") == "required"
    return ([choice], True) if _is_function(choice) else (tools, False)


def parser_needed(reply: str, tools: OfferedTools, already_run: Collection[str] = ()) -> str | None:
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


def _names_with_arguments(reply: str, tools: OfferedTools, names: Iterable[str]) -> Iterator[slice]:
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
