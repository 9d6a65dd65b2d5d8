"""One attempt while it streams."""

import math
from collections.abc import Callable
from dataclasses import replace

from pacer_graph.method.stability import Window
from pacer_graph.models.openai.call import Call
from pacer_graph.records import Completion


class Attempt:
    """Follows the confidence of a call, and cancels it at the first full window below the bar."""

    def __init__(self, call: Call, reason_below_bar: str, notify: Callable[[int, bool], None]) -> None:
        """`notify` is told the size of each batch of tokens, and whether any of them had a confidence."""
        self.call = call
        self.window: Window | None = None
        """None until the run knows the size of its window."""
        self._bar: float | None = None
        self._cancel_reason = reason_below_bar
        self._notify = notify
        call.on_try, call.on_tokens = self._on_try, self._on_tokens

    def hold_to(self, bar: float | None, window_size: int | None) -> None:
        self._bar = bar
        if self.window is None and window_size is not None:
            window = Window(window_size)
            window.extend([value for value in self.call.transcript.confidences if not math.isnan(value)])
            self.window = window
        if self.call.streaming and self.window and self.window.is_below(bar):
            self.call.cancel()

    def cancel(self, reason: str) -> None:
        if not self.call.cancelled:
            self._cancel_reason = reason
            self.call.cancel()

    def completion(self) -> Completion:
        said = self.call.completion()
        return replace(said, reason=self._cancel_reason) if self.call.cancelled else said

    def _on_try(self) -> None:
        self.window = self.window and Window(self.window.size)

    def _on_tokens(self, confidences: list[float | None]) -> None:
        scored = [value for value in confidences if value is not None]
        if self.window:
            self.window.extend(scored, self._bar)
            if self.window.is_below(self._bar):
                self.call.cancel()
        self._notify(len(confidences), bool(scored))
