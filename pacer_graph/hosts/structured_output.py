"""Turning the winning reply into the object that `with_structured_output` was asked for."""

import json
from operator import itemgetter
from typing import Any

import openai
from langchain_core.exceptions import ModelRefusalError, OutputParserException
from langchain_core.language_models import LanguageModelInput
from langchain_core.messages import AIMessage
from langchain_core.runnables import Runnable, RunnableLambda, RunnableMap, RunnablePassthrough
from langchain_openai.chat_models.base import OpenAIRefusalError
from openai.types.chat import ChatCompletion
from pydantic import BaseModel

from pacer_graph.models.errors import NoAnswer
from pacer_graph.records import FILTERED_ENDINGS, why_no_answer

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
