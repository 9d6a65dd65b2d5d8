"""The user's own test of an answer. One that it rejects is no answer."""

import asyncio
import inspect
import json
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Iterator, Mapping, Set, ValuesView
from copy import deepcopy
from subprocess import CompletedProcess

from pacer_graph import background
from pacer_graph.answers.custom import Check, OwnFunctions
from pacer_graph.answers.kind import Answer, AnswerKind
from pacer_graph.engine.question import Question

_LONGEST_REASON = 500


class Checker:
    """Runs the check once for each distinct answer of a run."""

    def __init__(
        self,
        own: OwnFunctions,
        question: Question,
        kind: AnswerKind,
        known: Mapping[str, str | None],
        callers_loop: asyncio.AbstractEventLoop | None,
    ) -> None:
        """`known` has the answers that were checked before a resume, each with the reason if it was rejected."""
        self._own, self._question, self._kind = own, question, kind
        self._known = dict(known)
        self._loop = callers_loop or "checks"
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def why_rejected(self, answer: Answer) -> str | None:
        """None if the answer passes. An empty list of calls always does, or a check could force an agent to act."""
        if self._own.check is None or (answer.shape == "calls" and not answer.calls):
            return None
        # Calls agree in any order, but they run in one.
        key = answer.text if answer.calls == self._kind.answer(answer.text).calls else repr(answer.calls)
        async with self._turns[key]:
            if key not in self._known:
                self._known[key] = await self._run(self._own.check, answer)
        return self._known[key]

    async def _run(self, check: Check, answer: Answer) -> str | None:
        try:
            result = await asyncio.to_thread(lambda: check(self._as_the_user_asked(answer)))
            if inspect.isawaitable(result):  # on the caller's loop, where their own clients work
                result = await background.run(_awaited(result), self._loop)
            if await asyncio.to_thread(_passes, result):
                return None
        except Exception as error:
            return f"your check raised {type(error).__name__}: {error}"[:_LONGEST_REASON].rstrip(": ")
        if result is None:
            return "your check returned None, and has to return True for an answer that passes"
        return f"your check returned {result!r:.{_LONGEST_REASON if isinstance(result, str) else 80}}"

    def _as_the_user_asked(self, answer: Answer) -> object:
        output = self._question.output
        if answer.calls and self._question.output_is_call:
            text = json.dumps(answer.calls[0]["args"])
            return output.model_validate_json(text) if output else json.loads(text)
        is_output = answer.shape == "object" and not self._own.extract
        return output.model_validate_json(answer.text) if output and is_output else deepcopy(answer.value)


def _passes(result: object, *, is_item: bool = False) -> bool:
    """Python takes "why not", `(False, "why")`, `[None]` and a failed process for true, but their author does not."""
    match result:
        case tuple((bool(verdict), str())):
            return verdict
        case str() if not is_item:
            return False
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
