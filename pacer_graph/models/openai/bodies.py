"""The body of a chat request."""

from collections.abc import Mapping
from typing import Any

from pacer_graph.models.openai.endpoint import Endpoint
from pacer_graph.records import ChatMessage, Server
from pacer_graph.settings import Settings

DEFAULT_MAX_TOKENS = 65536
_LEAST_UNSCORED_INTERVAL = 16

# A model's own seed would make every attempt the same.
_OURS = ("seed", "logprobs", "top_logprobs", "max_tokens", "max_completion_tokens", "stream", "n")


def attempt_limit(endpoint: Endpoint, settings: Settings) -> int:
    models = endpoint.body.get("max_tokens") or endpoint.body.get("max_completion_tokens")
    return settings.max_tokens or models or DEFAULT_MAX_TOKENS


def token_batch(window: int) -> int:
    """Tokens handled at once. The server's batch and ours together stay within window/16."""
    return max(1, min(window // 32, 128))


def logprobs_asked(settings: Settings) -> int:
    return 1 if settings.confidence_measure == "top_token" else settings.top_logprobs


def sampling_fields(endpoint: Endpoint, settings: Settings) -> dict[str, Any]:
    chosen = settings.model_dump(include={"temperature", "top_p", "top_k", "reasoning_effort"}, exclude_none=True)
    return {**{name: value for name, value in endpoint.body.items() if name not in _OURS}, **chosen}


def chat_body(
    endpoint: Endpoint,
    server: Server,
    settings: Settings,
    messages: list[ChatMessage],
    *,
    limit: int,
    seed: int | None,
    logprobs: bool,
    per_event: int = 1,
    fields: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """`fields` go on top of the model's own, and one that is None takes the model's away."""
    chosen = {**sampling_fields(endpoint, settings), **(fields or {})}
    body = {
        **{name: value for name, value in chosen.items() if value is not None or name not in (fields or {})},
        "model": server["model"],
        "messages": messages,
        "max_completion_tokens": limit,
        "stream": True,
        "stream_options": {"include_usage": True},
    }
    if seed is not None:
        body["seed"] = seed
    if logprobs:
        body.update(logprobs=True, top_logprobs=logprobs_asked(settings))
        if server["kind"] == "openrouter":  # or it may route to a provider that ignores logprobs
            body["provider"] = {"require_parameters": True, **body.get("provider", {})}
    if server["kind"] == "vllm":
        if per_event >= (2 if logprobs else _LEAST_UNSCORED_INTERVAL):
            body.setdefault("stream_interval", per_event)
        # Running usage counts the tokens in each event. For it, vLLM goes over the whole output again at every event.
        if body.get("stream_interval", 1) > 1:
            body["stream_options"]["continuous_usage_stats"] = True
    return body
