"""The body of a chat request."""

from typing import Any

from pacer_graph.models.base import (
    CONSTRAINING_FIELDS,
    PLAIN_PURPOSES,
    SEED_FIELDS,
    SHAPING_FIELDS,
    CallOptions,
    Request,
)
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.messages import as_chat
from pacer_graph.models.openai.shapes import strict_format_of
from pacer_graph.models.openai.traits import TRAITS

LIMIT, OLD_LIMIT = "max_completion_tokens", "max_tokens"
_LEAST_UNSCORED_INTERVAL = 16

# A model's own seed would make every attempt the same.
_OURS = (*SEED_FIELDS, "logprobs", "top_logprobs", "max_tokens", "max_completion_tokens", "stream", "n")


def without_ours(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in _OURS}


def limit_of(sent: dict[str, Any]) -> int:
    limit: int = sent.get(LIMIT) or sent[OLD_LIMIT]
    return limit


def chat_body(connection: Connection, request: Request, options: CallOptions) -> dict[str, Any]:
    server, fields = options.server, {**connection.body, **request.fields}
    body = {
        **without_ours({**fields, **(fields.get("extra_body") or {})}),
        "model": server["model"],
        "messages": as_chat(request.messages, connection.writer, options),
        LIMIT: request.limit,
        "stream": True,
        "stream_options": {"include_usage": True},
    }
    body.pop("extra_body", None)
    if strict := strict_format_of(options.originals.get("response_format")):
        body["response_format"] = strict
    if request.purpose in PLAIN_PURPOSES:
        body = {name: value for name, value in body.items() if name not in (*SHAPING_FIELDS, *CONSTRAINING_FIELDS)}
        if TRAITS[server["kind"]].takes_template_arguments:
            body["chat_template_kwargs"] = {**body.get("chat_template_kwargs", {}), "enable_thinking": False}
            if request.purpose == "grouping":
                body["temperature"] = 0
    if request.seed is not None:
        body["seed"] = request.seed
    if request.logprobs:
        body.update(logprobs=True, top_logprobs=request.logprobs.listed)
        if server["kind"] == "openrouter":  # or it may route to a provider that ignores logprobs
            body["provider"] = {"require_parameters": True, **body.get("provider", {})}
    if server["kind"] == "vllm":
        _ask_for_large_events(body, request, budgeted=options.budgeted)
    return body


def _ask_for_large_events(body: dict[str, Any], request: Request, *, budgeted: bool) -> None:
    per_event = request.batch or (8 if request.logprobs else 32)
    if per_event >= (2 if request.logprobs else _LEAST_UNSCORED_INTERVAL):
        body.setdefault("stream_interval", per_event)
    if budgeted and "stream_interval" in body:
        body["stream_interval"] = per_event
    # Running usage counts the tokens in each event. For it, vLLM goes over the whole output again at every event.
    if body.get("stream_interval", 1) > 1:
        body["stream_options"]["continuous_usage_stats"] = True
