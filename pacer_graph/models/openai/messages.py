"""LangChain's messages as the chat completions API takes them."""

import json
from collections.abc import Sequence
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage
from langchain_openai.chat_models.base import BaseChatOpenAI

from pacer_graph.errors import InputError
from pacer_graph.models.base import CallOptions
from pacer_graph.models.conversation import conversation_for
from pacer_graph.models.messages import CALL_EXTRAS, call_fields
from pacer_graph.models.transcript import THINKING_FIELD
from pacer_graph.records import ChatMessage


def as_chat(messages: Sequence[BaseMessage], writer: BaseChatOpenAI, options: CallOptions) -> list[ChatMessage]:
    """What `writer` would send itself, and with it the thinking and the signatures that a tool loop needs."""
    messages = conversation_for(options.server["model"], messages, is_guest=options.is_guest)
    try:
        written: list[ChatMessage] = writer._get_request_payload(messages)["messages"]
    except (ValueError, TypeError) as error:
        raise InputError(f"A message cannot be sent to a chat completions server: {error}") from None
    for message, chat in zip(messages, written, strict=True):
        if isinstance(message, AIMessage):
            _complete(chat, message)
    return written


def _complete(chat: ChatMessage, message: AIMessage) -> None:
    if isinstance(chat["content"], list):
        chat["content"] = _text_parts(chat["content"]) or ""
    if not (calls := chat.get("tool_calls")):
        return
    kept, unreadable = message.additional_kwargs, {call["id"] for call in message.invalid_tool_calls}
    for call in calls:
        if call["id"] in unreadable:  # servers parse the arguments of earlier calls, and refuse what is not JSON
            call["function"]["arguments"] = json.dumps({"unreadable": call["function"]["arguments"]})
        call.update(call_fields(kept.get(CALL_EXTRAS, {}).get(call["id"]) or {}))
    chat.update({name: kept[name] for name in ("reasoning_details", "thinking_blocks") if kept.get(name)})
    if not (thinking := kept.get("reasoning_content")):
        return
    if (field := message.response_metadata.get(THINKING_FIELD, "reasoning_content")) == "content":
        thought = {"type": "thinking", "thinking": [{"type": "text", "text": thinking}]}
        chat["content"] = [thought, *_text_parts([str(message.text)])]
    else:
        chat[field] = thinking


def _text_parts(blocks: Sequence[Any]) -> list[dict[str, Any]]:
    """Other APIs put thinking and calls among a reply's blocks, and their own keys into its text."""
    parts = ({"type": "text", "text": block} if isinstance(block, str) else block for block in blocks)
    return [
        {key: value for key, value in part.items() if key in ("type", "text", "refusal") or "cache" in key}
        for part in parts
        if part.get("type") in ("text", "refusal") and part.get(part["type"])
    ]
