"""The streaming callback that cancels an unstable trace."""

import logging
import math
from collections.abc import Callable
from typing import Any
from uuid import UUID

from langchain_core.callbacks import BaseCallbackHandler

from pacer_graph.errors import InputError, TraceCancelled
from pacer_graph.method.screening import Window, top_k_confidence


class StabilityGuard(BaseCallbackHandler):
    """Cancels a stream at the first full `window` of tokens whose mean confidence is below `threshold`.

    The graph gives one to each attempt. On its own, the model must stream with `logprobs=True,
    top_logprobs=20`. A plain `ChatOpenAI` can only be stopped by an exception, so there the stream ends in a
    `PacerError`. One guard can watch many streams at once.
    """

    raise_error = True
    run_inline = True

    def __init__(self, threshold: float | None, window: int = 2048) -> None:
        if not isinstance(window, int) or window < 1:
            raise InputError(f"window must be a whole number of at least 1, not {window!r}.")
        if threshold is not None and math.isnan(threshold):
            raise InputError("threshold must be a number or None, not NaN.")
        self.threshold = threshold
        self.window = window
        self._windows: dict[UUID, Window] = {}

    def on_llm_new_token(self, token: Any, *, chunk: Any = None, run_id: UUID, **kwargs: Any) -> None:
        # Our own client brings the confidences, and a way to end the call normally.
        confidences: list[float | None] = kwargs.get("confidences") or _confidences_in(chunk)
        cancel: Callable[[], None] | None = kwargs.get("cancel")
        window = self.window_of(run_id)
        window.extend([value for value in confidences if value is not None], self.threshold)
        if not window.is_below(self.threshold):
            return
        if cancel is None:
            self._windows.pop(run_id, None)
            raise TraceCancelled(f"Cancelled as unstable: {window.lowest:.3f} is below {self.threshold:.3f}.")
        cancel()

    def on_llm_end(self, response: Any, *, run_id: UUID, **kwargs: Any) -> None:
        self._windows.pop(run_id, None)

    def on_llm_error(self, error: BaseException, *, run_id: UUID, **kwargs: Any) -> None:
        self._windows.pop(run_id, None)

    def window_of(self, run_id: UUID) -> Window:
        if run_id not in self._windows:
            self._windows[run_id] = Window(self.window)
        return self._windows[run_id]


def _confidences_in(chunk: Any) -> list[float | None]:
    logprobs = (getattr(chunk, "generation_info", None) or {}).get("logprobs") or {}
    return [
        top_k_confidence([top.get("logprob") for top in token.get("top_logprobs") or ()])
        for token in logprobs.get("content") or ()
    ]


def _not_a_cancellation(record: logging.LogRecord) -> bool:
    return not any(str(arg).startswith(f"{TraceCancelled.__name__}(") for arg in record.args or ())


# LangChain logs a warning for any exception in a callback, and a cancellation is no fault.
logging.getLogger("langchain_core.callbacks.manager").addFilter(_not_a_cancellation)
