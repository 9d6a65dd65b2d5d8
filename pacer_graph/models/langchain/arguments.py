"""From a request to the call of one chat model, which may have wrappers and its own names for things."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.runnables import Runnable, RunnableBinding, RunnableConfig, RunnableLambda, RunnableWithFallbacks
from langchain_core.runnables.config import merge_configs
from langchain_core.runnables.configurable import DynamicRunnable, RunnableConfigurableFields
from langchain_core.runnables.retry import RunnableRetry
from langchain_core.utils.function_calling import convert_to_openai_tool
from langchain_openai.chat_models.base import BaseChatOpenAI

from pacer_graph import private_api
from pacer_graph.errors import InputError
from pacer_graph.models.base import PLAIN_PURPOSES, CallOptions, Request
from pacer_graph.models.call import server_at
from pacer_graph.models.fields import (
    CONSTRAINING_FIELDS,
    SAMPLING_FIELDS,
    SEED_FIELDS,
    SHAPING_FIELDS,
    THINKING_FIELDS,
    is_hosted,
    response_format_of,
)
from pacer_graph.models.messages import asking_for_json, conversation_for
from pacer_graph.models.openai.body import strict_format_of

_LIMIT_NAMES = ("max_tokens", "max_completion_tokens", "max_output_tokens", "num_predict", "max_new_tokens")
_URL_NAMES = ("anthropic_api_url", "base_url", "api_base", "endpoint", "endpoint_url")
_SURELY_ALLOWED_LIMIT = 4096
_MORE_FIELDS = ("extra_body", "model_kwargs")
_NOT_FOR_A_GROUPING = (
    *SHAPING_FIELDS,
    *CONSTRAINING_FIELDS,
    "format",
    "output_config",
    private_api.STRUCTURED_OUTPUT_NOTE,
)

_DICTS = ("model_kwargs", "extra_body", "options", "generation_config")


class Bound(NamedTuple):
    """A model, with the arguments and the config that its wrappers would call it with."""

    model: Runnable[Any, Any]
    arguments: dict[str, Any]
    config: RunnableConfig


def first_choice(bound: Bound) -> Bound:
    """The chat model that is asked first, inside any bound arguments, configuration, retries and fallbacks."""
    bound = _unbound(bound)
    return first_choice(inner[0]) if (inner := _inside(bound)) else bound


def all_choices(bound: Bound) -> list[Bound]:
    """The chat model that is asked first, and its fallbacks."""
    bound = _unbound(bound)
    return [choice for inner in _inside(bound) for choice in all_choices(inner)] or [bound]


async def ask_through(bound: Bound, ask: Callable[[Bound], Awaitable[None]]) -> None:
    """Call `ask` with each chat model as its retries and fallbacks say, until one call does not raise.

    LangChain's `astream` never retries, and falls back only before the first token. So the wrappers are invoked, around
    steps that stream.
    """

    def step(inner: Bound) -> Runnable[None, None]:
        async def run(_: None) -> None:
            await ask_through(inner, ask)

        return RunnableLambda(run)

    bound = await asyncio.to_thread(_unbound, bound)  # a configurable model is built anew, which may block
    if not (steps := list(map(step, _inside(bound)))):
        await ask(bound)
    elif isinstance(bound.model, RunnableRetry):
        await bound.model.model_copy(update={"bound": steps[0], "kwargs": {}}).ainvoke(None, {"callbacks": []})
    elif isinstance(bound.model, RunnableWithFallbacks):
        handled = bound.model.exceptions_to_handle
        await steps[0].with_fallbacks(steps[1:], exceptions_to_handle=handled).ainvoke(None, {"callbacks": []})


def _inside(bound: Bound) -> list[Bound]:
    model, arguments, config = bound
    if isinstance(model, RunnableRetry):
        return [Bound(model.bound, {**model.kwargs, **arguments}, config)]
    choices = model.runnables if isinstance(model, RunnableWithFallbacks) else ()
    return [Bound(choice, arguments, config) for choice in choices]


def _unbound(bound: Bound) -> Bound:
    model, arguments, config = bound
    if isinstance(model, RunnableBinding):
        return _unbound(Bound(model.bound, {**model.kwargs, **arguments}, merge_configs(model.config, config)))
    if isinstance(model, DynamicRunnable):
        chosen, config = model.prepare(config)
        if isinstance(model, RunnableConfigurableFields) and "streaming" not in model.default.model_fields_set:
            # The copy has every field set, and LangChain takes a `streaming` that was set to false for an order.
            getattr(chosen, "model_fields_set", set()).discard("streaming")
        return _unbound(Bound(chosen, arguments, config))
    if (configured := private_api.configured_model(model, config)) is not None:
        return _unbound(Bound(configured, arguments, config))
    return bound


class Prepared(NamedTuple):
    model: Runnable[Any, Any]
    """A model's `bind_tools` may give another one."""
    changes: dict[str, Any]
    """To the fields of the model."""
    arguments: dict[str, Any]
    messages: Sequence[BaseMessage]
    is_structured: bool
    """Whether the model's own structured output was asked for, which may come as the call of a tool."""


def name_of(model: object) -> str:
    names = (getattr(model, field, None) for field in ("model_name", "model", "model_id", "deployment_name"))
    return next((name for name in names if isinstance(name, str) and name), type(model).__name__)


def url_of(model: object) -> str | None:
    sdk_url = getattr(getattr(model, "root_async_client", None), "base_url", None)
    return next((str(url) for url in (sdk_url, *(getattr(model, name, None) for name in _URL_NAMES)) if url), None)


def server_of(model: object) -> str:
    """A class with no address has one server. A model with no name either may hide anything, and is only itself."""
    if url := url_of(model):
        return server_at(url)
    return f"object {id(model)}" if name_of(model) == type(model).__name__ else type(model).__name__


def provider_of(model: object) -> str | None:
    provider = private_api.traced_provider(model) if isinstance(model, BaseChatModel) else None
    return "openai" if isinstance(model, BaseChatOpenAI) else provider


def own_limit(bound: Bound) -> int | None:
    values = (bound.arguments.get(name) or getattr(bound.model, name, None) for name in _LIMIT_NAMES)
    return next((value for value in values if isinstance(value, int) and value > 0), None)


def own_fields(bound: Bound) -> dict[str, Any]:
    """The sampling values, tools and format that the user gave the model, as OpenAI's API spells them."""
    given = bound.arguments
    fields = sampling_of(bound, [*SAMPLING_FIELDS, *THINKING_FIELDS])
    fields["response_format"] = response_format_of(given.get("response_format"))
    return {name: value for name, value in (fields | tools_of(given)).items() if value is not None}


def tools_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The `tools` and `tool_choice` among a chat model's arguments, as OpenAI's API spells them."""
    if not (tools := arguments.get("tools")):
        return {}
    choice = arguments.get("tool_choice")
    if isinstance(choice, Mapping) and "function" not in choice:  # Anthropic's form
        named = choice.get("name")
        choice = {"type": "function", "function": {"name": named}} if named else choice.get("type")
    return {
        "tools": [tool if is_hosted(tool) else convert_to_openai_tool(tool) for tool in tools],
        "tool_choice": "required" if choice == "any" else choice,
    }


def prepare(bound: Bound, request: Request, options: CallOptions, own: Mapping[str, Any]) -> Prepared:
    """`own` are the fields that the user bound, which the model already has in its own form."""
    model, arguments, messages = bound.model, dict(bound.arguments), request.messages
    shaped: Runnable[Any, Any] | None = None
    fields = {
        name: value
        for name, value in request.fields.items()
        if not (name in arguments and name in SHAPING_FIELDS and value == own.get(name))
    }
    if request.purpose in PLAIN_PURPOSES:
        arguments, fields = _unconstrained(arguments), _unconstrained(fields)
    shaping = {name: fields.pop(name) for name in SHAPING_FIELDS if name in fields}
    if "tools" in shaping:
        shaped = _with_tools(model, shaping, options.originals)
    elif (asked := shaping.get("response_format")) and (
        shaped := _with_format(model, asked, options.originals)
    ) is None:
        messages = asking_for_json(messages, asked)
    if shaped is not None:
        model, more, _ = first_choice(Bound(shaped, {}, {}))
        arguments |= more
    if strict := strict_format_of(arguments.get("response_format")) if isinstance(model, BaseChatOpenAI) else None:
        arguments["response_format"] = strict  # given the class, the SDK would raise on a reply that we can mend
    arguments |= {
        name: options.originals[name]
        for name in ("extra_headers", "extra_query", "timeout")
        if name in options.originals
    }

    limit_is_set = fields.pop("max_tokens", None) is not None
    arguments |= fields
    changes = _changes(Bound(model, arguments, {}), request, limit_is_set=limit_is_set)
    for name in (*changes, *SEED_FIELDS, *(_LIMIT_NAMES if changes.keys() & _LIMIT_NAMES else ())):
        arguments.pop(name, None)
    if "top_k" in arguments and isinstance(model, BaseChatOpenAI):  # OpenAI's SDK does not know it
        arguments["extra_body"] = {
            **(model.extra_body or {}),
            **arguments.get("extra_body", {}),
            "top_k": arguments.pop("top_k"),
        }
    ours = {name: changes.get(name) for name in SEED_FIELDS}
    ours |= {name: value for name, value in changes.items() if name == "num_predict"}
    ours |= {name: request.fields[name] for name in SAMPLING_FIELDS if name in request.fields}
    changes |= dicts_with_ours(vars(model), ours)
    arguments |= dicts_with_ours(arguments, ours)
    changes = {name: value for name, value in changes.items() if getattr(model, name) != value}
    readable = conversation_for(name_of(model), messages, provider_of(model), is_guest=options.is_guest)
    return Prepared(model, changes, arguments, readable, shaped is not None and "tools" not in shaping)


def _changes(bound: Bound, request: Request, *, limit_is_set: bool) -> dict[str, Any]:
    """Values go into the model's own fields where it has them, because each class sends those in its own way."""
    model = bound.model
    has = getattr(type(model), "model_fields", {})
    wanted: dict[str, Any] = {name: request.fields[name] for name in SAMPLING_FIELDS if name in request.fields}
    # A limit above what the model allows is an error, and ours is also enforced by closing the stream.
    cap = (getattr(model, "profile", None) or {}).get("max_output_tokens")
    if limit_is_set or request.limit < (own_limit(bound) or cap or _SURELY_ALLOWED_LIMIT):
        wanted |= dict.fromkeys(_LIMIT_NAMES, min(request.limit, cap or request.limit))
    if isinstance(model, BaseChatOpenAI) and private_api.uses_responses_api(model, bound.arguments):
        wanted["seed"] = None  # that API has neither seeds nor logprobs
    else:
        wanted |= dict.fromkeys(SEED_FIELDS, request.seed)
        if request.logprobs and "top_logprobs" in has:
            wanted |= {"logprobs": True, "top_logprobs": request.logprobs.listed}
    if "thinking" in request.fields:
        wanted["thinking"] = request.fields["thinking"]
    if getattr(model, "stream_usage", True) is None:
        wanted["stream_usage"] = True
    if request.purpose in PLAIN_PURPOSES:
        wanted |= dict.fromkeys(("thinking", "format", "logit_bias"))
        wanted |= {"reasoning": False} if "num_predict" in has else {}
        wanted |= {name: _unconstrained(given) for name in _MORE_FIELDS if (given := getattr(model, name, None))}
    return {name: value for name, value in wanted.items() if name in has}


def _unconstrained(fields: Mapping[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in fields.items() if name not in _NOT_FOR_A_GROUPING}
    return kept | {name: _unconstrained(kept[name]) for name in _MORE_FIELDS if kept.get(name)}


def _with_tools(model: Any, shaping: Mapping[str, Any], originals: Mapping[str, Any]) -> Any:
    choice, given = shaping.get("tool_choice"), dict(originals.get("tool_options", {}))
    if choice == "none":
        return model
    if isinstance(choice, Mapping) and "function" in choice:
        choice = choice["function"]["name"]
    given |= {"tool_choice": "any" if choice == "required" else choice}
    given |= {"response_format": originals.get("response_format", shaping.get("response_format"))}
    if "parallel_tool_calls" in inspect.signature(getattr(model, "bind_tools", _with_tools)).parameters:
        given["parallel_tool_calls"] = shaping.get("parallel_tool_calls")
    try:
        own = [tool for tool in originals.get("tools", shaping["tools"]) if not is_hosted(tool)]
        tools = [*own, *filter(is_hosted, shaping["tools"])]
        return model.bind_tools(tools, **{name: value for name, value in given.items() if value is not None})
    except (NotImplementedError, AttributeError):
        raise InputError(f"{type(model).__name__} cannot call tools, because it has no bind_tools.") from None


def _with_format(model: Any, asked: Mapping[str, Any], originals: Mapping[str, Any]) -> Any:
    """The model as its own `with_structured_output` calls it. None if it has no way to enforce the format."""
    if asked.get("type") == "text":
        return model
    schema, given = originals.get("response_format"), dict(originals.get("format_options", {}))
    if not isinstance(schema, type):
        described = asked.get("json_schema", {})
        schema = described.get("schema") and {**described["schema"], "title": described.get("name", "answer")}
        given = given or ({"strict": True} if described.get("strict") else {} if schema else {"method": "json_mode"})
    with suppress(NotImplementedError, AttributeError, ValueError, TypeError, LookupError):
        return model.with_structured_output(schema, **given).first
    return None


def sampling_of(bound: Bound, names: Sequence[str] = SAMPLING_FIELDS) -> dict[str, Any]:
    """A class may keep these values in fields, in arguments or in a dict among either."""
    own = vars(bound.model)
    places = [own, *_dicts_in(own).values(), bound.arguments, *_dicts_in(bound.arguments).values()]
    return {name: place[name] for place in places for name in names if place.get(name) is not None}


def dicts_with_ours(place: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """Those dicts among a model's fields or arguments that would otherwise win over our values or fix the seed.

    One of `ours` that is None takes the model's away.
    """
    changed = {}
    for name, values in _dicts_in(place).items():
        # Ollama's `options` take the place of all the model's fields, so ours have to go there too.
        relevant = {key: value for key, value in ours.items() if key in values or name == "options"}
        kept = {key: value for key, value in {**values, **relevant}.items() if value is not None or key not in relevant}
        if kept != values:
            changed[name] = kept
    return changed


def _dicts_in(place: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    return {name: place[name] for name in _DICTS if isinstance(place.get(name), Mapping)}
