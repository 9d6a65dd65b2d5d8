"""Tools and response formats as files spell them, turned into OpenAI's chat form."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pacer_graph.apps.problems.rows import BadCell, Record, decoder, plain, quoted, structured
from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes

Tool = dict[str, Any]

_SCHEMAS = ("parameters", "input_schema", "inputSchema", "args_schema")
_ABOUT_ARGUMENTS = re.compile(r"(?i)arg|param|input|propert|^schema")
# With no `type`, other keys than these are taken for the names of parameters.
_KEYWORD = re.compile(
    r"\$\w+|properties|required|additionalProperties|definitions|(?:any|all|one)Of|title|description|strict"
)
_MAX_FILE_MB = 10


def read_tools(path: Path | None) -> list[Tool]:
    """The tools of `--tools`: a list, one tool, or an object with `tools`, such as a request."""
    if path is None:
        return []
    try:
        given = decoder().decode(decode_text(read_bytes(path, _MAX_FILE_MB), path))
        given = (given.first("tools", "functions") or [given]) if isinstance(given, Record) else given
        if not (tools := tools_in(given)):
            raise BadCell("the list of tools is empty")
        counts = Counter(tool["function"]["name"] for tool in tools)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise BadCell(f"{quoted(repeated)} is listed twice; keep one")
        json.dumps(tools, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not one list of tools in JSON ({error.msg}).") from None
    except (BadCell, RecursionError, UnicodeEncodeError) as error:
        raise InputError(f"{path}: {error}.") from None
    return tools


def are_tools(value: object) -> bool:
    """A column `tools` may also be a mere list of names, or of other things."""
    tools = structured(value)
    if isinstance(tools, str):  # if it is broken JSON, `tools_in` says so
        return bool(re.match(r"\s*\[\s*\{", tools))
    listed = tools if isinstance(tools, list) else []
    return any(isinstance(tool, Record) and tool.first("function", "name", "type") for tool in listed)


def tools_in(value: object) -> list[Tool]:
    tools = plain(structured(value))
    if not isinstance(tools, list):
        raise BadCell("the tools are not a list in JSON")
    return [_tool(_without_nulls(tool), number) for number, tool in enumerate(tools, 1)]


def _tool(tool: Any, number: int) -> Tool:
    if isinstance(tool, dict) and "name" not in tool and {"title", "properties"} <= tool.keys():
        from langchain_core.utils.function_calling import convert_to_openai_tool

        tool = convert_to_openai_tool(tool)  # LangChain takes a schema for a tool that is named by its title
    function = tool.get("function", tool) if isinstance(tool, dict) else None
    if not isinstance(function, dict) or not isinstance(name := function.get("name"), str):
        raise BadCell(f'tool {number} must be a function with a "name"')
    described = {field: function[field] for field in ("name", "description", "strict") if field in function}
    if schema := next(filter(None, map(function.get, _SCHEMAS)), None):
        described["parameters"] = schema = plain(structured(schema)) if isinstance(schema, str) else schema
        if not _describes_an_object(schema):
            form = '{"type": "object", "properties": {...}}'
            raise BadCell(f"the parameters of {name[:40]!r} are no JSON Schema, which looks like {form}")
    elif unread := [field for field, value in (tool | function).items() if value and _ABOUT_ARGUMENTS.search(field)]:
        raise BadCell(f"the tool {name[:40]!r} has {quoted(unread)}, where a JSON Schema in `parameters` is expected")
    elif tool.get("type", "function") != "function":
        raise BadCell(f"tool {number} must be a function, and has the type {str(tool['type'])[:40]!r}")
    return {"type": "function", "function": described}


def _describes_an_object(schema: object) -> bool:
    """Faults further down are left to the vote, which warns of them, since a server has taken this schema."""
    if not isinstance(schema, dict) or not isinstance(schema.get("properties", {}), dict):
        return False
    if "type" in schema:
        return schema["type"] == "object" or (isinstance(schema["type"], list) and "object" in schema["type"])
    is_parameter = any(isinstance(schema.get(name), dict) for name in ("title", "description"))
    return all(map(_KEYWORD.fullmatch, schema)) and not is_parameter


def with_chat_tool_choice(request: Mapping[str, Any]) -> dict[str, Any]:
    """The request, with a `tool_choice` of Anthropic's or of the Responses form spelled as the chat form does."""
    match request.get("tool_choice"):
        case {"type": "tool" | "function", "name": name}:
            return {**request, "tool_choice": {"type": "function", "function": {"name": name}}}
        case {"type": "auto" | "none" as choice}:
            return {**request, "tool_choice": choice}
        case {"type": "any"} | "any":
            return {**request, "tool_choice": "required"}
    return dict(request)


def _without_nulls(value: Any) -> Any:
    """Parquet gives each object the fields of all the others, as nulls."""
    if isinstance(value, dict):
        kept = {name: part for name, part in value.items() if part is not None or name in ("default", "const")}
        return {name: _without_nulls(part) for name, part in kept.items()}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def response_format_in(value: object) -> dict[str, Any] | None:
    """None for a column of this name that holds something else, such as the word "short"."""
    found = _without_nulls(plain(structured(value)))
    return found if isinstance(found, dict) and found.get("type") not in (None, "text") else None
