"""One request on the fast path, for any number of choices."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from langchain_core.messages import BaseMessage

from pacer_graph.background import now
from pacer_graph.models.base import CallOptions, OnTokens, Request
from pacer_graph.models.call import Call
from pacer_graph.models.callbacks import Traced
from pacer_graph.models.errors import ContextOverflow, Denied, PromptCut, ServerError, Transient, Unavailable
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.models.openai.adapter import SMALLEST_LIMIT, Adapter, Key, choices_key, is_about_choices, shape_of
from pacer_graph.models.openai.body import TRAITS, chat_body, limit_of
from pacer_graph.models.openai.choices import ChoiceCheck, ChoiceGeneration, Choices
from pacer_graph.models.openai.http import Stream
from pacer_graph.models.transcript import Transcript
from pacer_graph.prompts.messages import estimated_tokens, text_blocks
from pacer_graph.records import ChatMessage, Completion

if TYPE_CHECKING:
    from pacer_graph.models.openai.model import OpenAIModel

_SLOW_CALLBACK_SECONDS = 0.05
_SHARED_BATCH = 32  # no threshold waits for these tokens, so only a callback needs them sooner
_SECONDS_TO_SHOW_A_SECOND_CHOICE = 2.0
# Most servers send the usage after the last choice, so an ended choice is held a little for the others.
_HOLD_TOKENS = 256
_LEAST_HOLD_SECONDS = 0.5
_HOLD_SECONDS_IF_COUNTED = 0.1

_PADDING_TOKENS = 64
_SMALLEST_CONTEXT = 128
_NEAR = 4


class OpenAICall(Call):
    """Asks for all its `choices` at once through `n`, so that they pay for their prompt once.

    The engine sees only the choices. The call is tried again until one of them has ended, and *releases* each when it
    has done what it can for it. One that it cannot finish is passed on to another call.
    """

    transcript: Choices

    def __init__(
        self,
        model: "OpenAIModel",
        requests: Sequence[Request],
        options: CallOptions,
        listeners: Sequence[OnTokens | None],
    ) -> None:
        super().__init__(model, requests[0], options, None)
        self.choices = [ChoiceGeneration(self, *pair) for pair in zip(requests, listeners, strict=True)]
        self.transcript = Choices([], self.limit)
        self._body = chat_body(model.connection, self.request, options)
        self.adapter = Adapter(model.lessons, model.connection, options, self.request, self._body, model.published_cap)
        self.sent: dict[str, Any] = {}
        self._connection, self._lessons = model.connection.for_call(options.originals), model.lessons
        self._traits = TRAITS[options.server["kind"]]
        self._check = ChoiceCheck(model.variety, model.lessons, self.request, options)
        self._is_shared, self._most_choices = len(requests) > 1, len(requests)
        self._task: asyncio.Task[None] | None = None
        self._was_told_to_wait = False
        self._plain_failures = 0

        self._asked: list[ChoiceGeneration] = []
        """The choices that the latest try asked for. What follows is also of that try."""
        self._stream: Stream | None = None
        self._timers: list[asyncio.TimerHandle] = []
        self._sent_at = 0.0
        self._has_begun = self._holds_choices = self._is_estimated = False
        self._released_tokens = self._released_cached_tokens = self._released_cache_writes = 0

    # What a choice asks of its call

    async def run_until(self, released: asyncio.Event) -> None:
        """The first choice to wait starts the request, and any that is interrupted ends it."""
        self._task = self._task or asyncio.create_task(self._run())
        try:
            await released.wait()
        except asyncio.CancelledError:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)
            raise

    def close_if_unneeded(self) -> None:
        waiting = self._open_choices() if self._has_begun else self._waiting_choices()
        has_stragglers = any(choice.cancelled for choice in waiting) or self.transcript.cut
        if not waiting or (has_stragglers and all(choice.cancelled or choice.has_ended for choice in waiting)):
            self.cancel()

    def cancel(self) -> None:
        super().cancel()
        if self._stream:
            self._stream.cancel()

    async def checked(self, choice: ChoiceGeneration, completion: Completion) -> Completion:
        """`completion`, or the reply to a request of the choice's own if sharing has spoilt it."""

        async def ask_alone() -> Completion:
            if choice.cancelled:
                return replace(completion, status="cancelled")
            choice.release(completion, again := self._model.start(choice.request, self.options, choice.on_tokens))
            return await again.completion()

        return await self._check.trusted(completion, self.sent, self.transcript.parts, ask_alone)

    # Trying

    async def _run(self) -> None:
        try:
            await self._try_until_done()
            self._release_unfinished()
        except BaseException as error:
            for choice in self._waiting_choices():
                choice.release(error)
            if not isinstance(error, Exception):
                raise

    async def send(self) -> None:
        await self._send_once()
        # The server may count each choice as a stream, and would then never take so many.
        while isinstance(self.error, Unavailable) and "n" in self.sent and not self.cancelled:
            if self.error.retry_after:
                if self._was_told_to_wait:
                    self._most_choices = max(1, self._most_choices // 2)
                self._was_told_to_wait = True
                return
            self._most_choices = self.sent["n"] - 1
            await self._send_once()

    async def _send_once(self) -> None:
        self._most_choices = min(self._most_choices, self._model.gate.widest_request)
        self._ticket.width = self._next_body().get("n", 1)
        if rate_limiter := self._connection.chat_fields.get("rate_limiter"):
            await self.unless_cancelled(partial(rate_limiter.aacquire, blocking=True))
        await self.take_stream()
        if self.cancelled:
            return
        self.sent = self.adapter.adapted(self.limit, self._ticket.width)
        self._asked, self._has_begun = self._waiting_choices()[: self.sent.get("n", 1)], False
        for choice in self._asked:
            choice.begin_try(self.new_transcript())
            await self._start_callbacks(choice)
        await self.take_stream()
        await self._receive()
        for choice in self._open_choices():
            if choice.traced:
                await choice.traced.catch_up()
        has_ended_one = any(choice.is_whole for choice in self._asked) or not self._waiting_choices()
        if self.error and not (self._has_begun and has_ended_one):
            await self._after_failure(self.error)
        elif self._has_begun or not self.cancelled:
            await self._finish()

    async def _start_callbacks(self, choice: ChoiceGeneration) -> None:
        traced = Traced(self._connection.chat_fields, self.options)
        if not traced.has_handlers:
            return
        choice.traced = traced
        # A slow callback must not sit on a stream that another question could use.
        timer = asyncio.get_running_loop().call_later(_SLOW_CALLBACK_SECONDS, self._ticket.leave)
        if not traced.may_block:
            timer.cancel()
        try:
            await traced.start(choice.request, self.sent)
        finally:
            timer.cancel()

    async def _receive(self) -> None:
        # One token past the limit proves that the server ignores it. A budget cannot spare that token.
        is_exact = self.options.budgeted and not self._traits.obeys_limit
        choices = Choices(
            [choice.transcript for choice in self._asked],
            limit_of(self.sent) + (not is_exact),
            self._on_change,
            has_running_usage=self._has_running_usage,
            counts_each_choice=self._traits.counts_each_choice,
        )
        self.begin_try(choices)
        is_watched = not self._is_shared or any(choice.traced for choice in self._asked)
        stream = Stream(self._connection, self.sent, choices, self.request.batch if is_watched else _SHARED_BATCH)
        self._stream, self._sent_at, stream.cancelled = stream, now(), self.cancelled
        try:
            with self.receiving() as activity:
                await stream.read(self._deliver, self._model.gate, activity)
        finally:
            self._stream = None
            self._ticket.leave()
            for timer in self._timers:
                timer.cancel()

    def _next_body(self) -> dict[str, Any]:
        return self.adapter.adapted(self.limit, min(self._most_choices, len(self._waiting_choices())))

    @property
    def _has_running_usage(self) -> bool:
        return bool(self.sent.get("stream_options", {}).get("continuous_usage_stats"))

    @property
    def _takes_n(self) -> Key:
        """Its lesson is that the server has given several choices to a request like this one."""
        return "takes n", *shape_of(self.sent)

    def _waiting_choices(self) -> list[ChoiceGeneration]:
        return [choice for choice in self.choices if not choice.is_released]

    def _open_choices(self) -> list[ChoiceGeneration]:
        """Those that wait and that the latest try asked for."""
        return [choice for choice in self._asked if not choice.is_released]

    # After a failed try

    async def _after_failure(self, error: ServerError) -> None:
        for choice in self._open_choices():
            traced, choice.traced = choice.traced, None
            if traced:
                await traced.fail(error)
        if "n" in self.sent and type(error) is Transient and not self._has_begun:
            self._plain_failures += 1
            # Some servers answer `n` with HTTP 500, and not all of them say why.
            if is_about_choices(error) or (self._plain_failures > 1 and not self._lessons.get(self._takes_n)):
                self.adapter.try_out(choices_key(self.sent), 1)

    def ask_otherwise(self, error: ServerError) -> bool:
        if self._has_begun:
            return False
        self.adapter.learn(error, self.sent)
        if self._next_body() != self.sent:
            return True
        if isinstance(error, ContextOverflow):
            return self._lowers_limit(error)
        return self.adapter.lowers_a_refused_cap(error, self.sent) or self._drops_n(error)

    def _lowers_limit(self, error: ContextOverflow) -> bool:
        asked, context = limit_of(self.sent), error.context_length
        if context and error.prompt_tokens and context - error.prompt_tokens <= asked:
            self.limit = context - error.prompt_tokens - 1
        else:
            self.limit = context * 3 // 4 if context and context < asked else asked // 4
        return self.limit >= SMALLEST_LIMIT

    def _drops_n(self, error: ServerError) -> bool:
        """Servers refuse `n` in any words, so the request is tried once without it."""
        if "n" not in self.sent or isinstance(error, Denied):
            return False
        if self._lessons.get(self._takes_n) and not is_about_choices(error):
            self._most_choices = 1  # it has taken such requests, so only a second refusal in a row is a lesson
            self._lessons[self._takes_n] = None
        else:
            self.adapter.try_out(choices_key(self.sent), 1)
        return True

    # While it streams

    async def _deliver(self) -> None:
        if not self._has_begun:
            self._begin()
        speaker = self._asked[self.transcript.latest]
        if speaker.is_released:
            speaker.transcript.take()
        else:
            await speaker.hand_over()
        self.transcript.fresh_confidences = []
        if self._holds_choices:
            for choice in self._waiting_choices():
                if choice.is_held and speaker.transcript.tokens > choice.transcript.tokens + _HOLD_TOKENS:
                    self._release_early(choice)

    def _begin(self) -> None:
        """The server has read the prompt, so any other request for it now finds it in the cache."""
        self._has_begun = True
        self.adapter.succeeded()
        self._model.gate.saw_first_token()
        if not self._traits.caches_by_slot:
            self._pass_on_unasked()
        if len(self._asked) > 1 and not self._lessons.get(self._takes_n):
            self._after(_SECONDS_TO_SHOW_A_SECOND_CHOICE, self._pass_on_if_n_is_ignored)

    def _on_change(self) -> None:
        index = self.transcript.latest
        choice = self._asked[index]
        if index > 0 and not self._lessons.get(self._takes_n):
            self._lessons[self._takes_n] = True
            if choice.is_released:  # it was only late
                self._lessons[choices_key(self.sent)] = None
        if choice.is_released or not choice.is_whole:
            return
        if not self._has_begun:
            self._begin()
        if index in self.transcript.counted:
            self._release_early(choice)
        elif len(self._asked) > 1 and not choice.is_held:
            choice.is_held = self._holds_choices = True
            seconds = max(_LEAST_HOLD_SECONDS, now() - self._sent_at)
            seconds = _HOLD_SECONDS_IF_COUNTED if self._has_running_usage else seconds
            self._after(seconds, partial(self._release_early, choice))
            self.close_if_unneeded()

    def _after(self, seconds: float, work: Callable[[], None]) -> None:
        self._timers.append(asyncio.get_running_loop().call_later(seconds, work))

    def _release_early(self, choice: ChoiceGeneration) -> None:
        """The last choice stays until the stream ends, which is then at hand."""
        if choice.is_released:
            return
        if all(other.has_ended for other in self._open_choices()):
            self._after(_SECONDS_TO_SHOW_A_SECOND_CHOICE, self.cancel)
        else:
            self._release(choice)
            self._ticket.give_back(1)
            self.close_if_unneeded()

    # Choices that the server does not give

    def _pass_on_unasked(self) -> None:
        if unasked := [choice for choice in self._waiting_choices() if choice not in self._asked]:
            self._pass_on(unasked)

    def _pass_on_if_n_is_ignored(self) -> None:
        if len(self.transcript.seen) == 1 and not self._lessons.get(self._takes_n):
            self._pass_on_unseen()

    def _pass_on_unseen(self) -> None:
        """The server has ignored `n`, or silently capped it."""
        seen = self.transcript.seen
        if unseen := [choice for n, choice in enumerate(self._asked) if n not in seen and not choice.is_released]:
            self._lessons[choices_key(self.sent)] = len(seen)
            self._ticket.give_back(len(unseen))
            self._pass_on(unseen)

    def _pass_on(self, choices: Sequence[ChoiceGeneration]) -> None:
        for choice in choices:
            if choice.cancelled:
                choice.release(None)
        wanted = [choice for choice in choices if not choice.cancelled]
        size = self._model.most_together(self.request.fields, self.options)
        for group in (wanted[start : start + size] for start in range(0, len(wanted), size)):
            requests, listeners = [choice.request for choice in group], [choice.on_tokens for choice in group]
            successors = self._model.start_together(requests, self.options, listeners)
            for choice, successor in zip(group, successors, strict=True):
                choice.release(None, successor)

    # Ending

    async def _finish(self) -> None:
        """The stream is over, and gave at least a token or an ending."""
        choices = self.transcript
        self._pass_on_unasked()
        if choices.are_mixed:
            self._lessons[choices_key(self.sent)] = 1
        elif not self.error:
            if not self.cancelled:
                self._pass_on_unseen()
            if any(choices.parts[index].tokens > limit_of(self.sent) for index in choices.cut):
                self.adapter.limit_was_ignored(self.sent)
            await self._check_for_cut_prompt(choices.prompt_tokens)
        if choices.finish_reason == "length":  # its only choice filled the context
            choices.parts[0].finish_reason = choices.parts[0].finish_reason or "length"
        self._complete_usage()
        error = self.error or Transient("the stream ended before this choice")
        for choice in self._waiting_choices():
            is_kept = choice.is_whole and not choices.are_mixed and isinstance(error, Transient)
            self._release(choice, None if is_kept else error)
        self.error = None

    def _complete_usage(self) -> None:
        """Fill in a prompt that the server did not count, and share out the tokens that it counted but did not show."""
        choices, left = self.transcript, [choice.transcript for choice in self._waiting_choices()]
        if not choices.prompt_tokens and self._is_shared:
            choices.prompt_tokens = self.request.known_prompt_tokens() or self.adapter.prompt_size
            self._is_estimated = True
        elif not choices.prompt_tokens and choices.tokens and self.choices[0].cancelled:
            choices.prompt_tokens = self.request.known_prompt_tokens()
        shown = sum(transcript.tokens for transcript in left)
        hidden = max(choices.total, choices.tokens) - self._released_tokens - shown
        for index, transcript in enumerate(left):
            share = hidden * transcript.tokens // shown if shown else hidden // (len(left) - index)
            hidden, shown = hidden - share, shown - transcript.tokens
            transcript.tokens += share

    def _release(self, choice: ChoiceGeneration, error: ServerError | None = None) -> None:
        choices, index = self.transcript, self._asked.index(choice)
        response_id = choices.response_id or choice.transcript.response_id
        suffix = f"#{index}" if index else ""  # choices have one id, but equal ones are no copies from a cache
        completion = replace(
            self._labelled(choice.transcript.completion()),
            prompt_tokens=choices.prompt_tokens,
            cached_tokens=choices.cached_tokens - self._released_cached_tokens,
            cache_write_tokens=choices.cache_write_tokens - self._released_cache_writes,
            shares_request=index > 0,
            usage_is_estimated=self._is_estimated,
            # A try that broke before any choice had ended favours no answer, so it counts against the first alone.
            requests=1 if index else self._earlier_requests + 1,
            lost_tokens=0 if index else self._lost_tokens,
            response_id=f"{response_id}{suffix}" if response_id else None,
        )
        self._released_tokens += completion.tokens
        self._released_cached_tokens, self._released_cache_writes = choices.cached_tokens, choices.cache_write_tokens
        if choice.cancelled:
            choice.release(replace(completion, status="cancelled", reason=None))
        elif error is None:
            choice.release(completion)
        else:
            is_passing = isinstance(error, Transient)
            successor = self._model.start(choice.request, self.options, choice.on_tokens) if is_passing else None
            choice.release(replace(completion, status="failed", reason=str(error), error=error), successor)

    def _release_unfinished(self) -> None:
        """No choice came to an end, and the first answers for all that the tries cost."""
        if not (waiting := self._waiting_choices()):
            return
        first, *others = waiting
        outcome = self._labelled(self._outcome(self.transcript if self._is_shared else first.transcript))
        if self._is_shared:
            first.release(replace(outcome, prompt_tokens=self.adapter.prompt_size if outcome.requests else 0))
        else:
            first.release(outcome)
        for choice in others:
            choice.release(replace(outcome, tokens=0, lost_tokens=0, requests=0, shares_request=True))

    def _labelled(self, completion: Completion) -> Completion:
        """With the model's name, and the fields that its request had to go without."""
        name, dropped = self._body["model"], self.adapter.dropped_from(self.sent or self._body)
        about = {**completion.message.get("response_metadata", {}), "model_name": name, ASKED_MODEL: name}
        return replace(completion, message={**completion.message, "response_metadata": about}, dropped_fields=dropped)

    async def _check_for_cut_prompt(self, counted: int) -> None:
        """Fail if the server's count of the prompt shows that it dropped the start without a word, as Ollama does."""
        verdict = _looks_cut(self.request.messages, counted, self.options)
        if verdict == "yes" or (verdict == "perhaps" and not await self._holds_more_than(counted)):
            self.error = cut = PromptCut(f"it silently cut the prompt to its last {counted:,} tokens")
            cut.context_length = counted

    async def _holds_more_than(self, counted: int) -> bool:
        """Ask for one token after a slightly longer prompt. If that fails, the prompt is not known to be whole."""
        if not self._lessons.get(key := ("holds more than", counted)):
            body = {**self.adapter.adapted(1), "messages": _padded(self.sent["messages"])}
            gate, reply = self._model.gate, Choices([Transcript()], cut_at=2)
            with suppress(ServerError), gate.watching() as activity:
                read = Stream(self._connection, body, reply, None).read
                await self.unless_cancelled(partial(read, partial(asyncio.sleep, 0), gate, activity))
            if reply.prompt_tokens < counted + _PADDING_TOKENS // 2:
                return False
            self._lessons[key] = True
        return True


def _looks_cut(messages: Sequence[BaseMessage], counted: int, options: CallOptions) -> Literal["yes", "no", "perhaps"]:
    """Judge by the server's count of the prompt. Where that cannot tell, a padded prompt's count can."""
    kind, context = options.server["kind"], options.context_length
    if counted < _SMALLEST_CONTEXT or not TRAITS[kind].may_cut_prompts:
        return "no"
    # A word is a token or more. Chat templates may leave out parts of the assistant's turns.
    shown = text_blocks([message for message in messages if message.type != "ai"])
    if counted < 0.9 * sum(len(text.split()) for text in shown if text):
        return "yes"
    fills_context = abs(counted - context) <= _NEAR if context else min(counted % 1024, -counted % 1024) <= _NEAR
    return "perhaps" if kind == "ollama" and fills_context and estimated_tokens(messages, 3) > counted else "no"


def _padded(messages: list[ChatMessage]) -> list[ChatMessage]:
    """The same prompt with more words at its end. If the server's count does not grow with them, it cuts."""
    *earlier, last = messages
    padding, content = " x" * _PADDING_TOKENS, last.get("content") or ""
    longer = content + padding if isinstance(content, str) else [*content, {"type": "text", "text": padding}]
    return [*earlier, {**last, "content": longer}]
