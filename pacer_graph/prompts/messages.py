"""Adding our words to a user's conversation in a way that every model takes, and estimating its length."""

from collections.abc import Iterator, Sequence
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


_TEMPLATE_TOKENS = 128
_ATTACHMENT_TOKENS = 1024


def estimated_tokens(messages: Sequence[BaseMessage], bytes_per_token: int) -> int:
    size = sum(len(text.encode(errors="replace")) for text in text_blocks(messages) if text)
    return size // bytes_per_token + overhead_tokens(messages)


def usual_tokens(messages: Sequence[BaseMessage], tools: object) -> int:
    """The likely length of a prompt with its tools, where a wrong guess cannot overflow a context."""
    return estimated_tokens(messages, bytes_per_token=4) + len(str(tools)) // 4


def overhead_tokens(messages: Sequence[BaseMessage]) -> int:
    """An allowance for all that is not text: the chat template and attachments."""
    return _TEMPLATE_TOKENS + sum(8 + _ATTACHMENT_TOKENS * (text is None) for text in text_blocks(messages))


def text_blocks(messages: Sequence[BaseMessage]) -> Iterator[str | None]:
    """The text of each block, and None for an image or another attachment."""
    for message in messages:
        for block in [message.content] if isinstance(message.content, str) else message.content:
            text = block if isinstance(block, str) else block.get("text")
            if text is not None or message.type != "ai":  # a model's other blocks are its thinking and its calls
                yield text
        yield from map(str, getattr(message, "tool_calls", ()))
