"""An assistant's turn on its way to a client and back, with its usage, and the thinking that a tool loop needs."""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage, convert_to_messages
from pydantic import BaseModel

from pacer_graph.engine.reply import Result
from pacer_graph.models.messages import (
    ASKED_MODEL,
    CALL_EXTRAS,
    PROVIDER_FIELDS,
    call_extra,
    call_fields,
    reply_message,
)
from pacer_graph.models.transcript import THINKING_FIELD
from pacer_graph.records import ToolCall

Object = dict[str, Any]

_SIGNED = ("reasoning_details", "thinking_blocks")
_HAVE_A_FIELD = ("reasoning_content", *_SIGNED, "refusal", CALL_EXTRAS)
_OWN_FORMAT = "pacer-v1"
# Only its maker accepts a signature, and a call's id is the one thing that every client sends back.
_MAKER_MARK = re.compile(r"pacer[0-9a-f]{6}_")


class _OwnParts(BaseModel):
    """What a LangChain model needs back, and chat completions have no field for, such as Claude's signed blocks."""

    content: list[str | Object] | None = None
    additional_kwargs: Object = {}
    response_metadata: dict[str, str] = {}


def written(reply: AIMessage, *, marks_maker: bool) -> Object:
    """`marks_maker` is for an endpoint with several models."""
    kept, about = reply.additional_kwargs, reply.response_metadata
    turn: Object = {"role": "assistant", "content": reply.text, "refusal": kept.get("refusal")}
    thoughts = (block.get("reasoning", "") for block in reply.content_blocks if block["type"] == "reasoning")
    if thinking := kept.get("reasoning_content") or "".join(thoughts):
        turn["reasoning" if about.get(THINKING_FIELD) == "reasoning" else "reasoning_content"] = thinking
    turn |= {name: kept[name] for name in _SIGNED if kept.get(name)}
    if not reply.tool_calls:
        return turn
    if isinstance(reply.content, list) or kept.keys() - {*_HAVE_A_FIELD}:
        turn["reasoning_details"] = [_packed(reply)]
    extras = kept.get(CALL_EXTRAS, {})
    is_signed = thinking or extras or turn.keys() & _SIGNED
    mark = _mark_of(about[ASKED_MODEL]) if marks_maker and is_signed and ASKED_MODEL in about else ""
    calls = [
        {
            "id": f"{mark}{call['id']}",
            "type": "function",
            "function": {"name": call["name"], "arguments": json.dumps(call["args"])},
            **call_fields(extras.get(call["id"], {})),
        }
        for call in reply.tool_calls
    ]
    return {**turn, "content": reply.text or None, "tool_calls": calls}


def read(turn: Object) -> BaseMessage:
    """A turn of any role. One whose maker is marked still needs `name_makers`."""
    plain: Object = {name: turn[name] for name in ("role", "name") if name in turn}
    plain["content"] = turn.get("content") or turn.get("refusal") or ""
    if "tool_call_id" in turn:
        plain["tool_call_id"] = _unmarked(turn["tool_call_id"])
    if "tool_calls" in turn:
        plain["tool_calls"] = list(map(_readable, turn["tool_calls"]))
    (message,) = convert_to_messages([plain])
    if isinstance(message, AIMessage) and message.tool_calls:
        _restore(message, turn)
    return message


def are_marked(messages: Sequence[BaseMessage]) -> bool:
    return any(_MAKER_MARK.fullmatch(message.response_metadata.get(ASKED_MODEL, "")) for message in messages)


def name_makers(messages: Sequence[BaseMessage], models: Collection[str]) -> None:
    """A mark of none of the `models` stays, so that they all get that turn without its signatures."""
    names = {_mark_of(name): name for name in models}
    for about in (message.response_metadata for message in messages):
        if about.get(ASKED_MODEL) in names:
            about[ASKED_MODEL] = names[about[ASKED_MODEL]]


def _restore(message: AIMessage, turn: Object) -> None:
    kept, about = message.additional_kwargs, message.response_metadata
    if field := next((name for name in ("reasoning_content", "reasoning") if _is_text(turn.get(name))), None):
        kept["reasoning_content"], about[THINKING_FIELD] = turn[field], field
    for call, given in zip(message.tool_calls, turn["tool_calls"], strict=True):
        if extra := call_extra(given.get("extra_content"), given.get(PROVIDER_FIELDS)):
            kept.setdefault(CALL_EXTRAS, {})[call["id"]] = extra
    details = turn.get("reasoning_details", [])
    if packed := [one for one in details if one.get("format") == _OWN_FORMAT]:
        own = _OwnParts.model_validate_json(packed[0]["data"])
        calls = [
            ToolCall(id=c["id"] or "", name=c["name"], arguments=json.dumps(c["args"])) for c in message.tool_calls
        ]
        message.content = reply_message(message.text, calls, {"content": own.content}).content
        message.additional_kwargs, message.response_metadata = own.additional_kwargs, dict(own.response_metadata)
        return
    kept.update({name: turn[name] for name in _SIGNED if turn.get(name)})
    if mark := _MAKER_MARK.match(turn["tool_calls"][0]["id"] or ""):
        about[ASKED_MODEL] = mark[0]


def _packed(reply: AIMessage) -> Object:
    """In the form of OpenRouter's encrypted thinking, which clients know to send back unchanged."""
    about = reply.response_metadata
    own = _OwnParts(
        content=reply.content if isinstance(reply.content, list) else None,
        additional_kwargs=reply.additional_kwargs,
        response_metadata={n: about[n] for n in (ASKED_MODEL, "model_provider", "output_version") if about.get(n)},
    )
    data = json.dumps(own.model_dump(), default=str)
    return {"type": "reasoning.encrypted", "format": _OWN_FORMAT, "index": 0, "data": data}


def _readable(call: Object) -> Object:
    call = {**call, "id": call["id"] and _unmarked(call["id"])}
    if "function" in call:
        call["function"] = {**call["function"], "arguments": _as_object(call["function"].get("arguments"))}
    return call


def _as_object(arguments: object) -> Object:
    """A client keeps whatever a model once wrote, so to refuse it would end that conversation for good."""
    value = arguments
    if isinstance(arguments, str):
        with suppress(ValueError, RecursionError):
            parsed = json.loads(arguments.strip() or "{}", strict=False)
            json.dumps(parsed, ensure_ascii=False, allow_nan=False).encode()
            value = parsed
    return {} if value is None else value if isinstance(value, dict) else {"unreadable": arguments}


def _is_text(value: object) -> bool:
    return isinstance(value, str) and value != ""


def _mark_of(model: str) -> str:
    return f"pacer{hashlib.sha256(model.encode()).hexdigest()[:6]}_"


def _unmarked(call_id: str) -> str:
    mark = _MAKER_MARK.match(call_id)
    return call_id[mark.end() :] if mark else call_id


def completion(reply: AIMessage, message: Object, usage: Object) -> Object:
    """The winning reply as OpenAI's API gives one."""
    about = reply.response_metadata
    return {
        "id": f"chatcmpl-{uuid.uuid4().hex}",
        "object": "chat.completion",
        "created": int(time.time()),
        "model": about["model_name"],
        "choices": [{"index": 0, "message": message, "logprobs": None, "finish_reason": about["finish_reason"]}],
        "usage": usage,
        "pacer": about["pacer"],
    }


def chunks(whole: Object, *, with_usage: bool) -> Iterator[Object]:
    head = {name: whole[name] for name in ("id", "created", "model")} | {"object": "chat.completion.chunk"}
    head |= {"usage": None} if with_usage else {}
    delta, finish = dict(whole["choices"][0]["message"]), whole["choices"][0]["finish_reason"]
    if "tool_calls" in delta:
        delta["tool_calls"] = [{**call, "index": index} for index, call in enumerate(delta["tool_calls"])]
    choice = {"index": 0, "logprobs": None}
    yield {**head, "choices": [{**choice, "delta": delta, "finish_reason": None}]}
    yield {**head, "choices": [{**choice, "delta": {}, "finish_reason": finish}], "pacer": whole["pacer"]}
    if with_usage:
        yield {**head, "choices": [], "usage": whole["usage"]}


def usage_of_run(result: Result) -> dict[str, Any]:
    report = result.report
    cached = sum(model["cached_prompt_tokens"] for model in report["models"].values())
    return _usage(report["tokens"]["prompt"], cached, report["tokens"]["total"])


def usage_of_reply(result: Result) -> dict[str, Any]:
    """A reply that was written afresh after the reviews counts as an attempt that finished."""
    winner = result.source or max(result.traces, key=lambda trace: trace["status"] == "finished")
    # Not every stream is told its usage, but all attempts of one model have the same prompt.
    alike = (trace for trace in (winner, *result.traces) if trace.get("model") == winner.get("model"))
    counted = max(alike, key=lambda trace: trace["prompt_tokens"])
    return _usage(counted["prompt_tokens"], counted.get("cached_tokens", 0), winner["length"])


def _usage(prompt: int, cached: int, generated: int) -> dict[str, Any]:
    return {
        "prompt_tokens": prompt,
        "completion_tokens": generated,
        "total_tokens": prompt + generated,
        "prompt_tokens_details": {"cached_tokens": cached},
    }
