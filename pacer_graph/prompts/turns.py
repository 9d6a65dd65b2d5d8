"""Adding our own words to a user's conversation, in a way that every model takes."""

from collections.abc import Sequence
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolMessage


def with_turn(messages: Sequence[BaseMessage], content: str | list[str | dict[str, Any]]) -> list[BaseMessage]:
    """Add a turn of the user's. Mistral's models refuse one straight after a tool's result."""
    after_tool = bool(messages) and isinstance(messages[-1], ToolMessage)
    return [*messages, *([AIMessage("I have the result.")] if after_tool else []), HumanMessage(content)]


def with_request(messages: Sequence[BaseMessage], text: str) -> list[BaseMessage]:
    """Add `text` to the user's last turn if it can, because some chat templates refuse two such turns in a row."""
    *earlier, last = messages
    if isinstance(last, HumanMessage) and isinstance(last.content, str):
        return [*earlier, last.model_copy(update={"content": f"{last.content}\n\n{text}"})]
    return with_turn(messages, text)
