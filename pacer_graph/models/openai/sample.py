"""A short stream, looked at more closely than a run does."""

import asyncio
import math
import time
from typing import Any

from pacer_graph.errors import Transient
from pacer_graph.method.measures import usable_logprobs
from pacer_graph.models.openai.call import Call, Terms
from pacer_graph.models.openai.gate import Lane
from pacer_graph.models.openai.link import Link
from pacer_graph.models.openai.transcript import Transcript
from pacer_graph.models.openai.wire import Event


class Sample(Transcript):
    def __init__(self) -> None:
        super().__init__()
        self.logprob_counts: list[int] = []
        self.unscored_thoughts = 0
        self.arrivals: list[float] = []
        """Seconds from the request to each event that held tokens."""
        self._sent_at = time.monotonic()

    def add(self, event: Event) -> None:
        before = len(self.token_lengths)
        super().add(event)
        if len(self.token_lengths) > before:
            self.arrivals.append(time.monotonic() - self._sent_at)
        for choice in event.choices or ():
            tokens = choice.scored_tokens() or []
            listed = ([top.logprob for top in token.top_logprobs or ()] for token in tokens)
            self.logprob_counts += (len(usable_logprobs(logprobs)) for logprobs in listed)
            if choice.delta and (choice.delta.reasoning or choice.delta.reasoning_content) and not tokens:
                self.unscored_thoughts += 1


async def take_sample(link: Link, body: dict[str, Any], seconds: float, close_after: float = math.inf) -> Sample:
    """Whatever arrives in `seconds`."""
    call = Call(link, Lane(link.gate, 1), body, 1, Terms(needs_logprobs=False), Sample)
    call.on_tokens = lambda _: call.cancel() if call.transcript.tokens >= close_after else None
    timer = asyncio.get_running_loop().call_later(seconds, call.cancel)
    try:
        await call.run({}, "sample")
    finally:
        timer.cancel()
    if call.error:
        raise call.error
    if not isinstance(call.transcript, Sample) or not call.transcript.tokens:
        raise Transient(f"no token came in {seconds:g} s; it may be busy or still warming up")
    return call.transcript
