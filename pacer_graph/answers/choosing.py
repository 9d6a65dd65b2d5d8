"""Which kind of answer a question has, given its settings and what its request carries."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from pacer_graph.answers.choice import ChoiceAnswer
from pacer_graph.answers.code import CodeAnswer, code_in
from pacer_graph.answers.custom import CustomAnswer, OwnFunctions
from pacer_graph.answers.free import FreeAnswer
from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kind import AnswerKind
from pacer_graph.answers.labels import LabelAnswer
from pacer_graph.answers.maths.answer import MathAnswer
from pacer_graph.answers.objects import ObjectAnswer
from pacer_graph.answers.text import TextAnswer
from pacer_graph.answers.tool_calls import ToolCallAnswer
from pacer_graph.answers.tools import function_tools
from pacer_graph.settings import Settings

RequestBody = Mapping[str, Any]

KINDS: dict[str, type[AnswerKind]] = {
    "math": MathAnswer,
    "choice": ChoiceAnswer,
    "text": TextAnswer,
    "code": CodeAnswer,
}
"""The kinds that `answer_format` names by itself. The others are built from labels, a schema or tools."""


def choose_kind(
    settings: Settings,
    request: RequestBody,
    own: OwnFunctions,
    judge: Judge,
    *,
    parse: Callable[[str], object] | None = None,
    parses_calls: bool = False,
    enforces_schemas: bool = False,
    may_hide_tools: bool = False,
    already_run: Collection[str] = (),
) -> AnswerKind:
    """`parse` raises on an object that the user's `output` model refuses, or with `parses_calls` on such arguments.

    `may_hide_tools` is for a chat model that can have tools which its request does not show.
    """
    kind: AnswerKind
    if settings.labels and json_format(request) is None:
        kind = LabelAnswer(settings.labels)
    elif wants_object(settings, request):
        kind = _object_kind(settings, request, enforces_schemas, parse)
    elif settings.answer_format in ("free", "auto"):
        kind = FreeAnswer(judge, boxes_are_math=settings.answer_format == "auto")
    else:
        kind = KINDS[settings.answer_format or "math"]()
    with_calls = partial(
        ToolCallAnswer,
        free_text=settings.free_text or (),
        ordered=request.get("parallel_tool_calls") is False,
        effect=own.effect,
    )
    if offers_tools(request):
        tools, choice = request["tools"], request.get("tool_choice")
        kind = with_calls(tools, choice, kind, parse if parses_calls else None, already_run=already_run)
    elif (
        may_hide_tools
        and settings.answer_format == "auto"
        and isinstance(kind, FreeAnswer)
        and not request.get("tools")
    ):
        kind = with_calls(None, None, kind)
    return CustomAnswer(kind, own) if own.extract or own.same or own.key else kind


def _object_kind(
    settings: Settings, request: RequestBody, enforces_schemas: bool, parse: Callable[[str], object] | None
) -> ObjectAnswer:
    asked, schema, name = json_format(request), settings.answer_schema, ""
    if asked and schema is None and isinstance(asked.get("json_schema"), dict):
        schema, name = asked["json_schema"].get("schema"), str(asked["json_schema"].get("name", ""))
    kind = ObjectAnswer(schema, parse, settings.free_text or (), name)
    # A grammar for the reply would leave the model no way to call a tool.
    if not asked and not offers_tools(request):
        described = {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}
        kind.request = {"response_format": {"type": "json_object"} if schema is None else described}
    if settings.answer_format == "auto" and (asked or (kind.request and enforces_schemas)):
        kind.instruction = ""
    return kind


def offers_tools(request: RequestBody) -> bool:
    return request.get("tool_choice") != "none" and bool(function_tools(request.get("tools") or ()))


def json_format(request: RequestBody) -> RequestBody | None:
    asked = request.get("response_format")
    return asked if isinstance(asked, dict) and asked.get("type") in ("json_schema", "json_object") else None


def wants_object(settings: Settings, request: RequestBody) -> bool:
    by_request = (settings.answer_format == "auto" or bool(settings.labels)) and json_format(request) is not None
    return by_request or settings.answer_format == "json" or settings.answer_schema is not None


def shapes_replies(request: RequestBody) -> bool:
    """Whether the request says by itself what kind of answer is wanted."""
    return offers_tools(request) or json_format(request) is not None


def likely_format(reply: str) -> str:
    """The answer format that a reply with no stated answer looks like."""
    if ObjectAnswer().object_in(reply) is not None:
        return "json"
    is_code = code_in(reply) or reply.lstrip().startswith(("SELECT ", "DELETE ", "UPDATE ", "INSERT ", "def "))
    return "code" if is_code else "free"
