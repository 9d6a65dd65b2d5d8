"""What is asked, and the messages in which a model gets it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from typing import Any, Literal, Self

from langchain_core.messages import (
    AIMessage,
    BaseMessage,
    FunctionMessage,
    HumanMessage,
    ToolMessage,
    convert_to_messages,
)
from pydantic import BaseModel

from pacer_graph.answers.judge import LONGEST_QUESTION, clipped
from pacer_graph.errors import InputError
from pacer_graph.models.fields import without_hosted
from pacer_graph.prompts.messages import with_turn
from pacer_graph.prompts.wording import Wording
from pacer_graph.records import Problem
from pacer_graph.settings import MAX_QUESTION_BYTES

_LEAST_SHOWN = 100


@dataclass(frozen=True)
class Question:
    """The graph makes one of its input. A host, such as the chat model, builds its own."""

    problem: Problem
    """The part that checkpoints and saved runs hold."""
    messages: Sequence[BaseMessage] = ()
    history_length: int = 0
    """How many of `messages` come before the question."""
    request: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Tools, a response format and other fields for every attempt. `problem` has them without hosted tools."""
    wants: Literal["write_up", "whole_reply"] = "write_up"
    """A whole reply looks like that of one model call: it has no word of a review, and it carries the run's usage."""
    output: type[BaseModel] | None = None
    """An answer must be a valid instance of it."""
    output_is_call: bool = False
    """Whether the object that is wanted comes as the arguments of the request's one tool."""
    arguments: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """As `CallOptions.originals`."""

    @classmethod
    def of(cls, text: object, messages: Sequence[BaseMessage] = (), *, native: bool = False, **fields: Any) -> Self:
        """With no `text`, the last human message is the question. A `native` conversation goes out as written."""
        problem, history_length = _problem_from(text, messages, native=native)
        return cls(problem, messages, history_length, **fields).over({})

    def over(self, bound: Mapping[str, Any]) -> Self:
        """With the fields that the user `bound` to the model, unless its own request has them."""
        if not (request := {**bound, **self.request}):
            return self
        return replace(self, problem={**self.problem, "request": without_hosted(request)})

    def history(self) -> list[BaseMessage]:
        return self._earlier() if self.problem.get("native") else list(map(_without_tools, self._earlier()))

    def _earlier(self) -> list[BaseMessage]:
        return [*convert_to_messages(self.problem["history"]), *self.messages[: self.history_length]]

    def conversation(self) -> list[BaseMessage]:
        """As it was given, with the question in its place."""
        if self.problem.get("continues"):
            return self._earlier()
        return [*self._earlier(), HumanMessage(_content(self.problem["question"], self.problem["attachments"]))]

    def for_attempts(self, wording: Wording) -> list[BaseMessage]:
        if self.problem.get("continues"):
            return self.with_prompt(wording.beside_question) if wording.beside_question else self.history()
        if wording.adds_nothing and self.problem.get("native") and self.history_length < len(self.messages):
            return [*self.history(), self.messages[self.history_length]]
        return self.with_prompt(wording.solve_prompt(self.problem["question"]))

    def for_judge(self) -> str:
        """The question, after as much of the turn before it as fits, because it may be only a "yes"."""
        question, earlier = self.problem["question"], self._earlier()
        if self.problem.get("continues"):
            earlier = earlier[: max((i for i, one in enumerate(earlier) if isinstance(one, HumanMessage)), default=0)]
        shown = f"User: {question}"
        spoken = (one for one in reversed(earlier) if isinstance(one, HumanMessage | AIMessage) and text_of(one))
        most = (LONGEST_QUESTION - len(shown)) // 2 - len("Assistant:  [.] \n")
        turn = [
            f"{'User' if isinstance(one, HumanMessage) else 'Assistant'}: {clipped(text_of(one), most)}"
            for one in islice(spoken, 2)
        ]
        return "\n".join([*reversed(turn), shown]) if turn and most >= _LEAST_SHOWN else question

    def tools_just_run(self) -> set[str]:
        """Those that were called since the last user message, which a reply may well report on."""
        earlier = self.history() if self.problem.get("continues") else []
        since = takewhile(lambda one: not isinstance(one, HumanMessage), reversed(earlier))
        return {call["name"] for one in since if isinstance(one, AIMessage) for call in one.tool_calls}

    def with_prompt(self, prompt: str) -> list[BaseMessage]:
        return with_turn(self.history(), _content(prompt, self.problem["attachments"]))


def _problem_from(question: object, messages: Sequence[BaseMessage], *, native: bool) -> tuple[Problem, int]:
    """The problem, and how many of `messages` are its history."""
    asked_at = max((i for i, message in enumerate(messages) if isinstance(message, HumanMessage)), default=None)
    attachments: list[dict[str, Any]] = []
    continues = False
    if asked_at is not None and question in (None, text_of(messages[asked_at])):
        question, attachments = text_of(messages[asked_at]), _attachments(messages[asked_at])
        # If tool calls followed it, it stays in place as well, so that they make sense.
        if not (continues := asked_at < len(messages) - 1):
            messages = messages[:-1]
    elif question is None and native and messages:
        question, continues = "", True
    if question is None:
        raise InputError("There is no question: give `question`, or `messages` with a human message.")
    if not isinstance(question, str):
        raise InputError(f"The question must be text, not {type(question).__name__}.")
    if not question.strip() and not attachments and not (native and (messages or asked_at is not None)):
        raise InputError("The question is empty: give the text of a problem.")
    try:
        size = len(question.encode())
    except UnicodeEncodeError:
        raise InputError("The question is not valid Unicode: send it as UTF-8.") from None
    if size > MAX_QUESTION_BYTES:
        raise InputError(f"The question has {size:,} bytes, above the limit of 1 MB: shorten it.")
    problem: Problem = {"question": question, "history": [], "attachments": attachments}
    if native:
        problem.update({"native": True, "continues": continues, "attachments": [] if continues else attachments})
    return problem, len(messages)


def _content(text: str, attachments: list[dict[str, Any]]) -> str | list[str | dict[str, Any]]:
    return [*attachments, {"type": "text", "text": text}] if attachments else text


def text_of(message: BaseMessage) -> str:
    if isinstance(message.content, str):
        return message.content
    texts = (
        block if isinstance(block, str) else block.get("type") == "text" and block.get("text")
        for block in message.content
    )
    return "\n".join(text for text in texts if text)


def _attachments(message: BaseMessage) -> list[dict[str, Any]]:
    return [block for block in message.content if isinstance(block, dict) and block.get("type") != "text"]


def _without_tools(message: BaseMessage) -> BaseMessage:
    """Tool traffic becomes text: servers refuse unanswered calls, and calls to tools they were not given."""
    if isinstance(message, AIMessage):
        calls = [
            (call["name"], json.dumps(call["args"], ensure_ascii=False, default=str)) for call in message.tool_calls
        ]
        calls += [(call["name"] or "", call["args"] or "") for call in message.invalid_tool_calls]
        parts = [text_of(message), *(f"[Called the tool {name} with {args}]" for name, args in calls)]
        return AIMessage("\n".join(filter(None, parts)))
    if isinstance(message, ToolMessage | FunctionMessage):
        blocks = _attachments(message)
        images = [block for block in blocks if block.get("type") in ("image", "image_url")]
        data = [json.dumps(block, ensure_ascii=False, default=str) for block in blocks if block not in images]
        heading = f"[Result of the tool {message.name}]" if message.name else "[Result of the tool]"
        return HumanMessage(_content("\n".join([heading, text_of(message), *data]), images))
    return message
