"""From the arguments of one chat completion to a run of the graph, and from its result to the reply."""

from collections.abc import Mapping
from typing import Any

from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig

from pacer_graph.errors import InputError
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.fields import SAMPLING_FIELDS, SHAPING_FIELDS, response_format_of
from pacer_graph.models.openai.connection import refuse_unusable
from pacer_graph.nodes.overrides import given_or_default, given_overrides, with_overrides
from pacer_graph.nodes.step import MODEL_CALL, ModelCall
from pacer_graph.records import NATURAL_ENDINGS, why_no_answer
from pacer_graph.settings import Settings

ORIGINALS = "pacer_originals"
"""The argument in which `bind_tools` and `with_structured_output` pass on what they were given."""

_AS_SETTINGS = {name: name for name in (*SAMPLING_FIELDS, "seed", "max_tokens")} | {
    "max_completion_tokens": "max_tokens"
}
_FOR_THE_WHOLE_VOTE = ("logprobs", "top_logprobs", "model")
_OF_THE_TRANSPORT = ("extra_headers", "extra_query", "timeout")
_NOT_SENT = ("stream", "stream_options", "stream_usage", "n", "strict", "ls_structured_output_format")


def for_model_calls(given: Settings | None, fields: Mapping[str, Any]) -> Settings:
    """The adaptive preset unless settings are given, and the kind of answer that each call asks for.

    A call does not wait out an outage, since that would keep its caller's fallback from taking over.
    """
    settings = given_or_default(given, "adaptive")
    unnamed = {} if "answer_format" in settings.model_fields_set else {"answer_format": "auto"}
    return with_overrides(settings, {**unnamed, "wait_for_server": settings.wait_for_server or 0, **fields})


def model_call_config(arguments: Mapping[str, Any], configurable: Mapping[str, Any] = {}) -> RunnableConfig:
    """Sampling values become settings, so that they win over the graph's. The rest goes into every request."""
    extra = dict(arguments.get("extra_body") or {})
    refuse_unusable({**arguments, **extra})
    known = (*_AS_SETTINGS, *SHAPING_FIELDS, *_FOR_THE_WHOLE_VOTE, *_NOT_SENT, "pacer")
    request = {**arguments, **{name: extra.pop(name) for name in known if name in extra}, "extra_body": extra or None}
    request = {name: value for name, value in request.items() if value is not None}
    if asked := [name for name in _FOR_THE_WHOLE_VOTE if request.pop(name, None)]:
        raise InputError(f"{asked[0]} cannot be honoured for one call: PACER chooses it for the whole vote.")
    settings = given_overrides({"configurable": dict(configurable)}, None)
    settings |= given_overrides({"configurable": {"pacer": request.pop("pacer", None)}}, None)
    settings |= {setting: request.pop(name) for name, setting in _AS_SETTINGS.items() if name in request}
    originals = {**request.pop(ORIGINALS, {}), **{n: request.pop(n) for n in _OF_THE_TRANSPORT if n in request}}
    if "response_format" in request:
        if isinstance(request["response_format"], type):
            originals["response_format"] = request["response_format"]
        request["response_format"] = response_format_of(request["response_format"])
    if request.get("tools") == []:
        request = {name: value for name, value in request.items() if "tool" not in name}
    sent = {name: value for name, value in request.items() if name not in _NOT_SENT and not name.startswith("_")}
    originals["configurable"] = configurable
    output = originals.get("output")
    return {
        "configurable": {
            "pacer": settings,
            MODEL_CALL: ModelCall(sent, output and output.model_validate_json, originals),
        }
    }


def reply_of(out: Mapping[str, Any]) -> AIMessage:
    """With no answer, a reply that was cut off, refused or empty is given back, as any model would give it."""
    reply: AIMessage = out["messages"][-1]
    about = reply.response_metadata
    if out["answer"] is None:
        is_unusable = reply.tool_calls or reply.invalid_tool_calls or reply.text.strip()
        if "finish_reason" not in about or (about["finish_reason"] in NATURAL_ENDINGS and is_unusable):
            error = NoAnswer(why_no_answer(out["pacer"]))
            error.reply = reply if "finish_reason" in about else None
            raise error
    if out["answer"] is not None or about["finish_reason"] in NATURAL_ENDINGS:
        about["finish_reason"] = "tool_calls" if reply.tool_calls else "stop"
    return reply
