"""Noticing a server that drops the start of a long prompt without a word, as Ollama does."""

from collections.abc import Sequence
from typing import Literal

from langchain_core.messages import BaseMessage

from pacer_graph.models.base import CallOptions
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.prompts.messages import estimated_tokens, text_blocks
from pacer_graph.records import ChatMessage

PADDING_TOKENS = 64
_SMALLEST_CONTEXT = 128
_NEAR = 4


def looks_cut(messages: Sequence[BaseMessage], counted: int, options: CallOptions) -> Literal["yes", "no", "perhaps"]:
    """Judge by the server's count of the prompt. Where that cannot tell, a `padded` prompt's count can."""
    kind, context = options.server["kind"], options.context_length
    if counted < _SMALLEST_CONTEXT or not TRAITS[kind].may_cut_prompts:
        return "no"
    # A word is a token or more. Chat templates may leave out parts of the assistant's turns.
    shown = text_blocks([message for message in messages if message.type != "ai"])
    if counted < 0.9 * sum(len(text.split()) for text in shown if text):
        return "yes"
    fills_context = abs(counted - context) <= _NEAR if context else min(counted % 1024, -counted % 1024) <= _NEAR
    return "perhaps" if kind == "ollama" and fills_context and estimated_tokens(messages, 3) > counted else "no"


def padded(messages: list[ChatMessage]) -> list[ChatMessage]:
    """The same prompt with more words at its end. If the server's count does not grow with them, it cuts."""
    *earlier, last = messages
    padding, content = " x" * PADDING_TOKENS, last.get("content") or ""
    longer = content + padding if isinstance(content, str) else [*content, {"type": "text", "text": padding}]
    return [*earlier, {**last, "content": longer}]
