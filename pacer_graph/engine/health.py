"""Whether a model is fit to be sent a whole phase of attempts."""

from collections.abc import Collection

from pacer_graph.background import now
from pacer_graph.errors import ExtractFailed, PacerError
from pacer_graph.models.base import Generation, Model
from pacer_graph.models.errors import WITHOUT_LOGPROBS, LogprobsRefused, PromptCut, Refused, ServerError
from pacer_graph.records import Completion, Trace, cause_of

_FAILURES_TO_GIVE_UP = 3
_FAILURES_IN_AN_OUTAGE = 16
_UNSCORED_TO_GIVE_UP = 4
_UNREADABLE_TO_GIVE_UP = 32


class Health:
    def __init__(self, model: Model, *, needs_logprobs: bool, head_start: float, turn_tokens: int) -> None:
        """The first request goes ahead until its first token, or for `head_start` seconds.

        With `turn_tokens`, each request waits for the one before it, until some reply turns out longer than that.
        """
        self._head_start, self.turn_tokens = head_start, turn_tokens
        self.accepted = False
        """Whether a request of this phase has produced a token."""
        self.fault: PacerError | None = None
        """Why it gets no more attempts."""
        self.limit = 0
        """The most tokens that an attempt may generate, within its context."""
        self._model = model
        self.needs_logprobs = needs_logprobs
        self._scored = not needs_logprobs
        self._unscored = 0
        self._read_one = False
        self._unreadable: list[str] = []
        self._failures = 0
        """Requests that have failed since the last token."""
        self._worked_before = False
        self._last_error: ServerError | None = None
        self._first_sent_at: float | None = None

    def saw_tokens(self, *, scored: bool) -> None:
        self.accepted, self._failures = True, 0
        self._scored |= scored

    def saw(self, trace: Trace) -> None:
        self._scored |= trace["scored"] > 0
        self._worked_before |= trace["tokens"] > 0
        self._unscored += trace["status"] in ("finished", "truncated") and trace["length"] > 0
        if trace["status"] == "finished":
            if cause_of(trace) == "extract_failed":
                self._unreadable.append(str(trace["reason"]))
            else:
                self._read_one = True

    def may_start(self, running: Collection[Generation]) -> bool:
        """One request goes ahead, so that a refusal costs one request and not all of them."""
        if any(call.tokens > self.turn_tokens for call in running):
            self.turn_tokens = 0
        if not running or self.accepted:
            return not (running and self.turn_tokens)
        if self._model.has_served and len(running) == 1 and any(call.has_failed for call in running):
            return True  # a second request shows whether the server is away, or only dislikes the first
        if self._failures or any(call.has_failed for call in running):
            return self._failures > 0 and self._failures + len(running) < _FAILURES_TO_GIVE_UP
        # Refusals come at once. Silence means that the request is waiting in a busy server's queue.
        self._first_sent_at = self._first_sent_at or now()
        return now() - self._first_sent_at >= self._head_start

    def fault_after(self, said: Completion) -> ServerError | None:
        """The reason to send no more attempts, if this ended one gives any."""
        if not isinstance(said.error, ServerError):
            self.accepted |= said.status in ("finished", "truncated")
            return None
        self._failures += not said.shares_request
        self._last_error = said.error
        refused_outright = isinstance(said.error, Refused) and not (self.accepted or self._worked_before)
        refused_outright |= isinstance(said.error, PromptCut)  # every attempt has the same prompt
        # A router with no live replica answers, but only with errors.
        hopeless = self._failures >= (_FAILURES_IN_AN_OUTAGE if self.accepted else _FAILURES_TO_GIVE_UP)
        return self._model.explain(said.error) if said.model_is_gone or refused_outright or hopeless else None

    @property
    def is_failing(self) -> bool:
        return self.fault is not None or self._failures > 0

    def raise_if_nothing_worked(self) -> None:
        if self._last_error and not self.accepted:
            raise self._model.explain(self._last_error)

    def raise_if_no_logprobs(self, *, at_end: bool) -> None:
        # Only ended traces tell: some servers score the reply but not the thinking.
        if not self._scored and self._unscored >= (1 if at_end else _UNSCORED_TO_GIVE_UP):
            raise LogprobsRefused(
                f"The server at {self._model.address} sends no usable top logprobs, which this method needs: "
                f"turn them on, and turn off speculative decoding and any --logprobs-mode that gives logits. "
                f"{WITHOUT_LOGPROBS}"
            )

    def raise_if_nothing_is_readable(self, *, at_end: bool) -> None:
        if not self._read_one and len(self._unreadable) >= (1 if at_end else _UNREADABLE_TO_GIVE_UP):
            raise ExtractFailed(f"No reply could be read: {self._unreadable[0]}. Return None for no answer.")
