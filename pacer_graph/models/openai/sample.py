"""A short stream, looked at more closely than a run does."""

import math
import time
from dataclasses import replace

from pacer_graph.method.measures import usable_logprobs
from pacer_graph.models.base import CallOptions, Request
from pacer_graph.models.chunks import Event
from pacer_graph.models.errors import Transient
from pacer_graph.models.openai.bodies import LIMIT, OLD_LIMIT
from pacer_graph.models.openai.call import OpenAICall
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.models.transcript import Transcript
from pacer_graph.models.variety import completions_within


class Sample(Transcript):
    def __init__(self) -> None:
        super().__init__()
        self.logprob_counts: list[int] = []
        self.unscored_thoughts = 0
        self.arrivals: list[float] = []
        """Seconds from the request to each event that held tokens."""
        self._sent_at = time.monotonic()
        self.limit_name = ""
        self.most_logprobs: int | None = None
        self.logprobs_refusal: str | None = None
        """These three are what it took to have the request accepted."""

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


class _SampleCall(OpenAICall):
    def new_transcript(self) -> Sample:
        return Sample()


async def take_sample(
    model: OpenAIModel, request: Request, options: CallOptions, seconds: float, close_after: float = math.inf
) -> Sample:
    """Whatever arrives in `seconds`, one token at a time."""

    def on_tokens(*_: object) -> None:
        if choice.tokens >= close_after:
            choice.cancel()

    call = _SampleCall(model, [replace(request, batch=1)], options, [on_tokens])
    (choice,) = call.choices
    (completion,) = await completions_within(seconds, [choice])
    if error := call.error or completion.error:
        raise error
    sample, known = choice.transcript, call.adapter.known
    if not isinstance(sample, Sample) or not sample.tokens:
        raise Transient(f"no token came in {seconds:g} s; it may be busy or still warming up")
    sample.limit_name = LIMIT if LIMIT in call.sent else OLD_LIMIT
    sample.most_logprobs, sample.logprobs_refusal = known("top_logprobs"), known("logprobs")
    return sample
