"""What `bind_tools` and `with_structured_output` add to a call, and the object that the latter makes of the reply.

Arguments are spelled as `ChatOpenAI` spells them, by its own methods. Other classes of model get the originals.
"""

import json
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import openai
from langchain_core.exceptions import ModelRefusalError, OutputParserException
from langchain_core.language_models import LanguageModelInput
from langchain_core.messages import AIMessage
from langchain_core.runnables import Runnable, RunnableLambda, RunnableMap, RunnablePassthrough
from langchain_openai.chat_models.base import BaseChatOpenAI, OpenAIRefusalError
from openai.types.chat import ChatCompletion
from pydantic import BaseModel

from pacer_graph.errors import InputError
from pacer_graph.hosts.model_call import ORIGINALS
from pacer_graph.models.base import Model
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.fields import is_hosted, response_format_of
from pacer_graph.models.openai.connection import plain_writer
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.records import FILTERED_ENDINGS, why_no_answer

_METHODS = ("json_schema", "json_mode", "function_calling")


def tool_arguments(models: Sequence[Model], tools: Sequence[Any], **given: Any) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    spelled = dict(given)
    if "response_format" in given:
        spelled["response_format"] = _titled(given["response_format"])
    if isinstance(choice := given.get("tool_choice"), dict) and choice.get("type") in ("tool", "any", "auto"):
        spelled["tool_choice"] = choice.get("name", choice["type"])  # Anthropic's form
    bound: Any = _writer(models).bind_tools([tool for tool in tools if not is_hosted(tool)], **spelled)
    originals = {"tools": list(tools), "tool_options": {"strict": given.get("strict")}}
    if "response_format" in given:
        originals["response_format"] = given["response_format"]
    return {**bound.kwargs, "tools": [*bound.kwargs["tools"], *filter(is_hosted, tools)], ORIGINALS: originals}


def format_arguments(
    models: Sequence[Model], schema: Any, output: type[BaseModel] | None, **given: Any
) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    if (method := given.get("method", "json_schema")) not in _METHODS:
        raise InputError(f"method must be json_schema, json_mode or function_calling, not {method!r}.")
    if schema is None and method != "json_mode":
        raise InputError(f"The method {method} needs a schema.")
    spelled = {**given, "method": method, **({"strict": None} if method == "json_mode" else {})}
    chain: Any = _writer(models).with_structured_output(schema and _titled(schema), **spelled)
    originals: dict[str, Any] = {"output": output}
    if method != "json_mode":
        options = {name: given[name] for name in ("method", "strict") if name in given}
        originals |= {"tools": [schema]} if method == "function_calling" else {"format_options": options}
    return {**chain.first.kwargs, ORIGINALS: originals}


def _writer(models: Sequence[Model]) -> BaseChatOpenAI:
    return models[0].connection.writer if len(models) == 1 and isinstance(models[0], OpenAIModel) else plain_writer()


def _titled(schema: Any) -> Any:
    """`ChatOpenAI` takes a JSON Schema only if it has a title and properties. We take any."""
    if (
        not isinstance(schema, dict)
        or schema.get("type") in ("json_object", "text")
        or {"name", "function"} & schema.keys()
    ):
        return schema
    if schema.get("type") == "json_schema" and "schema" in (described := schema.get("json_schema", {})):
        return {
            **schema,
            "json_schema": {**described, "schema": {"title": described.get("name", "answer"), **described["schema"]}},
        }
    return {"title": "answer", **schema} if "properties" in schema else response_format_of(schema)


RETURNS_UNUSABLE = "pacer_returns_unusable"
"""An argument of a call. With it, a run with no answer gives back one of its replies, for the parser to reject."""


class Refusal(OpenAIRefusalError, NoAnswer):
    """The model would not give the object. This is a `ModelRefusalError` too."""


class NoObject(NoAnswer, OutputParserException):
    """No reply held a valid object."""

    def __init__(self, why: str) -> None:
        OutputParserException.__init__(self, ValueError(why))  # given a string, it would add a link to its own docs


class CutOff(NoObject, openai.LengthFinishReasonError):
    """The replies ran into their limit, for which `ChatOpenAI` raises this error of OpenAI's."""

    completion = ChatCompletion.model_construct(choices=[], usage=None)


def parsed_from(
    voting: Runnable[LanguageModelInput, AIMessage], output: type[BaseModel] | None, *, as_call: bool, include_raw: bool
) -> Runnable[LanguageModelInput, Any]:
    def parse(reply: AIMessage) -> Any:
        report = reply.response_metadata["pacer"]
        if not report["votes"]:
            raise _why_not(reply)
        if reply.tool_calls and not as_call:
            return None  # it calls one of the tools that came with the format
        text = json.dumps(reply.tool_calls[0]["args"]) if reply.tool_calls else report["votes"][0]["answer"]
        return output.model_validate_json(text) if output else json.loads(text)

    parser: Runnable[AIMessage, Any] = RunnableLambda(parse)
    raw = voting.bind(**{RETURNS_UNUSABLE: True})
    if not include_raw:
        return raw | parser
    parsed = RunnablePassthrough.assign(parsed=itemgetter("raw") | parser, parsing_error=lambda _: None)
    failed = RunnablePassthrough.assign(parsed=lambda _: None)
    return RunnableMap(raw=raw) | parsed.with_fallbacks([failed], exception_key="parsing_error")


def _why_not(reply: AIMessage) -> NoAnswer | ModelRefusalError:
    why = why_no_answer(reply.response_metadata["pacer"])
    if reply.additional_kwargs.get("refusal") or reply.response_metadata["finish_reason"] in FILTERED_ENDINGS:
        return Refusal(why, raw_message=reply)
    return CutOff(why) if reply.response_metadata["finish_reason"] == "length" else NoObject(why)
