"""Which kind of answer a question has, given its settings and what its request carries."""

from collections.abc import Collection, Mapping
from typing import Any

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kinds import KINDS
from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.kinds.custom import CustomAnswer, OwnFunctions
from pacer_graph.answers.kinds.free import FreeAnswer
from pacer_graph.answers.kinds.labels import LabelAnswer
from pacer_graph.answers.kinds.objects import ObjectAnswer
from pacer_graph.answers.kinds.tool_calls import ToolCallAnswer
from pacer_graph.answers.structured.tools import function_tools
from pacer_graph.settings import Settings, merged

Request = Mapping[str, Any]


def choose_kind(
    settings: Settings,
    request: Request,
    enforces_schemas: bool,
    own: OwnFunctions,
    judge: Judge,
    *,
    may_hide_tools: bool = False,
    already_run: Collection[str] = (),
) -> AnswerKind:
    """`may_hide_tools` is for a chat model that can have tools which its request does not show."""
    kind = _of_text(settings, request, enforces_schemas, own, judge)
    free_text, ordered = settings.free_text or (), request.get("parallel_tool_calls") is False
    if offers_tools(request):
        parse = own.parse if own.parses_calls else None
        kind = ToolCallAnswer(
            request["tools"],
            request.get("tool_choice"),
            kind,
            parse,
            free_text,
            ordered=ordered,
            already_run=already_run,
            effect=own.effect,
        )
    elif (
        may_hide_tools
        and settings.answer_format == "auto"
        and isinstance(kind, FreeAnswer)
        and not request.get("tools")
    ):
        kind = ToolCallAnswer(None, None, kind, free_text=free_text, ordered=ordered, effect=own.effect)
    return CustomAnswer(kind, own) if own.extract or own.same or own.key else kind


def _of_text(
    settings: Settings, request: Request, enforces_schemas: bool, own: OwnFunctions, judge: Judge
) -> AnswerKind:
    if settings.labels and _json_format(request) is None:
        return LabelAnswer(settings.labels)
    if _wants_object(settings, request):
        return _object_kind(settings, request, enforces_schemas, own)
    if settings.answer_format in KINDS:
        return KINDS[settings.answer_format]()
    return FreeAnswer(judge, boxes_are_math=settings.answer_format == "auto")


def _object_kind(settings: Settings, request: Request, enforces_schemas: bool, own: OwnFunctions) -> ObjectAnswer:
    asked, schema, name = _json_format(request), settings.answer_schema, ""
    if asked and schema is None and isinstance(asked.get("json_schema"), dict):
        schema, name = asked["json_schema"].get("schema"), str(asked["json_schema"].get("name", ""))
    kind = ObjectAnswer(schema, own.parse, settings.free_text or (), name)
    # A grammar for the reply would leave the model no way to call a tool.
    if not asked and not offers_tools(request):
        described = {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}
        kind.request = {"response_format": {"type": "json_object"} if schema is None else described}
    if settings.answer_format == "auto" and (asked or (kind.request and enforces_schemas)):
        kind.instruction = ""
    return kind


def offers_tools(request: Request) -> bool:
    return request.get("tool_choice") != "none" and bool(function_tools(request.get("tools") or ()))


def _json_format(request: Request) -> Request | None:
    asked = request.get("response_format")
    return asked if isinstance(asked, dict) and asked.get("type") in ("json_schema", "json_object") else None


def _wants_object(settings: Settings, request: Request) -> bool:
    by_request = (settings.answer_format == "auto" or bool(settings.labels)) and _json_format(request) is not None
    return by_request or settings.answer_format == "json" or settings.answer_schema is not None


def shapes_replies(request: Request) -> bool:
    """Whether the request says by itself what kind of answer is wanted."""
    return offers_tools(request) or _json_format(request) is not None


def with_fitting_measure(settings: Settings, request: Request) -> Settings:
    """A grammar masks most listed tokens, so a forced token looks unsure to `top_k`, but not to `top_token`."""
    forces_call = offers_tools(request) and request.get("tool_choice") not in (None, "auto")
    by_grammar = forces_call or _json_format(request) or _wants_object(settings, request)
    return merged(settings, {"confidence_measure": "top_token"}) if by_grammar else settings


def likely_format(reply: str) -> str:
    """The answer format that a reply with no stated answer looks like."""
    if ObjectAnswer().read(reply):
        return "json"
    is_code = KINDS["code"]().read(reply) or reply.lstrip().startswith(
        ("SELECT ", "DELETE ", "UPDATE ", "INSERT ", "def ")
    )
    return "code" if is_code else "free"
