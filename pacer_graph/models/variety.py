"""Whether a model's equal replies mean that it is sure, or only that it could not have said anything else."""

import asyncio
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from cachetools import LRUCache
from langchain_core.messages import HumanMessage

from pacer_graph.background import together
from pacer_graph.models.base import SAMPLING_FIELDS, CallOptions, Generation, Model, Request
from pacer_graph.records import Completion

Variety = Literal["varies", "greedy", "copies"]
"""A server that `copies` gives one sample as all the choices of a request, though separate requests differ."""

QUESTION = "Write eight random numbers between 100 and 999, and nothing else."
_SAMPLES = 3
_TOKENS = 64
_SECONDS = 30.0
_MOST_KEPT = 64


class VarietyTest:
    """Asks one model for something random, once for each set of sampling values."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._found: LRUCache[str, Variety] = LRUCache(_MOST_KEPT)
        self._turn = asyncio.Lock()

    def known(self, fields: Mapping[str, Any]) -> Variety | None:
        return self._found.get(repr(_sampling(fields)))

    def note(self, fields: Mapping[str, Any], variety: Variety) -> None:
        self._found[repr(_sampling(fields))] = variety

    async def run(self, fields: Mapping[str, Any], options: CallOptions) -> Variety | None:
        """None if the model could not be asked."""
        async with self._turn:
            if self.known(fields) is None and (found := await self._ask(_sampling(fields), options)):
                self.note(fields, found)
        return self.known(fields)

    async def _ask(self, sampling: dict[str, Any], options: CallOptions) -> Variety | None:
        model, options = self._model, replace(options, budgeted=False)
        request = Request("test of variety", [HumanMessage(QUESTION)], _TOKENS, fields=sampling, may_wait=lambda: False)
        shared: list[Completion] = []
        if model.most_together(sampling, options) > 1:
            shared = await _ended(model.start_together([request] * _SAMPLES, options, [None] * _SAMPLES))
            if _differ(shared):
                return "varies"
        apart = await _ended([model.start(request, options) for _ in range(_SAMPLES)])
        if _differ(apart):
            return "copies" if len(shared) > 1 else "varies"
        if len(apart) < _SAMPLES:
            return None
        # Hidden thinking can use up the tokens, and a filter can give one refusal to all. Those show nothing, and the
        # second does not outweigh a temperature that someone has chosen.
        has_temperature = "temperature" in {**model.fields, **sampling}
        is_telling = len(re.findall(r"\d{3}", apart[0].text)) > 3 if has_temperature else any(wording_of(apart[0]))
        return "greedy" if is_telling else "varies"


def wording_of(said: Completion) -> tuple[str, ...]:
    """All that a model wrote, without the ids that its server adds."""
    return said.text, *(call["name"] + call["arguments"] for call in said.tool_calls)


def _sampling(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: fields[name] for name in SAMPLING_FIELDS if name in fields}


def _differ(replies: Sequence[Completion]) -> bool:
    return len(set(map(wording_of, replies))) > 1


async def _ended(generations: Sequence[Generation]) -> list[Completion]:
    return [one for one in await completions_within(_SECONDS, generations) if one.status in ("finished", "truncated")]


async def completions_within(seconds: float, generations: Sequence[Generation]) -> list[Completion]:
    """Await the generations, and cancel those that take longer."""
    timers = [asyncio.get_running_loop().call_later(seconds, one.cancel) for one in generations]
    try:
        return await together(one.completion() for one in generations)
    finally:
        for timer in timers:
            timer.cancel()
