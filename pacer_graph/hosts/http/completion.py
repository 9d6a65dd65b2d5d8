"""The winning reply as OpenAI's API gives one, whole or as a stream."""

import json
import time
import uuid
from collections.abc import Iterator
from typing import Any

from langchain_core.messages import AIMessage

Object = dict[str, Any]


def completion(reply: AIMessage) -> Object:
    choice = {"index": 0, "message": _message(reply), "logprobs": None, "finish_reason": _finish(reply)}
    return {**_head(reply, "chat.completion"), "choices": [choice], "usage": _usage(reply), "pacer": _pacer(reply)}


def chunks(reply: AIMessage, *, with_usage: bool) -> Iterator[Object]:
    head, delta = _head(reply, "chat.completion.chunk"), _message(reply)
    for index, call in enumerate(delta.get("tool_calls", ())):
        call["index"] = index
    head |= {"usage": None} if with_usage else {}
    choice = {"index": 0, "logprobs": None}
    yield {**head, "choices": [{**choice, "delta": delta, "finish_reason": None}]}
    yield {**head, "choices": [{**choice, "delta": {}, "finish_reason": _finish(reply)}], "pacer": _pacer(reply)}
    if with_usage:
        yield {**head, "choices": [], "usage": _usage(reply)}


def _head(reply: AIMessage, kind: str) -> Object:
    model = reply.response_metadata["model_name"]
    return {"id": f"chatcmpl-{uuid.uuid4().hex}", "object": kind, "created": int(time.time()), "model": model}


def _message(reply: AIMessage) -> Object:
    calls = [
        {
            "id": call["id"],
            "type": "function",
            "function": {"name": call["name"], "arguments": json.dumps(call["args"])},
        }
        for call in reply.tool_calls
    ]
    message = {"role": "assistant", "content": reply.text, "refusal": reply.additional_kwargs.get("refusal")}
    return {**message, "content": reply.text or None, "tool_calls": calls} if calls else message


def _finish(reply: AIMessage) -> object:
    return reply.response_metadata["finish_reason"]


def _pacer(reply: AIMessage) -> object:
    return reply.response_metadata["pacer"]


def _usage(reply: AIMessage) -> Object:
    spent = reply.response_metadata["pacer"]["tokens"]
    return {
        "prompt_tokens": spent["prompt"],
        "completion_tokens": spent["total"],
        "total_tokens": spent["prompt"] + spent["total"],
    }
