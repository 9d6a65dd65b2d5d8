"""One attempt while it streams."""

import math
from collections.abc import Callable
from dataclasses import replace

from pacer_graph.engine.guard import StabilityGuard
from pacer_graph.method.stability import Window
from pacer_graph.models.base import Generation
from pacer_graph.records import Completion, Status


class Attempt:
    """Shows a generation's tokens to a `StabilityGuard`, which cancels it at the first full window below the bar."""

    generation: Generation
    """Set by whoever starts it, with `on_tokens` as its listener."""

    def __init__(self, reason_below_bar: str, notify: Callable[[int, bool], None]) -> None:
        """`notify` is told the size of each batch of tokens, and whether any of them had a confidence."""
        self._guard: StabilityGuard | None = None
        self._cancel_reason = reason_below_bar
        self._cancel_status: Status = "cancelled"
        self._notify = notify

    @property
    def window(self) -> Window | None:
        """None until the run knows the size of its window."""
        return self._guard.window_of(self.generation.try_id) if self._guard else None

    def hold_to(self, bar: float | None, window_size: int | None) -> None:
        if self._guard is None and window_size is not None:
            self._guard = StabilityGuard(None, window_size)
            self._show_guard("", [None if math.isnan(value) else value for value in self.generation.confidences])
        if self._guard:
            self._guard.threshold = bar
            if self.generation.holds_stream and not (self.generation.has_ended or self.generation.has_failed):
                self._show_guard("", [])

    def cancel(self, reason: str, status: Status = "cancelled") -> None:
        if not self.generation.cancelled:
            self._cancel_reason, self._cancel_status = reason, status
            self.generation.cancel()

    async def completion(self) -> Completion:
        said = await self.generation.completion()
        return (
            said
            if said.status != "cancelled"
            else replace(said, status=self._cancel_status, reason=self._cancel_reason)
        )

    def on_tokens(self, text: str, confidences: list[float | None]) -> None:
        self._show_guard(text, confidences)
        self._notify(len(confidences), confidences.count(None) < len(confidences))

    def _show_guard(self, text: str, confidences: list[float | None]) -> None:
        if self._guard:
            generation = self.generation
            self._guard.on_llm_new_token(
                text, run_id=generation.try_id, confidences=confidences, cancel=generation.cancel
            )
