"""The one conversion of logged messages into OpenAI's chat form.

It reads OpenAI's chat and Responses forms, Anthropic's blocks, LangChain's dumps, OpenTelemetry's parts and ShareGPT.
Pools and batch results are filed under what comes out, so what it makes of a message must never change. That is why
LangChain translates only attachments: it would join texts, reorder results and drop calls that it cannot parse.
"""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pacer_graph.apps.problems.rows import BadCell, Record, check_finite, is_empty, plain, quoted, structured, text_of

Message = dict[str, Any]

NOT_A_CALL = 'a tool call needs a "name", and "arguments" that are a JSON object'
UNREADABLE = "unreadable"
"""The only argument of a call whose logged arguments are no object. Servers refuse a history with any other kind."""

_CHAT_AS_TEXT = re.compile(
    r"""\s*(?:\[\s*)+\{\s*['"](?:role|content|from|value|type|lc|id|parts|data|additional_kwargs|arguments|call_id)['"]"""
)
_ROLES = {
    **dict.fromkeys(["assistant", "ai", "gpt", "chatgpt", "model", "bot", "function_call"], "assistant"),
    **dict.fromkeys(["tool", "function", "observation"], "tool"),
    "user": "user",
    "human": "user",
    "system": "system",
    "developer": "developer",
}
# What the Responses form lists beside messages. Each is read as a message with this one part.
_ITEM = re.compile(
    r"(?:function|custom_tool|\w+_search|computer|code_interpreter|image_generation|\w*shell|apply_patch)_call(?:_output)?"
    r"|mcp_\w+|reasoning|item_reference|compaction"
)
_CONTENT = ("content", "value", "parts")
_THOUGHTS = ("thinking", "redacted_thinking", "reasoning")
_CALLS = ("tool_use", "tool_call", "function_call", "invalid_tool_call")
_RESULTS = ("tool_result", "tool_call_response", "function_call_output")
ATTACHMENTS = ("image_url", "input_audio", "file")
_MEDIA = ("image", "input_image", "input_file", "document")
_CALL_FIELDS = ("tool_calls", "function_call", "invalid_tool_calls")
_ABOUT_CALLS = re.compile(r"(?i)call|invo[ck]|action|tool.?use")


class Turn(NamedTuple):
    """A message as it was logged."""

    typed_role: str
    fields: Record
    is_item: bool = False
    """Whether it is only a piece of a message, as a call is in the Responses form."""

    @property
    def role(self) -> str | None:
        return _ROLES.get(self.typed_role)

    @property
    def content(self) -> object:
        return self.fields.first_given(*_CONTENT)

    @property
    def parts(self) -> list[object]:
        return content if isinstance(content := self.content, list) else [content]

    @property
    def speaks(self) -> bool:
        """Whether it has a place for a text or a call, and is more than a thought."""
        is_thought = self.is_item and kind_of(self.parts[0]) in _THOUGHTS
        return not is_thought and any(map(self.fields.named, (*_CONTENT, *_CALL_FIELDS)))

    @property
    def calls(self) -> list[object]:
        """LangChain keeps the same calls in up to three places, of which the first counts."""
        given = self.content if self.typed_role == "function_call" else self.fields.first("tool_calls")
        given = given or self.fields.first("function_call")
        if not given and isinstance(extra := self.fields.first("additional_kwargs"), Record):
            given = extra.first("tool_calls") or extra.first("function_call")
        if not is_empty(given := structured(given)):
            return given if isinstance(given, list) else [given]
        in_parts = [part for part in self.parts if kind_of(part) in _CALLS] if self.role == "assistant" else []
        return in_parts or (broken if isinstance(broken := self.fields.first("invalid_tool_calls"), list) else [])


def turns_in(value: object) -> list[Turn]:
    """The turns of a chat, or nothing if the value is no chat."""
    if isinstance(value, str) and _CHAT_AS_TEXT.match(value):
        value = structured(value)
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list) and not _turn(value[0]):
        value = value[0]  # LangChain traces a model's input as a batch of one
    if not isinstance(value, list) or not value or not _turn(value[0]):
        return []
    turns = [turn for turn in map(_turn, value) if turn]
    return turns if len(turns) == len(value) else []


def opens_as_chat(value: object) -> bool:
    """Whether a value is a chat, or was meant as one and goes wrong further on."""
    if isinstance(value, str):
        return bool(_CHAT_AS_TEXT.match(value))
    return isinstance(value, list) and bool(turns_in(value[:1]))


def _turn(value: object) -> Turn | None:
    if isinstance(value, list) and len(value) == 2 and isinstance(value[0], str) and value[0] in _ROLES:
        return Turn(value[0], Record.of([("content", value[1])]))  # LangChain's ("user", "Hello")
    if not isinstance(value, Record):
        return None
    if isinstance(role := value.first("role", "from"), str):
        return Turn(role.strip().lower(), value)
    if _ITEM.fullmatch(kind := kind_of(value)) and any(map(value.named, ("call_id", "id", "summary"))):
        return Turn("tool" if kind.endswith("_output") else "assistant", Record.of([("content", [value])]), True)
    # LangChain calls the role `type`, and may wrap the message in `data` or `kwargs`.
    inner = inner if isinstance(inner := value.first("data", "kwargs"), Record) else value
    of_class = path[-1] if isinstance(path := value.first("id"), list) and path else None
    role = str(inner.first("role") or of_class or inner.first("type") or kind)
    role = role.strip().lower().removesuffix("chunk").removesuffix("message")
    is_known = role in ("human", "ai", "system", "tool") or (inner is not value and role in _ROLES)
    return Turn(role, inner) if is_known and inner.named("content") else None


def kind_of(part: object) -> str:
    return str(part.first("type") or "") if isinstance(part, Record) else ""


def check_all_is_read(turns: Sequence[Turn]) -> None:
    """Raise if the conversion would lose a part of a reply. A call in an unknown field would pass for no call."""
    for number, turn in enumerate(turns, 1):
        for _, arguments in filter(None, map(name_and_arguments, turn.calls)):
            check_finite(structured(arguments), f"a call in message {number}")
        if turn.role == "assistant" and not turn.is_item and not turn.calls:
            filled = [name for name, value in turn.fields.items() if isinstance(value, list | Record) and plain(value)]
            if unread := list(filter(_ABOUT_CALLS.search, filled)) if turn.speaks else turn.fields.names:
                raise BadCell(f"message {number} has {quoted(unread)}, where content or tool_calls is expected")


def converted(turns: Sequence[Turn], earlier: Sequence[Message] = ()) -> list[Message]:
    """The messages of these turns, which go on from the `earlier` ones."""
    messages: list[Message] = []
    unanswered: list[str] = []
    follows_item = False
    for number, turn in enumerate(turns, len(earlier)):
        if turn.is_item and not turn.speaks:
            continue
        for message in _messages_of(turn, number):
            unanswered = [call["id"] for call in message.get("tool_calls", ())] or unanswered
            if (turn.is_item or follows_item) and messages and messages[-1]["role"] == message["role"] == "assistant":
                message = _joined(messages.pop(), message)
                unanswered = [call["id"] for call in message.get("tool_calls", ())]
            if message["role"] == "tool":
                # Some exports have no ids, and give the results in the order of the calls.
                if not (answered := message["tool_call_id"] or next(iter(unanswered), "")):
                    raise BadCell(f"message {number + 1} is a tool's result, but follows no call")
                message["tool_call_id"], unanswered = answered, [one for one in unanswered if one != answered]
            messages.append(message)
        follows_item = turn.is_item
    return messages


def _joined(first: Message, second: Message) -> Message:
    content = first["content"] or second["content"]
    if first["content"] and second["content"]:
        content = f"{text_in(first)}\n\n{text_in(second)}"
    calls = [*first.get("tool_calls", ()), *second.get("tool_calls", ())]
    return first | {"content": content} | ({"tool_calls": calls} if calls else {})


def _messages_of(turn: Turn, number: int) -> Iterator[Message]:
    """One turn may hold the results of several calls, and then the user's next words."""
    results = [part for part in turn.parts if isinstance(part, Record) and kind_of(part) in _RESULTS]
    for part in results:
        given = part.first_given("content", "output", "response", "result")
        if isinstance(given, list) and any(kind_of(one) in _MEDIA for one in given):
            raise BadCell(f"message {number + 1} has a tool's result with a picture or a file, and only text is sent")
        call_id = part.first_given("tool_use_id", "call_id", "tool_call_id", "id")
        yield {"role": "tool", "content": _result("" if given is None else given), "tool_call_id": str(call_id or "")}
    if results and len(results) == len(turn.parts):
        return
    if results and turn.role != "user":
        raise BadCell(f"message {number + 1} mixes a tool's result with other parts; give the result its own message")
    message = message_of(turn)
    if calls := turn.calls:
        message["tool_calls"] = [_as_sent(call, f"call{number:03}{index:02}") for index, call in enumerate(calls)]
    if turn.role == "tool":
        message["tool_call_id"] = str(turn.fields.first("tool_call_id") or "")
    yield message


def message_of(turn: Turn) -> Message:
    """What a turn says, without its calls and the results among its parts."""
    if not turn.role:
        raise BadCell(f"a message has the role {turn.typed_role[:40]!r}; use system, user, assistant or tool")
    content: Any = None if turn.typed_role == "function_call" else turn.content
    if turn.role == "tool":
        content = _result(content)
    elif isinstance(content, list):
        skipped = (*_THOUGHTS, *_RESULTS, *(_CALLS if turn.calls else ()))
        content = [_part(plain(part)) for part in content if kind_of(part) not in skipped]
    elif (content := plain(content)) is not None and not isinstance(content, str):
        content = text_of(turn.content, "a message")
    message = {"role": turn.role, "content": content or (None if turn.calls else "")}
    return message | ({"name": name} if isinstance(name := turn.fields.first("name"), str) and name else {})


def _result(given: object) -> str | list[dict[str, Any]]:
    kinds = set(map(kind_of, given)) if isinstance(given, list) else set()
    content = plain(given)
    if kinds in ({"text"}, {"input_text"}):
        return [_part(part) for part in content]
    return content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)


def _part(part: Any) -> dict[str, Any]:
    part = part if isinstance(part, dict) else {"text": part}
    kind = part.get("type")
    for text in (part.get("text"), part.get("content") if kind == "text" else None, part.get("refusal")):
        if isinstance(text, str):
            return {"type": "text", "text": text}
    if kind in ATTACHMENTS and part.get(kind):
        return {"type": kind, kind: part[kind]}

    from langchain_core.messages import HumanMessage, convert_to_openai_data_block

    with suppress(ValueError, LookupError, TypeError, AttributeError), warnings.catch_warnings(action="ignore"):
        (block,) = HumanMessage([part]).content_blocks
        if block["type"] == "text-plain":
            return {"type": "text", "text": block["text"]}
        return convert_to_openai_data_block(dict(block))
    fields = quoted(name for name, value in part.items() if name != "type" and value is not None)
    raise BadCell(f"a part of the type {str(kind)[:40]!r} is not text, a call or a known attachment; it has {fields}")


def text_in(message: Message) -> str:
    content = message["content"] or ""
    return (content if isinstance(content, str) else "\n".join(part.get("text", "") for part in content)).strip()


def name_and_arguments(call: object) -> tuple[str, object] | None:
    """None if the value is no call."""
    inner = call.first("function") if isinstance(call, Record) else None
    call = inner if isinstance(inner, Record) else call
    if not isinstance(call, Record) or not isinstance(name := call.first("name"), str) or not name:
        return None
    # Anthropic says `input`, and OpenTelemetry may leave the arguments out.
    is_block = kind_of(call) in _CALLS and not call.first("parameters")
    if is_block or call.named("arguments") or call.named("args"):
        return name, call.first_given("arguments", "args", "input")
    return None


def _as_sent(call: object, spare_id: str) -> dict[str, Any]:
    if not isinstance(call, Record) or not (found := name_and_arguments(call)):
        raise BadCell(NOT_A_CALL)
    name, typed = found[0], plain(found[1]) or {}
    arguments = plain(structured(typed)) if isinstance(typed, str) else typed
    text = json.dumps(arguments if isinstance(arguments, dict) else {UNREADABLE: typed}, ensure_ascii=False)
    call_id = (kind_of(call) == "function_call" and call.first("call_id")) or call.first("id") or spare_id
    return {"id": str(call_id), "type": "function", "function": {"name": name, "arguments": text}}
