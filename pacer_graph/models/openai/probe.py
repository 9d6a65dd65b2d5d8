"""Asking a server about itself, without generating anything."""

import json
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from langchain_core.messages import BaseMessage

from pacer_graph.models.base import CallOptions
from pacer_graph.models.errors import Refused, ServerError
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.http import fetch
from pacer_graph.models.openai.messages import as_chat
from pacer_graph.prompts.messages import overhead_tokens, text_blocks
from pacer_graph.records import Server, ServerKind

# llama.cpp counts tokens only when a request ends, but its decoding steps as they happen.
_GENERATED = re.compile(
    rb"^(?:(?:vllm|sglang):generation_tokens_total|llamacpp:n_decode_total)(?:\{.*\})? +(\S+)", re.MULTILINE
)
_OWNERS: dict[str, ServerKind] = {
    "vllm": "vllm",
    "llamacpp": "llamacpp",
    "sglang": "sglang",
    "library": "ollama",
    "ollama": "ollama",
    "deepseek": "deepseek",
}
_OLLAMA_PORT = 11434

Card = dict[str, Any]


async def list_models(connection: Connection) -> list[Card]:
    try:
        found = json.loads(await fetch(connection, "models"))
        cards = found if isinstance(found, list) else found["data"]  # Together sends a bare list
        return [card for card in cards if isinstance(card["id"], str)]
    except (ValueError, LookupError, TypeError):
        raise Refused("its list of models is not OpenAI's format; check that the base URL ends in /v1") from None


def read_card(listed: list[Card], connection: Connection) -> tuple[Server, int | None]:
    """What the model's card says of it, and the most tokens that it may generate."""
    cards = {card["id"]: card for card in listed}
    if connection.model is None and len(cards) != 1:
        found = ", ".join(list(cards)[:10]) or "no model"
        raise Refused(f"The server at {connection.address} lists {found}: name one with --model or PACER_MODEL.")
    model = connection.model or next(iter(cards))
    card = cards.get(model) or cards.get(f"{model}:latest") or (listed[0] if len(cards) == 1 else {})
    sizes = ("max_model_len", "meta.n_ctx", "context_length", "max_input_tokens")
    # The card of a LoRA leaves the context to its parent.
    context = _size(card, *sizes) or _size(cards.get(str(card.get("parent")), {}), *sizes)
    output_cap = _size(card, "max_output_tokens", "top_provider.max_completion_tokens")
    return {"model": model, "kind": _kind(card, connection), "context_length": context}, output_cap


def _kind(card: Card, connection: Connection) -> ServerKind:
    url = urlsplit(connection.base_url)
    if "top_provider" in card or url.hostname == "openrouter.ai":
        return "openrouter"
    return _OWNERS.get(str(card.get("owned_by")), "ollama" if url.port == _OLLAMA_PORT else "other")


def _size(card: Card, *paths: str) -> int | None:
    for path in paths:
        found: Any = card
        for name in path.split("."):
            found = found.get(name) if isinstance(found, dict) else None
        if isinstance(found, int) and found > 0:
            return found
    return None


async def count_prompt(
    connection: Connection, options: CallOptions, messages: Sequence[BaseMessage], tools: Any
) -> int | None:
    server = options.server
    chat = {"model": server["model"], "messages": as_chat(messages, connection.writer, options)}
    if tools:
        chat["tools"] = tools
    if "chat_template_kwargs" in connection.body:
        chat["chat_template_kwargs"] = connection.body["chat_template_kwargs"]
    try:
        if server["kind"] == "vllm":
            return int(json.loads(await fetch(connection, "/tokenize", chat))["count"])
        if server["kind"] == "sglang":
            # It counts bare text, so the chat template gets an allowance.
            text = {"model": server["model"], "prompt": "\n".join(filter(None, text_blocks(messages)))}
            counted = int(json.loads(await fetch(connection, "/tokenize", text))["count"])
            return counted + overhead_tokens(messages) + len(str(tools or "")) // 3
        if server["kind"] == "llamacpp":
            prompt = json.loads(await fetch(connection, "/apply-template", chat))["prompt"]
            tokens = await fetch(connection, "/tokenize", {"content": prompt, "add_special": True})
            return len(json.loads(tokens)["tokens"])
    except (ServerError, ValueError, LookupError, TypeError):
        pass
    return None


async def generated_tokens(connection: Connection) -> int | None:
    """The server's own count of all that it has generated, if it publishes one."""
    try:
        counts = _GENERATED.findall(await fetch(connection, "/metrics"))
        return round(sum(map(float, counts))) if counts else None
    except (ServerError, ValueError):
        return None
