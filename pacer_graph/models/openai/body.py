"""The body of a chat completions request, as each kind of server takes it."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from langchain_core.messages import AIMessage, BaseMessage
from langchain_openai.chat_models.base import BaseChatOpenAI
from openai import pydantic_function_tool
from pydantic import BaseModel

from pacer_graph import private_api
from pacer_graph.errors import InputError
from pacer_graph.models.base import PLAIN_PURPOSES, CallOptions, Request
from pacer_graph.models.fields import CONSTRAINING_FIELDS, SEED_FIELDS, SHAPING_FIELDS
from pacer_graph.models.messages import CALL_EXTRAS, call_fields, conversation_for
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.transcript import THINKING_FIELD
from pacer_graph.records import ChatMessage, ServerKind

LIMIT, OLD_LIMIT = "max_completion_tokens", "max_tokens"
_LEAST_UNSCORED_INTERVAL = 16

# A model's own seed would make every attempt the same.
_OURS = (*SEED_FIELDS, "logprobs", "top_logprobs", "max_tokens", "max_completion_tokens", "stream", "n")


class Traits(NamedTuple):
    """What a kind of server is known to do. Anything else is learnt from its refusals: see `adapter.py`."""

    obeys_limit: bool = False
    reads_only_max_tokens: bool = False
    """Whether it ignores `max_completion_tokens`."""
    enforces_schemas: bool = False
    may_cut_prompts: bool = False
    """Whether it may drop the start of a long prompt, where others refuse it."""
    takes_template_arguments: bool = False
    """Whether it knows `chat_template_kwargs`, through which thinking is turned off."""
    takes_ignore_eos: bool = False
    takes_n: bool = True
    """Whether to try asking for several choices in one request."""
    counts_each_choice: bool = False
    """Whether a usage event follows each choice, where others send one for all of them."""
    caches_by_slot: bool = False
    """Whether a prompt stays only in the slot that read it, so that no request finds it until that one has ended."""


_ENGINE = Traits(obeys_limit=True, enforces_schemas=True, takes_template_arguments=True)

TRAITS: dict[ServerKind, Traits] = {
    "vllm": _ENGINE._replace(takes_ignore_eos=True),
    "llamacpp": _ENGINE._replace(takes_ignore_eos=True, counts_each_choice=True, caches_by_slot=True),
    "sglang": _ENGINE,
    "ollama": Traits(reads_only_max_tokens=True, enforces_schemas=True, may_cut_prompts=True, takes_n=False),
    "deepseek": Traits(reads_only_max_tokens=True, takes_n=False),
    "openrouter": Traits(reads_only_max_tokens=True),
    "other": Traits(may_cut_prompts=True),
}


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


def strict_format_of(given: object) -> dict[str, Any] | None:
    """What OpenAI's SDK sends for a pydantic model. None for anything else."""
    if not (isinstance(given, type) and issubclass(given, BaseModel)):
        return None
    schema = pydantic_function_tool(given)["function"]["parameters"]
    return {"type": "json_schema", "json_schema": {"name": given.__name__, "schema": schema, "strict": True}}


def as_chat(messages: Sequence[BaseMessage], writer: BaseChatOpenAI, options: CallOptions) -> list[ChatMessage]:
    """What `writer` would send itself, and with it the thinking and the signatures that a tool loop needs."""
    messages = conversation_for(options.server["model"], messages, is_guest=options.is_guest)
    try:
        written = private_api.written_messages(writer, messages)
    except (ValueError, TypeError) as error:
        raise InputError(f"A message cannot be sent to a chat completions server: {error}") from None
    for message, chat in zip(messages, written, strict=True):
        if isinstance(message, AIMessage):
            _complete(chat, message)
    return written


def _complete(chat: ChatMessage, message: AIMessage) -> None:
    if isinstance(chat["content"], list):
        chat["content"] = _text_parts(chat["content"]) or ""
    if not (calls := chat.get("tool_calls")):
        return
    kept, unreadable = message.additional_kwargs, {call["id"] for call in message.invalid_tool_calls}
    for call in calls:
        if call["id"] in unreadable:  # servers parse the arguments of earlier calls, and refuse what is not JSON
            call["function"]["arguments"] = json.dumps({"unreadable": call["function"]["arguments"]})
        call.update(call_fields(kept.get(CALL_EXTRAS, {}).get(call["id"]) or {}))
    chat.update({name: kept[name] for name in ("reasoning_details", "thinking_blocks") if kept.get(name)})
    if not (thinking := kept.get("reasoning_content")):
        return
    if (field := message.response_metadata.get(THINKING_FIELD, "reasoning_content")) == "content":
        thought = {"type": "thinking", "thinking": [{"type": "text", "text": thinking}]}
        chat["content"] = [thought, *_text_parts([str(message.text)])]
    else:
        chat[field] = thinking


def _text_parts(blocks: Sequence[Any]) -> list[dict[str, Any]]:
    """Other APIs put thinking and calls among a reply's blocks, and their own keys into its text."""
    parts = ({"type": "text", "text": block} if isinstance(block, str) else block for block in blocks)
    return [
        {key: value for key, value in part.items() if key in ("type", "text", "refusal") or "cache" in key}
        for part in parts
        if part.get("type") in ("text", "refusal") and part.get(part["type"])
    ]
