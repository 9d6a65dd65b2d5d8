"""How long a prompt is, for servers that do not say."""

from collections.abc import Iterator

from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.records import ChatMessage, ServerKind

_TEMPLATE_TOKENS = 128
_ATTACHMENT_TOKENS = 1024
_SMALLEST_CONTEXT = 128


def estimated_tokens(messages: list[ChatMessage], bytes_per_token: int) -> int:
    size = sum(len(text.encode(errors="replace")) for text in text_blocks(messages) if text)
    return size // bytes_per_token + overhead_tokens(messages)


def overhead_tokens(messages: list[ChatMessage]) -> int:
    """An allowance for all that is not text: the chat template and attachments."""
    return _TEMPLATE_TOKENS + sum(8 + _ATTACHMENT_TOKENS * (text is None) for text in text_blocks(messages))


def was_cut(messages: list[ChatMessage], counted: int, kind: ServerKind) -> bool:
    """Whether the server's count of the prompt is too low to be all of it. Ollama drops the start of a long prompt."""
    if counted < _SMALLEST_CONTEXT or not TRAITS[kind].may_cut_prompts:
        return False
    # A word is a token or more. Chat templates may leave out parts of the assistant's turns.
    shown = text_blocks([message for message in messages if message["role"] != "assistant"])
    if counted < 0.9 * sum(len(text.split()) for text in shown if text):
        return True
    fills_a_usual_context = min(counted % 1024, -counted % 1024) <= 4
    return kind == "ollama" and fills_a_usual_context and estimated_tokens(messages, bytes_per_token=3) > counted


def text_blocks(messages: list[ChatMessage]) -> Iterator[str | None]:
    """The text of each block, and None for an image or another attachment."""
    for message in messages:
        content = message["content"]
        yield from [content] if isinstance(content, str) else (block.get("text") for block in content)
        yield from (str(call["function"]) for call in message.get("tool_calls", ()))
