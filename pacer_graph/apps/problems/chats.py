"""Conversations, tools and tool calls as exports spell them, turned into OpenAI's form."""

import json
import re
from typing import Any

from pacer_graph.apps.problems.rows import BadCell, Record, is_empty, plain, structured, text_of

Message = dict[str, Any]

_CHAT_AS_TEXT = re.compile(r"""\s*\[\s*\{\s*['"](?:role|content|from|value|type|lc|id)['"]""")
_ROLES = {
    **dict.fromkeys(["assistant", "ai", "gpt", "chatgpt", "model", "bot", "function_call"], "assistant"),
    **dict.fromkeys(["tool", "function", "observation"], "tool"),
    "user": "user",
    "human": "user",
    "system": "system",
    "developer": "developer",
}
_ASKING_ROLES = ("system", "developer", "user")
_ATTACHMENTS = ("image_url", "input_audio", "file")
_SAID = ("content", "value", "tool_calls", "function_call")
_NOT_A_CALL = 'a tool call needs a "name", and "arguments" that are a JSON object'


def is_chat(value: object) -> bool:
    return bool(_turns(value))


def _turns(value: object) -> list[tuple[str, Record]]:
    """Each turn with its role as it was typed, or nothing if the value is no chat."""
    if isinstance(value, str) and _CHAT_AS_TEXT.match(value):
        value = structured(value)
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]  # LangChain traces a model's input as a batch of one
    if not isinstance(value, list) or not value or not _turn(value[0]):
        return []
    turns = [turn for turn in map(_turn, value) if turn]
    return turns if len(turns) == len(value) else []


def _turn(value: object) -> tuple[str, Record] | None:
    if not isinstance(value, Record):
        return None
    if isinstance(role := value.first("role", "from"), str):
        return role.strip().lower(), value
    # LangChain calls the role `type`, and may wrap the message in `data` or `kwargs`.
    inner = value.first("data", "kwargs")
    inner = inner if isinstance(inner, Record) else value
    path = value.first("id")
    of_class = str(path[-1]).removesuffix("Message").lower() if isinstance(path, list) and path else None
    role = str(of_class or inner.first("type") or value.first("type")).strip().lower()
    return (role, inner) if role in ("human", "ai", "system", "tool") and inner.named("content") else None


def _asking(value: object) -> list[tuple[str, Record]]:
    """The reply that ends a chat is left out, as it holds the answer. It may span several turns."""
    turns = _turns(value)
    while turns and (_ROLES.get(turns[-1][0], "assistant") == "assistant" or _is_blank_system(*turns[-1])):
        turns.pop()
    return turns


def _is_blank_system(role: str, turn: Record) -> bool:
    return role in ("system", "developer") and is_empty(turn.first("content", "value"))


def continued(history: object, question: str) -> list[Record]:
    """A chat of the earlier turns and the question. An export may have put the question and its reply into both."""
    turns = _turns(history)
    last = max((number for number, (role, _) in enumerate(turns) if _ROLES.get(role) == "user"), default=None)
    if last is not None and (asked := _text(_message(*turns[last]))) and asked == question:
        turns = turns[:last]
    earlier = [Record.of([("role", role), *turn.items()]) for role, turn in turns]
    return [*earlier, Record.of([("role", "user"), ("content", question)])]


def has_history(value: object) -> bool:
    """Whether a chat holds more than one text could: earlier replies, or attachments."""
    return any(_ROLES.get(role) not in _ASKING_ROLES or _has_attachment(turn) for role, turn in _asking(value))


def _has_attachment(turn: Record) -> bool:
    return any(isinstance(part, Record) and part.first("type") in _ATTACHMENTS for part in _parts(turn))


def _parts(turn: Record) -> list[object]:
    content = turn.first("content", "value")
    return content if isinstance(content, list) else [content]


def question_text(value: object) -> str:
    """The text of a question. That of a chat is its messages joined, or its last user turn if it has a history."""
    if not is_chat(value):
        if isinstance(value, list) and len(value) > 1:
            raise BadCell("the question is a list, but not of messages that each have a role and a content")
        return text_of(value[0] if isinstance(value, list) and len(value) == 1 else value, "the question")
    if has_history(value):
        asked = [_text(message) for message in messages_in(value) if message["role"] == "user"]
        return next(filter(None, reversed(asked)), "(a conversation)")
    return "\n\n".join(filter(None, (_joined(turn) for _, turn in _asking(value))))


def _joined(turn: Record) -> str:
    texts = [part.first("text") if isinstance(part, Record) else part or "" for part in _parts(turn)]
    if None in texts:
        raise BadCell("the question has a part that is not text; give an image as OpenAI's image_url")
    return "\n".join(text_of(text, "a message of the question") for text in texts)


def _text(message: Message) -> str:
    content = message["content"] or ""
    return (content if isinstance(content, str) else "\n".join(part.get("text", "") for part in content)).strip()


def messages_in(value: object) -> list[Message]:
    """The messages to send for a chat."""
    messages: list[Message] = []
    unanswered: list[str] = []
    for number, (role, turn) in enumerate(_asking(value)):
        messages.append(message := _message(role, turn))
        if calls := _calls_of(role, turn):
            message["tool_calls"] = [_as_sent(call, f"call{number:03}{index:02}") for index, call in enumerate(calls)]
            unanswered = [call["id"] for call in message["tool_calls"]]
        if message["role"] == "tool":
            # Some exports have no ids, and give the results in the order of the calls.
            answered = str(turn.first("tool_call_id") or next(iter(unanswered), ""))
            if not answered:
                raise BadCell(f"message {number + 1} is a tool's result, but follows no call")
            message["tool_call_id"], unanswered = answered, [one for one in unanswered if one != answered]
    asked = [message for message in messages if message["role"] == "user"] or messages
    if not asked or not (asked[-1]["content"] or asked[-1].get("tool_calls")):
        raise BadCell("the question is empty")
    return messages


def _message(role: str, turn: Record) -> Message:
    if role not in _ROLES:
        raise BadCell(f"a message has the role {role[:40]!r}; use system, user, assistant or tool")
    content = None if role == "function_call" else plain(turn.first("content", "value"))
    if _ROLES[role] == "tool" and not _is_text_parts(content):
        content = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
    elif isinstance(content, list):
        # LangChain repeats a reply's calls among its parts.
        skipped = ("thinking", "reasoning", *(("tool_use", "tool_call") if _calls_of(role, turn) else ()))
        content = [_part(part) for part in content if not (isinstance(part, dict) and part.get("type") in skipped)]
    elif content is not None and not isinstance(content, str):
        content = text_of(turn.first("content", "value"), "a message")
    message = {"role": _ROLES[role], "content": content or (None if _calls_of(role, turn) else "")}
    return message | ({"name": name} if isinstance(name := turn.first("name"), str) and name else {})


def _is_text_parts(content: object) -> bool:
    parts = content if isinstance(content, list) else []
    return bool(parts) and all(isinstance(part, dict) and part.get("type") == "text" for part in parts)


def _part(part: Any) -> dict[str, Any]:
    part = part if isinstance(part, dict) else {"text": part}
    if isinstance(part.get("text"), str):
        return {"type": "text", "text": part["text"]}
    if (kind := part.get("type")) in _ATTACHMENTS and part.get(kind):
        return {"type": kind, kind: part[kind]}
    raise BadCell(f"a message has a part of the type {str(kind)[:40]!r}, which OpenAI's chat form does not have")


def _calls_of(role: str, turn: Record) -> list[object]:
    given = turn.first("content", "value") if role == "function_call" else turn.first("tool_calls")
    extra = turn.first("additional_kwargs")
    given = given or turn.first("function_call") or (extra.first("tool_calls") if isinstance(extra, Record) else None)
    return [] if is_empty(given := structured(given)) else given if isinstance(given, list) else [given]


def _name_and_arguments(call: object) -> tuple[str, object] | None:
    inner = call.first("function") if isinstance(call, Record) else None
    call = inner if isinstance(inner, Record) else call
    if not isinstance(call, Record) or not isinstance(name := call.first("name"), str) or not name:
        return None
    return (name, call.first("arguments", "args")) if call.named("arguments") or call.named("args") else None


def _as_sent(call: object, spare_id: str) -> dict[str, Any]:
    if not isinstance(call, Record) or not (found := _name_and_arguments(call)):
        raise BadCell(_NOT_A_CALL)
    name, typed = found[0], plain(found[1]) or {}
    arguments = plain(structured(typed)) if isinstance(typed, str) else typed
    # A history keeps whatever a model once wrote, and servers refuse arguments that are no object.
    text = json.dumps(arguments if isinstance(arguments, dict) else {"unreadable": typed}, ensure_ascii=False)
    return {"id": str(call.first("id") or spare_id), "type": "function", "function": {"name": name, "arguments": text}}


def is_call(value: object) -> bool:
    return _name_and_arguments(value) is not None


def calls_in(calls: list[object]) -> list[dict[str, Any]]:
    """Each call as `{"name", "arguments"}`, with its arguments as an object."""
    found = []
    for name, given in (_name_and_arguments(call) or ("", None) for call in calls):
        arguments = {} if is_empty(given) and given != [] else plain(structured(given))
        if not name or not isinstance(arguments, dict):
            raise BadCell(_NOT_A_CALL)
        found.append({"name": name, "arguments": arguments})
    return found


def reply_in(value: object) -> tuple[str, list[object]] | None:
    """The text and the calls of the reply that a value is, or that it ends with if it is a chat."""
    if isinstance(value, Record) and value.names == ("tool_calls",):
        return "", _calls_of("assistant", value)
    chat = [value] if isinstance(value, Record) else value
    last = _turns(chat)[len(_asking(chat)) :]
    said = [(role, turn) for role, turn in last if _ROLES.get(role) == "assistant" and any(map(turn.named, _SAID))]
    if not said:
        return None
    text = "\n\n".join(filter(None, (_text(_message(*turn)) for turn in said)))
    return text, [call for turn in said for call in _calls_of(*turn)]


def are_tools(value: object) -> bool:
    """A column `tools` may also be a mere list of names, or of other things."""
    tools = structured(value)
    if isinstance(tools, str):  # if it is broken JSON, `tools_in` says so
        return bool(re.match(r"\s*\[\s*\{", tools))
    listed = tools if isinstance(tools, list) else []
    return any(isinstance(tool, Record) and tool.first("function", "name", "type") for tool in listed)


def tools_in(value: object) -> list[dict[str, Any]]:
    tools = plain(structured(value))
    if not isinstance(tools, list):
        raise BadCell("the tools are not a list in JSON")
    return [_tool(_without_nulls(tool)) for tool in tools]


def _tool(tool: Any) -> dict[str, Any]:
    function = tool.get("function", tool) if isinstance(tool, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise BadCell('a tool must be a function with a "name"; or leave the column out with --ignore-column')
    described = {name: function[name] for name in ("name", "description", "strict") if name in function}
    if schema := function.get("parameters", function.get("input_schema")):
        described["parameters"] = plain(structured(schema)) if isinstance(schema, str) else schema
    return {"type": "function", "function": described}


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
