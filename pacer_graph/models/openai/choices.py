"""The choices of one request: sorting a stream's events among them, and what the engine sees of each."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pacer_graph.answers.thinking import split_thinking
from pacer_graph.models.base import CallOptions, Generation, OnTokens, Request
from pacer_graph.models.call import VarietyTest, wording_of
from pacer_graph.models.callbacks import Traced
from pacer_graph.models.errors import Transient
from pacer_graph.models.openai.adapter import Lessons, choices_key
from pacer_graph.models.transcript import Choice, Event, Transcript
from pacer_graph.records import Completion

if TYPE_CHECKING:
    from pacer_graph.models.openai.call import OpenAICall

AskAlone = Callable[[], Awaitable[Completion]]

SERVERS_FAULT = ("error", "abort", "insufficient_system_resource")
"""The finish reasons with which a server breaks a stream off."""
_EMPTY_ALONE_TOO = ("gives empty replies",)


class Choices(Transcript):
    """The transcript of a whole stream. It counts the tokens of all choices, and has ended when they all have."""

    def __init__(
        self,
        parts: Sequence[Transcript],
        cut_at: int,
        on_change: Callable[[], None] = lambda: None,
        *,
        has_running_usage: bool = False,
        counts_each_choice: bool = False,
    ) -> None:
        """At `cut_at` tokens we end a choice, as the server should have.

        `on_change` is called when a choice begins, ends or is counted.
        """
        super().__init__()
        self.parts = parts
        self.latest = 0
        """The choice that spoke last. `fresh_confidences` are its own."""
        self.seen: set[int] = set()
        self.counted: set[int] = set()
        """The ended choices for which the server has sent a usage of their own."""
        self.cut: set[int] = set()
        self.is_spent = False
        """Whether the stream goes on only for choices that we have cut."""
        self.total = 0
        """The server's count of all choices together, which may include tokens that it did not show."""
        self.are_mixed = False
        self._is_single = len(parts) == 1
        self._cut_at, self._on_change = cut_at, on_change
        self._has_running_usage, self._counts_each_choice = has_running_usage, counts_each_choice

    def add(self, event: Event) -> None:
        if self._is_single:
            self._add_to(0, event)
            if event.usage:
                self._add_prompt_usage(event.usage)
            return
        self.response_id = self.response_id or event.id
        choices, usage = event.choices or (), event.usage
        # Only a running usage is of one choice. Any other is kept from the parts.
        is_of_one = len(choices) == 1 and (self._has_running_usage or not usage)
        for choice in choices:
            index = choice.index or 0
            if 0 <= index < len(self.parts) and not self.parts[index].finish_reason:
                self._add_to(index, event if is_of_one else Event(choices=[choice]))
            else:
                self._refuse_if_mixed(choice, index, has_usage=not is_of_one)
        if usage:
            self._add_prompt_usage(usage)
            if not is_of_one:
                self._add_generated(usage.generated)

    def _add_to(self, index: int, event: Event) -> None:
        part, self.latest = self.parts[index], index
        before = part.tokens
        part.add(event)
        self.tokens += part.tokens - before
        self.fresh_confidences = part.fresh_confidences
        if part.tokens >= self._cut_at and not part.finish_reason:
            part.finish_reason = "length"
            self.cut.add(index)
        if part.finish_reason or index not in self.seen:
            self.seen.add(index)
            reasons = {self.parts[one].finish_reason for one in self.seen}
            self.finish_reason = next((one for one in (None, *SERVERS_FAULT) if one in reasons), "stop")
            self.is_spent = bool(self.cut) and all(one.finish_reason for one in self.parts)
            self._on_change()

    def _refuse_if_mixed(self, choice: Choice, index: int, *, has_usage: bool) -> None:
        """Some proxies give every choice the index 0, and the text is then a jumble of several replies."""
        says_more = choice.delta and (choice.delta.content or choice.delta.tool_calls)
        ends_again = choice.finish_reason and not has_usage and len(self.seen) == 1
        if (says_more or ends_again) and index not in self.cut:
            self.are_mixed = True
            raise Transient("it mixed up the choices of one request")

    def _add_generated(self, count: int) -> None:
        part = self.parts[self.latest]
        if self._counts_each_choice and part.finish_reason and self.latest not in self.counted:
            uncounted = max(0, count - part.tokens)
            part.tokens, self.tokens = part.tokens + uncounted, self.tokens + uncounted
            self.counted.add(self.latest)
            self._on_change()
        else:
            self.total = count or self.total


class ChoiceGeneration(Generation):
    """One choice of an `OpenAICall`. If that call cannot finish it, a successor does, and this one passes that on."""

    def __init__(self, call: "OpenAICall", request: Request, on_tokens: OnTokens | None) -> None:
        self.request, self.on_tokens = request, on_tokens
        self.transcript = Transcript()
        self.traced: Traced | None = None
        """None if no callback listens."""
        self.is_held = False
        """Whether it has ended, and waits for the stream's usage."""
        self.is_released = False
        self._call = call
        self._lost_tokens = 0
        self._try_id = uuid.uuid4()
        self._released = asyncio.Event()
        self._result: Completion | BaseException = Completion("cancelled", requests=0)
        self._successor: Generation | None = None

    @property
    def tokens(self) -> int:  # type: ignore[override]
        return self._lost_tokens + self.transcript.tokens + (self._successor.tokens if self._successor else 0)

    @property
    def holds_stream(self) -> bool:  # type: ignore[override]
        return (self._successor or self._call).holds_stream

    @property
    def has_ended(self) -> bool:  # type: ignore[override]
        return self._successor.has_ended if self._successor else self.transcript.finish_reason is not None

    @property
    def has_failed(self) -> bool:  # type: ignore[override]
        return (self._successor or self._call).has_failed

    @property
    def try_id(self) -> uuid.UUID:  # type: ignore[override]
        return self._successor.try_id if self._successor else self._try_id

    @property
    def confidences(self) -> Sequence[float]:  # type: ignore[override]
        return (self._successor or self.transcript).confidences

    @property
    def is_whole(self) -> bool:
        return self.transcript.finish_reason not in (None, *SERVERS_FAULT)

    def cancel(self) -> None:
        self.cancelled = True
        if self._successor:
            self._successor.cancel()
        else:
            self._call.close_if_unneeded()

    async def completion(self) -> Completion:
        completion = await self._own_completion()
        if self._successor is None:
            return await self._call.checked(self, completion)
        again = await self._successor.completion()
        if not completion.requests:
            return again
        return replace(
            again,
            lost_tokens=again.lost_tokens + completion.lost_tokens + completion.tokens,
            requests=again.requests + completion.requests,
            shares_request=completion.shares_request,
        )

    def begin_try(self, transcript: Transcript) -> None:
        self._lost_tokens += self.transcript.tokens
        self.transcript, self.is_held, self._try_id = transcript, False, uuid.uuid4()
        self._loop = asyncio.get_running_loop()

    async def hand_over(self) -> None:
        """Give the new tokens to the engine and the callbacks, either of which may cancel."""
        text, confidences = self.transcript.take()
        if self.on_tokens:
            self.on_tokens(text, confidences)
        if self.traced:
            await self.traced.tokens(self._cancel_from_any_thread, text, confidences)
            if self.cancelled:  # before the stream reads another event
                self.cancel()

    def release(self, result: Completion | BaseException | None, successor: Generation | None = None) -> None:
        """End its part in the call. `result` is what the call generated for it or raised, if anything."""
        self._result = self._result if result is None else result
        self._successor, self.is_released = successor, True
        self._released.set()

    def _cancel_from_any_thread(self) -> None:
        self.cancelled = True
        self._loop.call_soon_threadsafe(self.cancel)

    async def _own_completion(self) -> Completion:
        try:
            await self._call.run_until(self._released)
            if isinstance(result := self._result, BaseException):
                raise result
            if self.transcript.fresh_confidences and result.tokens:
                await self.hand_over()
            if self.traced:
                await self.traced.catch_up()
        except BaseException as error:
            if self.traced:
                await self.traced.fail(error)
            raise
        if self.traced:
            ending = "cancelled" if result.status == "cancelled" else self.transcript.finish_reason
            await (self.traced.fail(result.error) if result.error else self.traced.end(result, ending))
        return result


class ChoiceCheck:
    """Finds two faults of servers that take `n`, neither of which gives an error: copied choices, and lost calls.

    Either one ends the sharing of requests like this one.
    """

    def __init__(self, variety: VarietyTest, lessons: Lessons, request: Request, options: CallOptions) -> None:
        self._variety, self._lessons, self._request, self._options = variety, lessons, request, options
        self._loses_calls = False
        self._turn = asyncio.Lock()

    async def trusted(
        self, completion: Completion, sent: Mapping[str, Any], choices: Sequence[Transcript], ask_alone: AskAlone
    ) -> Completion:
        """`completion`, or else the reply to a request of its own."""
        if completion.status != "finished" or "n" not in sent or self._request.purpose != "attempt":
            return completion
        if _is_empty(completion):
            return await self._in_place_of_empty(completion, sent, ask_alone) if sent.get("tools") else completion
        if completion.shares_request and await self._are_copies(choices):
            self._lessons[choices_key(sent)] = 1
            return await ask_alone()
        return completion

    async def _are_copies(self, choices: Sequence[Transcript]) -> bool:
        fields = self._request.fields
        if self._variety.known(fields) is None:
            ended = [wording_of(choice.completion()) for choice in choices if choice.finish_reason]
            if len(set(ended)) > 1:
                self._variety.note(fields, "varies")
            elif len(ended) > 1:
                await self._variety.run(fields, self._options)
        return self._variety.known(fields) == "copies"

    async def _in_place_of_empty(
        self, completion: Completion, sent: Mapping[str, Any], ask_alone: AskAlone
    ) -> Completion:
        async with self._turn:  # one choice finds out for the others
            if self._lessons.get(_EMPTY_ALONE_TOO):
                return completion
            if not self._loses_calls:
                again = await ask_alone()
                self._loses_calls = bool(again.tool_calls)
                if self._loses_calls or _is_empty(again):
                    self._lessons[choices_key(sent) if self._loses_calls else _EMPTY_ALONE_TOO] = 1
                return again
        return await ask_alone()


def _is_empty(completion: Completion) -> bool:
    return completion.status == "finished" and not (
        completion.tool_calls or completion.refusal or split_thinking(completion.text)[1].strip()
    )
