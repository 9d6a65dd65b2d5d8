"""LangChain's messages: a completion as a reply, and a conversation as any model can be shown it."""

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, groupby
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, SystemMessage, ToolMessage
from langchain_core.messages.ai import UsageMetadata
from langchain_core.messages.tool import invalid_tool_call, tool_call

from pacer_graph.answers.mending import is_json_of, read_json
from pacer_graph.answers.objects import json_instruction
from pacer_graph.prompts.messages import text_blocks, with_request
from pacer_graph.records import ToolCall

ASKED_MODEL = "asked_model"
"""In a reply's `response_metadata`: the name by which its model was asked."""
CALL_EXTRAS = "tool_call_extras"
"""In a reply's `additional_kwargs`: what came with each call, by its id, and has to be sent back with it."""
PROVIDER_FIELDS = "provider_specific_fields"
"""Where LiteLLM puts a call's signature. It is kept inside the call's extra, and sent beside `extra_content`."""

_MEDIA = ("image", "audio", "video", "file", "text-plain")
_FROM_TOOLS = "The tools' results above came with these:"


def call_extra(extra_content: Mapping[str, Any] | None, provider_fields: object) -> dict[str, Any]:
    return {**(extra_content or {}), **({PROVIDER_FIELDS: provider_fields} if provider_fields else {})}


def call_fields(extra: Mapping[str, Any]) -> dict[str, Any]:
    """What `call_extra` has joined, as the fields of a call."""
    content = {name: value for name, value in extra.items() if name != PROVIDER_FIELDS}
    fields = {"extra_content": content, PROVIDER_FIELDS: extra.get(PROVIDER_FIELDS)}
    return {name: value for name, value in fields.items() if value}


def reply_message(text: str, calls: Sequence[ToolCall], own: Mapping[str, Any], **fields: Any) -> AIMessage:
    """A completion as a message. `own` is `Completion.message`, and a call gets an id if the server gave it none."""
    ids = [call["id"] for call in calls]
    ids = [id_ if id_ and ids.count(id_) == 1 else f"call_{uuid.uuid4().hex[:24]}" for id_ in ids]
    read = [_read_call(id_, call) for id_, call in zip(ids, calls, strict=True)]
    valid, invalid = ([call for call in read if call["type"] == kind] for kind in ("tool_call", "invalid_tool_call"))
    extras = {id_: call["extra_content"] for id_, call in zip(ids, calls, strict=True) if "extra_content" in call}
    content = _with_text(own.get("content"), text)
    return AIMessage(
        content if isinstance(content, str) else [with_call(block, valid) for block in content],
        tool_calls=valid,
        invalid_tool_calls=invalid,
        additional_kwargs={**own.get("additional_kwargs", {}), **({CALL_EXTRAS: extras} if extras else {})},
        response_metadata={**own.get("response_metadata", {}), **fields.pop("response_metadata", {})},
        **fields,
    )


def _read_call(id_: str, call: ToolCall) -> Any:
    text = call["arguments"].strip() or "{}"
    try:
        if isinstance(args := read_json(text), dict) and is_json_of(text, args):
            return tool_call(name=call["name"], args=args, id=id_)
        why = "the arguments are not a JSON object"
    except ValueError as error:
        why = str(error)
    return invalid_tool_call(name=call["name"], args=call["arguments"], id=id_, error=why)


def _with_text(blocks: list[Any] | None, text: str) -> str | list[Any]:
    """The model's own blocks, unless the vote has mended their text."""
    if blocks is None:
        return text
    if AIMessage(blocks).text.strip() == text.strip():
        return blocks
    others = [block for block in blocks if not isinstance(block, str) and block.get("type") != "text"]
    return [*others, {"type": "text", "text": text}] if text else others


def with_call(block: Any, calls: Sequence[Any]) -> Any:
    """Some APIs repeat a call among the blocks, and send that copy back, so it has to be mended too."""
    call = next(
        (c for c in calls if isinstance(block, dict) and c["id"] == block.get("call_id", block.get("id"))), None
    )
    if call is None or "name" not in block:
        return block
    forms = {"name": call["name"], "input": call["args"], "args": call["args"], "arguments": json.dumps(call["args"])}
    return {key: forms.get(key, value) for key, value in block.items() if key != "partial_json"}


def usage(prompt_tokens: int, tokens: int, cached_tokens: int = 0) -> UsageMetadata:
    spent: UsageMetadata = {
        "input_tokens": prompt_tokens,
        "output_tokens": tokens,
        "total_tokens": prompt_tokens + tokens,
    }
    return {**spent, "input_token_details": {"cache_read": cached_tokens}} if cached_tokens else spent


def without_thinking(own: Mapping[str, Any]) -> dict[str, Any]:
    """A `Completion.message` that was made under a prompt of ours, fit to go into the user's conversation.

    Thinking, signatures and a response's id are bound to the prompt that they followed.
    """
    refusal, about = own.get("additional_kwargs", {}).get("refusal"), own.get("response_metadata", {})
    return {
        "additional_kwargs": {"refusal": refusal} if refusal else {},
        "response_metadata": {name: value for name, value in about.items() if name != "id"},
    }


def asking_for_json(messages: Sequence[BaseMessage], response_format: Mapping[str, Any]) -> Sequence[BaseMessage]:
    """The prompt has to ask for what the model cannot enforce."""
    instruction = json_instruction(response_format.get("json_schema", {}).get("schema"))
    if response_format.get("type") == "text" or any(instruction in (text or "") for text in text_blocks(messages[-1:])):
        return messages
    return with_request(messages, instruction)


def conversation_for(
    model_name: str, messages: Sequence[BaseMessage], provider: str | None = None, *, is_guest: bool = False
) -> list[BaseMessage]:
    """Another model's replies are cut down to their text and calls, since only their maker accepts its signatures.

    A guest is a model for which the conversation was not written. It gets only what every provider understands.
    """
    # Mistral takes only ids of nine letters and digits, which suit the others too.
    fresh_ids, ids = (f"call{number:05}" for number in count()), dict[str | None, list[str]]()

    def renumbered(call: Any) -> Any:
        ids.setdefault(call["id"], []).append(fresh := next(fresh_ids))
        return {**call, "id": fresh}

    shown: list[BaseMessage] = []
    for message in messages:
        if isinstance(message, AIMessage):
            ids.clear()
            maker = message.response_metadata.get(ASKED_MODEL)
            if maker != model_name and (maker or is_guest):
                calls, broken = ([*map(renumbered, own)] for own in (message.tool_calls, message.invalid_tool_calls))
                message = _text_and_calls(message, calls, broken)
            elif maker is None and _looks_foreign(message, model_name, provider):
                message = _text_and_calls(message, message.tool_calls, message.invalid_tool_calls)
        elif isinstance(message, ToolMessage) and ids.get(message.tool_call_id):
            message = message.model_copy(update={"tool_call_id": ids[message.tool_call_id].pop(0)})
        shown.append(message)
    return list(_portable(shown)) if is_guest else shown


def _looks_foreign(message: AIMessage, model_name: str, provider: str | None) -> bool:
    """For a reply that no vote made. Its server may have added a date or a folder to the name that it was asked by."""
    about = message.response_metadata
    maker = about.get("model_name") or about.get("model")
    differs = isinstance(maker, str) and maker not in model_name and model_name not in maker
    return differs and (provider is None or about.get("model_provider") != provider)


def _text_and_calls(message: AIMessage, calls: list[Any], broken: list[Any]) -> AIMessage:
    return AIMessage(str(message.text), name=message.name, tool_calls=calls, invalid_tool_calls=broken)


def _portable(messages: Sequence[BaseMessage]) -> Iterator[BaseMessage]:
    """Many APIs take only text from a tool, so its images follow the results in a turn of their own."""
    for _, turns in groupby(messages, lambda message: isinstance(message, ToolMessage)):
        from_tools: list[Any] = []
        for message in turns:
            if isinstance(message, AIMessage):
                if message.content or message.tool_calls or message.invalid_tool_calls:
                    yield message
                continue
            parts = [message.content] if isinstance(message.content, str) else list(_parts_of(message))
            content: Any = "\n".join(part for part in parts if isinstance(part, str))
            if isinstance(message, ToolMessage):
                from_tools += (part for part in parts if not isinstance(part, str))
            elif not all(isinstance(part, str) for part in parts):
                content = [{"type": "text", "text": part} if isinstance(part, str) else part for part in parts]
            yield message.model_copy(update={"content": content, "additional_kwargs": {}})
        if from_tools:
            yield HumanMessage([{"type": "text", "text": _FROM_TOOLS}, *from_tools])


def _parts_of(message: BaseMessage) -> Iterator[str | dict[str, Any]]:
    """Text as strings, and media as LangChain's standard blocks. A provider's other data is shown as JSON."""
    for standard in message.content_blocks:
        block: Any = standard
        if block["type"] == "text":
            yield block["text"]
        elif block["type"] in _MEDIA:
            extras = _uncached(block.get("extras", {}))
            kept = {name: value for name, value in _uncached(block).items() if name not in ("id", "extras")}
            yield {**kept, "extras": extras} if extras else kept
        elif not isinstance(message, SystemMessage) and (data := _uncached(block.get("value", block))):
            yield json.dumps(data, ensure_ascii=False, default=str)


def _uncached(block: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in block.items() if "cache" not in name}
