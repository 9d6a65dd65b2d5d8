"""The reply that we give back, as a LangChain message."""

import json
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage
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
