"""Asking a server about itself, without generating anything."""

import asyncio
import json
import re
from typing import Any
from urllib.parse import urlsplit

from pacer_graph.errors import OutOfFiles, Refused, ServerError, Transient, Unreachable
from pacer_graph.models.openai.call import Terms, backoff, wait_out_outage
from pacer_graph.models.openai.endpoint import Endpoint
from pacer_graph.models.openai.faults import explained
from pacer_graph.models.openai.http import fetch
from pacer_graph.models.openai.lessons import OLD_LIMIT
from pacer_graph.models.openai.link import Link
from pacer_graph.models.openai.prompt_size import overhead_tokens, text_blocks
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.records import ChatMessage, Server, ServerKind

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


async def discover(link: Link, terms: Terms) -> Server:
    """Read the model's card. What it says of the output goes into the link's lessons."""
    endpoint, first_time = link.endpoint, not link.has_answered
    try:
        listed = await _list_models(link, terms)
        link.has_answered = link.lists_models = True
    except ServerError as error:
        # Some gateways serve chat but no list.
        if endpoint.model is None or isinstance(error, Unreachable | OutOfFiles):
            raise explained(error, endpoint) from None
        listed = []
    cards = {card["id"]: card for card in listed}
    if endpoint.model is None and len(cards) != 1:
        found = ", ".join(list(cards)[:10]) or "no model"
        raise Refused(f"The server at {endpoint.address} lists {found}: name one with --model or PACER_MODEL.")
    model = endpoint.model or next(iter(cards))
    card = cards.get(model) or cards.get(f"{model}:latest") or (listed[0] if len(cards) == 1 else {})
    kind = _kind(card, endpoint)
    if first_time:
        link.lessons.output_cap = _size(card, "max_output_tokens", "top_provider.max_completion_tokens")
        if TRAITS[kind].reads_only_max_tokens:
            link.lessons.limit_name = OLD_LIMIT
    sizes = ("max_model_len", "meta.n_ctx", "context_length", "max_input_tokens")
    # The card of a LoRA leaves the context to its parent.
    context = _size(card, *sizes) or _size(cards.get(str(card.get("parent")), {}), *sizes)
    return {"model": model, "kind": kind, "context_length": context}


def _kind(card: Card, endpoint: Endpoint) -> ServerKind:
    url = urlsplit(endpoint.base_url)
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


async def _list_models(link: Link, terms: Terms) -> list[Card]:
    failures = 0
    while True:
        try:
            async with link.lookups:
                found = json.loads(await fetch(link.endpoint, "models"))
            cards = found if isinstance(found, list) else found["data"]  # Together sends a bare list
            return [card for card in cards if isinstance(card["id"], str)]
        except (ValueError, LookupError, TypeError):
            raise Refused("its list of models is not OpenAI's format; check that the base URL ends in /v1") from None
        except Transient as error:
            known = link.has_answered if isinstance(error, Unreachable) else link.lists_models
            if known and not isinstance(error, OutOfFiles) and not link.outage.has_lasted(terms.patience):
                await wait_out_outage(link, error, terms, listener=terms)
            elif isinstance(error, Unreachable) or failures >= link.endpoint.retries:
                raise
            else:
                await asyncio.sleep(backoff(error, failures))
                failures += 1


async def count_prompt(link: Link, server: Server, messages: list[ChatMessage], tools: Any = None) -> int | None:
    """The prompt's exact length, if the server can tell."""
    endpoint, chat = link.endpoint, {"model": server["model"], "messages": messages}
    if tools:
        chat["tools"] = tools
    if "chat_template_kwargs" in endpoint.body:
        chat["chat_template_kwargs"] = endpoint.body["chat_template_kwargs"]
    try:
        async with link.lookups:
            if server["kind"] == "vllm":
                return int(json.loads(await fetch(endpoint, "/tokenize", chat))["count"])
            if server["kind"] == "sglang":
                # It counts bare text, so the chat template gets an allowance.
                text = {"model": server["model"], "prompt": "\n".join(filter(None, text_blocks(messages)))}
                counted = int(json.loads(await fetch(endpoint, "/tokenize", text))["count"])
                return counted + overhead_tokens(messages) + len(str(tools or "")) // 3
            if server["kind"] == "llamacpp":
                prompt = json.loads(await fetch(endpoint, "/apply-template", chat))["prompt"]
                tokens = await fetch(endpoint, "/tokenize", {"content": prompt, "add_special": True})
                return len(json.loads(tokens)["tokens"])
    except (ServerError, ValueError, LookupError, TypeError):
        pass
    return None


async def generated_tokens(endpoint: Endpoint) -> int | None:
    """The server's own count of all that it has generated, if it publishes one."""
    try:
        counts = _GENERATED.findall(await fetch(endpoint, "/metrics"))
        return round(sum(map(float, counts))) if counts else None
    except (ServerError, ValueError):
        return None
