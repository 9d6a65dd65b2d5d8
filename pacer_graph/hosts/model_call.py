"""From the arguments of one chat completion to a run of the graph, and from its result to the reply."""

from collections.abc import Mapping
from typing import Any

from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig

from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.errors import InputError, NoAnswer
from pacer_graph.models.openai.endpoint import refuse_unusable
from pacer_graph.models.openai.from_model import response_format_of
from pacer_graph.nodes.overrides import given_overrides
from pacer_graph.nodes.step import MODEL_CALL, ModelCall

_AS_SETTINGS = {name: name for name in ("temperature", "top_p", "top_k", "reasoning_effort", "seed", "max_tokens")}
_AS_SETTINGS["max_completion_tokens"] = "max_tokens"
_NOT_SENT = ("stream", "stream_options", "stream_usage", "n", "strict", "ls_structured_output_format")


def model_call_config(arguments: Mapping[str, Any], overrides: object = None) -> RunnableConfig:
    """Sampling values become settings, so that they win over the graph's. The rest goes into every request."""
    request = {**arguments, **(arguments.get("extra_body") or {}), "extra_body": None}
    request = {name: value for name, value in request.items() if value is not None}
    refuse_unusable(request)
    if asked := [name for name in ("logprobs", "top_logprobs", "model") if request.pop(name, None)]:
        raise InputError(f"{asked[0]} cannot be honoured for one call: PACER chooses it for the whole vote.")
    settings = given_overrides({"configurable": {"pacer": overrides}}, None)
    settings |= given_overrides({"configurable": {"pacer": request.pop("pacer", None)}}, None)
    settings |= {setting: request.pop(name) for name, setting in _AS_SETTINGS.items() if name in request}
    output = request.pop("pacer_output", None)
    if "response_format" in request:
        request["response_format"] = response_format_of(request["response_format"])
    if request.get("tools") == []:
        request = {name: value for name, value in request.items() if "tool" not in name}
    sent = {name: value for name, value in request.items() if name not in _NOT_SENT}
    own = OwnFunctions(parse=output and output.model_validate_json, parses_calls="response_format" not in sent)
    return {"configurable": {"pacer": settings, MODEL_CALL: ModelCall(sent, own)}}


def reply_of(out: Mapping[str, Any]) -> AIMessage:
    reply: AIMessage = out["messages"][-1]
    reply.response_metadata["finish_reason"] = "tool_calls" if reply.tool_calls else "stop"
    if out["answer"] is not None:
        return reply
    cut_off = [trace["text"] for trace in out["pacer"]["traces"] if trace["status"] == "truncated"]
    if not cut_off or any(trace["status"] == "finished" for trace in out["pacer"]["traces"]):
        raise NoAnswer(reply.text)
    # The caller set too low a limit, and expects to be told as any model would tell it.
    reply.content, reply.response_metadata["finish_reason"] = cut_off[0], "length"
    return reply
