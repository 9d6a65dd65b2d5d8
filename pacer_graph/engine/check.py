"""The user's own test of an answer. One that it rejects is no answer."""

import asyncio
import dis
import inspect
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Set, ValuesView
from itertools import pairwise
from subprocess import CompletedProcess
from typing import Any

from pacer_graph import background
from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.models.messages import reply_message
from pacer_graph.records import Completion

Check = Callable[[Any], object]

_LONGEST_REASON = 500


class Checker:
    """Runs the check once for each distinct answer of a run."""

    def __init__(
        self, own: OwnFunctions, known: Mapping[str, str | None], callers_loop: asyncio.AbstractEventLoop | None
    ) -> None:
        """`known` has the answers that earlier steps checked, each with the reason if it was rejected."""
        self._check, self._only_calls = own.check, own.checks_only_calls
        self._parse_call = (own.parse or json.loads) if own.parses_calls else None
        self._known = dict(known)
        self._loop = callers_loop or "checks"
        self._turns: dict[str, asyncio.Lock] = {}

    async def why_rejected(self, kind: AnswerKind, answer: str, said: Completion | None = None) -> str | None:
        """None if the answer passes. With `said`, its calls are shown in the order in which they would run."""
        key, calls = answer, kind.tool_calls_of(answer) if self._check else []
        if self._check is None or (self._only_calls and not calls):
            return None
        in_order = (
            reply_message("", kind.mended_reply(answer, "", said.tool_calls).tool_calls, {}) if said and calls else None
        )
        if in_order and (order := [{"name": c["name"], "args": c["args"]} for c in in_order.tool_calls]) != calls:
            key = repr(order)
        async with self._turns.setdefault(key, asyncio.Lock()):
            if key not in self._known:
                used = in_order.tool_calls if in_order else await asyncio.to_thread(kind.as_used, answer)
                if calls and self._parse_call:  # the call only carries the object that the user asked for
                    used = await asyncio.to_thread(self._parse_call, json.dumps(calls[0]["args"]))
                self._known[key] = await self._run(self._check, used)
        return self._known[key]

    async def _run(self, check: Check, used: object) -> str | None:
        try:
            result = await asyncio.to_thread(check, used)
            if inspect.isawaitable(result):  # on the caller's loop, where their own clients work
                result = await background.run(_awaited(result), self._loop)
            if self._only_calls and isinstance(result, str):
                return f"your check said: {result}"[:_LONGEST_REASON]
            if await asyncio.to_thread(_passes, result) or (result is None and _only_ever_rejects(check)):
                return None
        except Exception as error:
            return f"your check raised {type(error).__name__}: {error}"[:_LONGEST_REASON].rstrip(": ")
        return f"your check returned {result!r:.80}"


def _passes(result: object, *, is_item: bool = False) -> bool:
    """Python takes `(False, "why")`, `[None]`, a failed process and a coroutine for true, but their author does not."""
    match result:
        case tuple((bool(verdict), str())):
            return verdict
        case CompletedProcess():
            return result.returncode == 0
        case tuple() if is_item:  # a row of data, which may hold 0 or None
            return bool(result)
        case list() | tuple() | Set() | ValuesView() | Iterator():
            verdicts = [_passes(item, is_item=True) for item in result]
            return bool(verdicts) and all(verdicts)
    if inspect.iscoroutine(result):
        result.close()
    return not isinstance(result, Awaitable | AsyncIterator) and bool(result)


async def _awaited(result: Awaitable[object]) -> object:
    return await result


def _only_ever_rejects(check: Check) -> bool:
    """Whether it has no way to return anything but None or False, so that None has to mean that all is well.

    A function that asserts and returns nothing is one. One that returns a regular expression's match is not.
    """
    function = inspect.unwrap(getattr(check, "func", check))
    function = function if inspect.isroutine(function) else type(function).__call__
    if not hasattr(function, "__code__"):
        return False
    steps = pairwise(dis.get_instructions(function))
    returned = (
        last if step.opname == "RETURN_VALUE" and not step.is_jump_target else step
        for last, step in steps
        if step.opname in ("RETURN_VALUE", "RETURN_CONST")
    )
    return all(step.opname.endswith("_CONST") and not step.argval for step in returned)
