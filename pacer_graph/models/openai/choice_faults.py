"""Two faults of servers that take `n`, neither of which gives an error: copied choices, and lost calls."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from pacer_graph.answers.thinking import split_thinking
from pacer_graph.models.base import CallOptions, Request
from pacer_graph.models.openai.adapter import choices_key
from pacer_graph.models.openai.learned_limits import LearnedLimits
from pacer_graph.models.transcript import Transcript
from pacer_graph.models.variety import VarietyTest, wording_of
from pacer_graph.records import Completion

AskAlone = Callable[[], Awaitable[Completion]]

_EMPTY_ALONE_TOO = ("gives empty replies",)


class ChoiceCheck:
    """For the choices of one request. A fault that it finds ends the sharing of requests like this one."""

    def __init__(self, variety: VarietyTest, learned: LearnedLimits, request: Request, options: CallOptions) -> None:
        self._variety, self._learned, self._request, self._options = variety, learned, request, options
        self._loses_calls = False
        self._turn = asyncio.Lock()

    async def trusted(
        self, said: Completion, sent: Mapping[str, Any], choices: Sequence[Transcript], ask_alone: AskAlone
    ) -> Completion:
        """`said`, or else the reply to a request of its own."""
        if said.status != "finished" or "n" not in sent or self._request.purpose != "attempt":
            return said
        if _is_empty(said):
            return await self._in_place_of_empty(said, sent, ask_alone) if sent.get("tools") else said
        if said.shares_request and await self._are_copies(choices):
            self._learned.keep({choices_key(sent): 1})
            return await ask_alone()
        return said

    async def _are_copies(self, choices: Sequence[Transcript]) -> bool:
        fields = self._request.fields
        if self._variety.known(fields) is None:
            ended = [wording_of(choice.completion()) for choice in choices if choice.finish_reason]
            if len(set(ended)) > 1:
                self._variety.note(fields, "varies")
            elif len(ended) > 1:
                await self._variety.run(fields, self._options)
        return self._variety.known(fields) == "copies"

    async def _in_place_of_empty(self, said: Completion, sent: Mapping[str, Any], ask_alone: AskAlone) -> Completion:
        async with self._turn:  # one choice finds out for the others
            if self._learned.get(_EMPTY_ALONE_TOO):
                return said
            if not self._loses_calls:
                again = await ask_alone()
                self._loses_calls = bool(again.tool_calls)
                if self._loses_calls or _is_empty(again):
                    self._learned.keep({choices_key(sent) if self._loses_calls else _EMPTY_ALONE_TOO: 1})
                return again
        return await ask_alone()


def _is_empty(said: Completion) -> bool:
    return said.status == "finished" and not (said.tool_calls or said.refusal or split_thinking(said.text)[1].strip())
