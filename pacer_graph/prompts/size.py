"""How long a prompt is, for models that do not say."""

from collections.abc import Iterator, Sequence

from langchain_core.messages import BaseMessage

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
