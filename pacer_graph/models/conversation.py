"""One conversation for any model: what each is shown of turns that were written by, or for, another."""

import json
from collections.abc import Iterator, Sequence
from itertools import count, groupby
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, SystemMessage, ToolMessage

from pacer_graph.models.messages import ASKED_MODEL

_MEDIA = ("image", "audio", "video", "file", "text-plain")
_FROM_TOOLS = "The tools' results above came with these:"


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
