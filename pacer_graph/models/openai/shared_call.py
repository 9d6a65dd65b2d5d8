"""One request with `n`, through which several attempts pay for their prompt once."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pacer_graph.background import now
from pacer_graph.models.base import CallOptions, OnTokens, Request
from pacer_graph.models.errors import ContextOverflow, Denied, ServerError, Transient, Unavailable
from pacer_graph.models.openai.adapter import choices_key, is_about_choices, shape_of
from pacer_graph.models.openai.bodies import limit_of
from pacer_graph.models.openai.call import OpenAICall
from pacer_graph.models.openai.choice_faults import ChoiceCheck
from pacer_graph.models.openai.choices import Choices
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.learned_limits import Key, LearnedLimits
from pacer_graph.models.openai.shared_choice import SharedChoice
from pacer_graph.models.openai.stream import SERVERS_FAULT, Stream
from pacer_graph.models.openai.tracing import Traced
from pacer_graph.models.streaming import StreamingModel
from pacer_graph.records import Completion

_BATCH = 32  # no threshold waits for these tokens, so only a callback needs them sooner
_SECONDS_TO_SHOW_A_SECOND_CHOICE = 2.0
# Most servers send the usage after the last choice, so an ended choice waits a little for the others.
_WAIT_TOKENS = 256
_LEAST_WAIT_SECONDS = 0.5
_WAIT_SECONDS_IF_COUNTED = 0.1


class SharedCall(OpenAICall):
    """It is tried again like any call until a choice has ended. Those that it then leaves get other requests."""

    def __init__(
        self,
        model: StreamingModel,
        connection: Connection,
        learned: LearnedLimits,
        requests: Sequence[Request],
        options: CallOptions,
        listeners: Sequence[OnTokens],
    ) -> None:
        super().__init__(model, connection, learned, requests[0], options, None)
        self.choices = [SharedChoice(self, *pair) for pair in zip(requests, listeners, strict=True)]
        self._check = ChoiceCheck(model.variety, learned, requests[0], options)
        self._most = len(requests)
        self._asked: list[SharedChoice] = []
        self._sorted: Choices | None = None
        self._task: asyncio.Task[None] | None = None
        self._timers: list[asyncio.TimerHandle] = []
        self._sent_at = 0.0
        self._has_begun = self._is_holding = self._was_told_to_wait = self._is_estimated = False
        self._tokens_told = self._cached_told = self._plain_failures = 0

    async def run_until(self, released: asyncio.Event) -> None:
        """The first choice to wait starts the request, and any that is interrupted ends it."""
        self._task = self._task or asyncio.create_task(self._run())
        try:
            await released.wait()
        except asyncio.CancelledError:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)
            raise

    async def trusted(self, choice: SharedChoice, said: Completion) -> Completion:
        async def ask_alone() -> Completion:
            if choice.cancelled:
                return replace(said, status="cancelled")
            choice.release(said, again := self._model.start(choice.request, self.options, choice.on_tokens))
            return await again.completion()

        return await self._check.trusted(said, self.sent, [one.transcript for one in self._asked], ask_alone)

    def close_if_unneeded(self) -> None:
        waiting = self._open_choices() if self._has_begun else self._waiting_choices()
        has_stragglers = any(choice.cancelled for choice in waiting) or (self._sorted and self._sorted.over_limit)
        if not waiting or (has_stragglers and all(choice.cancelled or choice.has_ended for choice in waiting)):
            self.cancel()

    def adapted(self) -> dict[str, Any]:
        return self.adapter.adapted(self.limit, min(self._most, len(self._waiting_choices())))

    def ask_otherwise(self, error: ServerError) -> bool:
        if self._has_begun:
            return False
        if super().ask_otherwise(error):
            return True
        # Servers refuse `n` in any words, so the request is tried once without it.
        is_suspect = "n" in self.sent and not isinstance(error, Denied | ContextOverflow)
        if is_suspect and self._learned.get(self._takes_n) and not is_about_choices(error):
            self._most = 1  # it has taken such requests, so only a second refusal in a row is a lesson
            self._learned.keep({self._takes_n: None})
        elif is_suspect:
            self.adapter.try_out(choices_key(self.sent), 1)
        return is_suspect

    def new_transcript(self) -> Choices:
        self._sorted = Choices(
            [choice.transcript for choice in self._asked],
            limit_of(self.sent),
            self._on_change,
            has_running_usage=self._has_running_usage,
            counts_each_choice=self._traits.counts_each_choice,
        )
        return self._sorted

    async def send(self) -> None:
        await self._send_once()
        # The server may count each choice as a stream, and would then never take so many.
        while isinstance(self.error, Unavailable) and "n" in self.sent and not self.cancelled:
            if self.error.retry_after:
                self._most = max(1, self._most // 2) if self._was_told_to_wait else self._most
                self._was_told_to_wait = True
                return
            self._most = self.sent["n"] - 1
            await self._send_once()

    async def _send_once(self) -> None:
        self._most = min(self._most, self._model.widest_request)
        self.width = self.adapted().get("n", 1)
        await self.wait_for_room()
        if self.cancelled:
            return
        self.sent = self.adapter.adapted(self.limit, self.width)
        self._asked, self._has_begun = self._waiting_choices()[: self.sent.get("n", 1)], False
        for choice in self._asked:
            choice.begin_try(super().new_transcript())
            choice.traced = Traced(self._connection.chat_fields, self.options)
            await self.start_callbacks(choice.traced, choice.request)
        await self.take_stream()
        is_watched = any(choice.traced and choice.traced.has_handlers for choice in self._asked)
        stream = Stream(self._connection, self.sent, self.begin_try(), self.request.batch if is_watched else _BATCH)
        self._stream, self._sent_at, stream.cancelled = stream, now(), self.cancelled
        try:
            with self.receiving() as activity:
                await stream.read(self._deliver, self._model.stalls, activity)
        finally:
            self._stream = None
            self.give_back_stream()
            for timer in self._timers:
                timer.cancel()
        if self.error and not (self._has_begun and self._has_ended_choices()):
            await self._after_failure(self.error)
        elif not (self.cancelled and not self._has_begun):
            await self._finish()

    @property
    def _takes_n(self) -> Key:
        return "takes n", *shape_of(self.sent)

    @property
    def _has_running_usage(self) -> bool:
        return bool(self.sent.get("stream_options", {}).get("continuous_usage_stats"))

    def _has_ended_choices(self) -> bool:
        ended = (choice.transcript.finish_reason not in (None, *SERVERS_FAULT) for choice in self._asked)
        return any(ended) or not self._waiting_choices()

    def _unasked_choices(self) -> list[SharedChoice]:
        return [choice for choice in self._waiting_choices() if choice not in self._asked]

    def _waiting_choices(self) -> list[SharedChoice]:
        return [choice for choice in self.choices if not choice.is_released]

    def _open_choices(self) -> list[SharedChoice]:
        """Those that wait and that the latest request asked for."""
        return [choice for choice in self._asked if not choice.is_released]

    async def _run(self) -> None:
        try:
            said = await self.completion()
        except BaseException as error:
            for choice in self._waiting_choices():
                choice.fail(error)
            if not isinstance(error, Exception):
                raise
        else:  # no choice came to an end, and the first answers for all that the tries cost
            for index, choice in enumerate(self._waiting_choices()):
                unpaid = replace(said, tokens=0, lost_tokens=0, requests=0, shares_request=True)
                choice.release(
                    unpaid if index else replace(said, prompt_tokens=said.requests and self.adapter.prompt_size)
                )

    async def _after_failure(self, error: ServerError) -> None:
        for choice in self._open_choices():
            traced, choice.traced = choice.traced, None
            if traced:
                await traced.fail(error)
        if "n" in self.sent and type(error) is Transient and not self._has_begun:
            self._plain_failures += 1
            # Some servers answer `n` with HTTP 500, and not all of them say why.
            if is_about_choices(error) or (self._plain_failures > 1 and not self._learned.get(self._takes_n)):
                self.adapter.try_out(choices_key(self.sent), 1)

    async def _deliver(self) -> None:
        choices = self._sorted
        assert choices
        self._begin()
        speaker = self._asked[choices.latest]
        if speaker.is_released:
            choices.parts[choices.latest].take()
        else:
            await speaker.hand_over()
        choices.fresh_confidences = []
        if self._is_holding:
            for choice in self._waiting_choices():
                if choice.ended_at and speaker.tokens > choice.tokens + _WAIT_TOKENS:
                    self._release_early(choice)

    def _begin(self) -> None:
        """The server has read the prompt, so any other request for it now finds it in the cache."""
        if self._has_begun:
            return
        self._has_begun = True
        self.adapter.succeeded()
        self._model.saw_first_token()
        if not self._traits.caches_by_slot:
            self._pass_on(self._unasked_choices())
        if len(self._asked) > 1 and not self._learned.get(self._takes_n):
            self._after(_SECONDS_TO_SHOW_A_SECOND_CHOICE, self._give_up_if_alone)

    def _on_change(self) -> None:
        choices = self._sorted
        assert choices
        if choices.latest > 0 and not self._learned.get(self._takes_n):
            was_given_up = self._asked[choices.latest].is_released
            self._learned.keep({self._takes_n: True, **({choices_key(self.sent): None} if was_given_up else {})})
        choice = self._asked[choices.latest]
        if choice.is_released or choice.transcript.finish_reason in (None, *SERVERS_FAULT):
            return
        self._begin()
        if choices.latest in choices.counted:
            self._release_early(choice)
        elif choice.ended_at is None:
            choice.ended_at, self._is_holding = now(), True
            patience = max(_LEAST_WAIT_SECONDS, now() - self._sent_at)
            self._after(_WAIT_SECONDS_IF_COUNTED if self._has_running_usage else patience, self._release_early, choice)
            self.close_if_unneeded()

    def _after(self, seconds: float, work: Any, *arguments: object) -> None:
        self._timers.append(asyncio.get_running_loop().call_later(seconds, work, *arguments))

    def _release_early(self, choice: SharedChoice) -> None:
        """The last choice stays until the stream ends, which is then at hand."""
        others = [other for other in self._open_choices() if other is not choice]
        if not choice.is_released and not all(other.has_ended for other in others):
            self._release(choice)
            self._give_back_places(1)
            self.close_if_unneeded()
        elif not choice.is_released:
            self._after(_SECONDS_TO_SHOW_A_SECOND_CHOICE, self.cancel)

    def _give_back_places(self, count: int) -> None:
        """The request goes on with fewer choices."""
        if self.holds_stream and self.width > count:
            self.width -= count
            self._model.limiter.leave(count)

    def _give_up_if_alone(self) -> None:
        if self._sorted and len(self._sorted.seen) == 1 and not self._learned.get(self._takes_n):
            self._give_up_on_unseen()

    def _give_up_on_unseen(self) -> None:
        """The server has ignored `n`, or silently capped it."""
        assert self._sorted
        seen = self._sorted.seen
        if unseen := [choice for n, choice in enumerate(self._asked) if n not in seen and not choice.is_released]:
            self._learned.keep({choices_key(self.sent): len(seen)})
            self._give_back_places(len(unseen))
            self._pass_on(unseen)

    def _pass_on(self, choices: Sequence[SharedChoice]) -> None:
        for choice in choices:
            if choice.cancelled:
                choice.release(None)
        wanted = [choice for choice in choices if not choice.cancelled]
        size = self._model.most_together(self.request.fields, self.options)
        for group in (wanted[start : start + size] for start in range(0, len(wanted), size)):
            requests, listeners = [choice.request for choice in group], [choice.on_tokens for choice in group]
            for choice, successor in zip(
                group, self._model.start_together(requests, self.options, listeners), strict=True
            ):
                choice.release(None, successor)

    async def _finish(self) -> None:
        """The stream is over, and gave at least a token or an ending."""
        choices = self._sorted
        assert choices
        self._pass_on(self._unasked_choices())
        if choices.are_mixed:
            self._learned.keep({choices_key(self.sent): 1})
        elif not self.error:
            if not self.cancelled:
                self._give_up_on_unseen()
            if choices.over_limit:
                self.adapter.limit_was_ignored(self.sent)
            await self.check_for_cut(choices.prompt_tokens)
        left, broke = self._waiting_choices(), self.error or Transient("the stream ended before this choice")
        if choices.finish_reason == "length":  # its only choice filled the context
            choices.parts[0].finish_reason = choices.parts[0].finish_reason or "length"
        self._is_estimated = not choices.prompt_tokens
        if self._is_estimated:
            choices.prompt_tokens = self.request.known_prompt_tokens() or self.adapter.prompt_size
        shown = sum(choice.tokens for choice in left)
        hidden = max(choices.total, choices.tokens) - self._tokens_told - shown
        for index, choice in enumerate(left):
            share = hidden * choice.tokens // shown if shown else hidden // (len(left) - index)
            hidden, shown = hidden - share, shown - choice.tokens
            choice.transcript.tokens += share
            is_whole = choice.transcript.finish_reason not in (None, *SERVERS_FAULT) and not choices.are_mixed
            self._release(choice, None if choice.cancelled or (is_whole and isinstance(broke, Transient)) else broke)
        self.error = None

    def _release(self, choice: SharedChoice, error: ServerError | None = None) -> None:
        choices = self._sorted
        assert choices
        index = self._asked.index(choice)
        suffix = f"#{index}" if index else ""  # choices have one id, but equal ones are no copies from a cache
        said = replace(
            self.labelled(choice.transcript.completion()),
            prompt_tokens=choices.prompt_tokens,
            cached_tokens=choices.cached_tokens - self._cached_told,
            shares_request=index > 0,
            usage_is_estimated=self._is_estimated,
            # A try that broke before any choice had ended favours no answer, so it counts against the first alone.
            requests=1 if index else self._earlier_requests + 1,
            lost_tokens=0 if index else self._lost_tokens,
            response_id=f"{choices.response_id}{suffix}" if choices.response_id else None,
        )
        self._tokens_told, self._cached_told = self._tokens_told + said.tokens, choices.cached_tokens
        if choice.cancelled:
            choice.release(replace(said, status="cancelled", reason=None))
        elif error is None:
            choice.release(said)
        else:
            failed: Completion = replace(said, status="failed", reason=str(error), error=error)
            again = self._model.start(choice.request, self.options, choice.on_tokens)
            choice.release(failed, again if isinstance(error, Transient) else None)
