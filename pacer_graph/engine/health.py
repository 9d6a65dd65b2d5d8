"""Whether the server is fit to be sent a whole phase of attempts."""

import time
from collections.abc import Collection

from pacer_graph.errors import ExtractFailed, PromptCut, Refused, ServerError
from pacer_graph.models.openai.call import Call
from pacer_graph.models.openai.endpoint import Endpoint
from pacer_graph.models.openai.faults import WITHOUT_LOGPROBS, explained
from pacer_graph.records import Trace

_QUEUED_AFTER_SECONDS = 2.0
_FAILURES_TO_GIVE_UP = 3
_FAILURES_IN_AN_OUTAGE = 16
_UNSCORED_TO_GIVE_UP = 4
_UNREADABLE_TO_GIVE_UP = 32


class Health:
    def __init__(self, endpoint: Endpoint, *, needs_logprobs: bool, trusted: bool) -> None:
        """A `trusted` phase does not send one request ahead of the others."""
        self._trusted = trusted
        self.accepted = False
        """Whether a request of this phase has produced a token."""
        self._endpoint = endpoint
        self._scored = not needs_logprobs
        self._unscored = 0
        self._read_one = False
        self._unreadable: list[str] = []
        self._failures = 0
        """Attempts that have failed since the last token."""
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
            self._read_one |= trace["reason"] is None
            self._unreadable += filter(None, [trace["reason"]])

    def may_start(self, running: Collection[Call]) -> bool:
        """One request goes ahead, so that a refusal costs one request and not all of them."""
        if self.accepted or not running:
            return True
        if any(call.error and call.link.outage.has_served for call in running) and len(running) == 1:
            return True  # a second request shows whether the server is away, or only dislikes the first
        if self._failures or any(call.error for call in running):
            return self._failures > 0 and self._failures + len(running) < _FAILURES_TO_GIVE_UP
        # Refusals come at once. Silence means that the request is waiting in a busy server's queue.
        self._first_sent_at = self._first_sent_at or time.monotonic()
        return self._trusted or time.monotonic() - self._first_sent_at > _QUEUED_AFTER_SECONDS

    def fault_after(self, call: Call) -> ServerError | None:
        """The reason to send no more attempts, if this ended one gives any."""
        if call.error is None or call.cancelled:
            self.accepted |= not call.cancelled
            return None
        self._failures += 1
        self._last_error = call.error
        refused_outright = isinstance(call.error, Refused) and not (self.accepted or self._worked_before)
        refused_outright |= isinstance(call.error, PromptCut)  # every attempt has the same prompt
        # A router with no live replica answers, but only with errors.
        hopeless = self._failures >= (_FAILURES_IN_AN_OUTAGE if self.accepted else _FAILURES_TO_GIVE_UP)
        return explained(call.error, self._endpoint) if call.server_is_gone or refused_outright or hopeless else None

    def raise_if_nothing_worked(self) -> None:
        if self._last_error and not self.accepted:
            raise explained(self._last_error, self._endpoint)

    def raise_if_no_logprobs(self, *, at_end: bool) -> None:
        # Only ended traces tell: some servers score the reply but not the thinking.
        if not self._scored and self._unscored >= (1 if at_end else _UNSCORED_TO_GIVE_UP):
            raise Refused(
                f"The server at {self._endpoint.address} sends no usable top logprobs, which this method needs: "
                f"turn them on, and speculative decoding off. {WITHOUT_LOGPROBS}"
            )

    def raise_if_nothing_is_readable(self, *, at_end: bool) -> None:
        if not self._read_one and len(self._unreadable) >= (1 if at_end else _UNREADABLE_TO_GIVE_UP):
            raise ExtractFailed(f"No reply could be read: {self._unreadable[0]}. Return None for no answer.")
