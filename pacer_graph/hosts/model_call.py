"""From the arguments of one chat completion to a run of the graph, and from its result to the reply."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

from langchain_core.messages import AIMessage, BaseMessage, message_chunk_to_message
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config

from pacer_graph.engine.question import Question
from pacer_graph.engine.reply import Result
from pacer_graph.engine.run_settings import as_overrides, for_a_waiting_caller, given_or_default, with_overrides
from pacer_graph.errors import InputError
from pacer_graph.graph import build_graph
from pacer_graph.invocation import GraphSpec, Invocation, PacerGraph
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.fields import SAMPLING_FIELDS, SHAPING_FIELDS, response_format_of
from pacer_graph.models.openai.connection import refuse_unusable
from pacer_graph.records import NATURAL_ENDINGS, in_metadata, why_no_answer
from pacer_graph.settings import Settings

ORIGINALS = "pacer_originals"
"""The argument in which `bind_tools` and `with_structured_output` pass on what they were given."""

_AS_SETTINGS = {name: name for name in (*SAMPLING_FIELDS, "seed", "max_tokens")} | {
    "max_completion_tokens": "max_tokens"
}
_FOR_THE_WHOLE_VOTE = ("logprobs", "top_logprobs", "model")
_OF_THE_TRANSPORT = ("extra_headers", "extra_query", "timeout")
_NOT_SENT = ("stream", "stream_options", "stream_usage", "n", "strict", "ls_structured_output_format")


def settings_of_a_host(given: Settings | None, fields: Mapping[str, Any]) -> Settings:
    """The adaptive preset, unless settings are given."""
    return with_overrides(for_a_waiting_caller(given_or_default(given, "adaptive")), fields)


class ModelCall(NamedTuple):
    question: Question
    overrides: Mapping[str, Any] = {}
    """Settings for this call alone."""


def model_call(
    messages: Sequence[BaseMessage], arguments: Mapping[str, Any], configurable: Mapping[str, Any] = {}
) -> ModelCall:
    """Sampling values become settings, so that they win over the graph's. The rest goes into every request."""
    extra = dict(arguments.get("extra_body") or {})
    refuse_unusable({**arguments, **extra})
    known = (*_AS_SETTINGS, *SHAPING_FIELDS, *_FOR_THE_WHOLE_VOTE, *_NOT_SENT, "pacer")
    request = {**arguments, **{name: extra.pop(name) for name in known if name in extra}, "extra_body": extra or None}
    request = {name: value for name, value in request.items() if value is not None}
    if asked := [name for name in _FOR_THE_WHOLE_VOTE if request.pop(name, None)]:
        raise InputError(f"{asked[0]} cannot be honoured for one call: PACER chooses it for the whole vote.")
    settings = as_overrides(configurable.get("pacer"))
    settings |= as_overrides(request.pop("pacer", None))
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
    question = Question.of(
        None,
        list(map(_as_sent, messages)),
        native=True,
        request=sent,
        wants="whole_reply",
        output=originals.get("output"),
        output_is_call="output" in originals and "response_format" not in sent,
        arguments=originals,
    )
    return ModelCall(question, settings)


def _as_sent(message: BaseMessage) -> BaseMessage:
    """Some APIs are sent the id of a model's reply, and the caller's need not be one of theirs."""
    message = message_chunk_to_message(message)
    return message.model_copy(update={"id": None}) if message.id and message.type == "ai" else message


def answer(spec: GraphSpec, call: ModelCall, config: RunnableConfig | None = None) -> Result:
    with _invoking(spec, call, config) as options:
        _graph().invoke({}, **options)
    return _result_of(options["context"])


async def aanswer(spec: GraphSpec, call: ModelCall, config: RunnableConfig | None = None) -> Result:
    graph = _graph() if _graph.cache_info().currsize else await asyncio.to_thread(_graph)  # compiling blocks
    with _invoking(spec, call, config) as options:
        await graph.ainvoke({}, **options)
    return _result_of(options["context"])


@cache
def _graph() -> PacerGraph:
    # A call is one step of its agent, which saves the reply. The run keeps no checkpoints of its own.
    return build_graph(None, checkpointer=False)


@contextmanager
def _invoking(spec: GraphSpec, call: ModelCall, config: RunnableConfig | None) -> Iterator[dict[str, Any]]:
    """Inside an agent's node the graph would otherwise run as its subgraph, with its thread and its streams."""
    with with_value(var_child_runnable_config, None):
        config = {**(config or {}), "configurable": {"pacer": call.overrides}}
        yield {"config": config, "context": Invocation(spec, call.question)}


def _result_of(invocation: Invocation) -> Result:
    assert invocation.run and invocation.run.result
    return invocation.run.result


def reply_of(result: Result) -> AIMessage:
    """With no answer, a reply that was cut off, refused or empty is given back, as any model would give it."""
    reply = result.message(pacer=in_metadata(result.report))
    about = reply.response_metadata
    if result.answer is None:
        is_unusable = reply.tool_calls or reply.invalid_tool_calls or reply.text.strip()
        if "finish_reason" not in about or (about["finish_reason"] in NATURAL_ENDINGS and is_unusable):
            error = NoAnswer(why_no_answer(result.report))
            error.reply = reply if "finish_reason" in about else None
            raise error
    if result.answer is not None or about["finish_reason"] in NATURAL_ENDINGS:
        about["finish_reason"] = "tool_calls" if reply.tool_calls else "stop"
    return reply


@contextmanager
def with_value(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
