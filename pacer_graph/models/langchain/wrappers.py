"""Seeing through what LangChain puts around a chat model: bound arguments, configuration, retries and fallbacks."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from langchain_core.runnables import Runnable, RunnableBinding, RunnableConfig, RunnableLambda, RunnableWithFallbacks
from langchain_core.runnables.config import merge_configs
from langchain_core.runnables.configurable import DynamicRunnable, RunnableConfigurableFields
from langchain_core.runnables.retry import RunnableRetry


class Bound(NamedTuple):
    """A model, with the arguments and the config that its wrappers would call it with."""

    model: Runnable[Any, Any]
    arguments: dict[str, Any]
    config: RunnableConfig


def first_choice(bound: Bound) -> Bound:
    """The chat model that is asked first."""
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
    if type(model).__name__ == "_ConfigurableModel":  # of `init_chat_model`, whose package we do not depend on
        return _unbound(Bound(model._model(config), arguments, config))  # type: ignore[attr-defined]
    return bound
