"""The winning reply as OpenAI's API gives one, whole or as a stream."""

import time
import uuid
from collections.abc import Iterator
from typing import Any

from langchain_core.messages import AIMessage

Object = dict[str, Any]


def completion(reply: AIMessage, message: Object, usage: Object) -> Object:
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
