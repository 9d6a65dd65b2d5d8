"""Checking that a server can do what PACER needs of it."""

import asyncio
import math
import re
import statistics
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

from langchain_core.messages import HumanMessage

from pacer_graph.answers.thinking import split_thinking
from pacer_graph.background import together
from pacer_graph.method.screening import usable_logprobs
from pacer_graph.models.base import CallOptions, Logprobs, Model, Request
from pacer_graph.models.call import completions_within
from pacer_graph.models.errors import WITHOUT_LOGPROBS, LogprobsRefused, ServerError, Transient
from pacer_graph.models.fields import SAMPLING_FIELDS
from pacer_graph.models.openai.body import LIMIT, OLD_LIMIT, TRAITS
from pacer_graph.models.openai.call import OpenAICall
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.http import fetch
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.models.transcript import Event, Transcript
from pacer_graph.settings import Settings

_QUESTION = "Invent a short word problem about a market, then solve it step by step."
_SAMPLE_TOKENS = 24
_SAMPLE_SECONDS = 22
_CANCELLED_LIMIT = 1000
_SETTLE_SECONDS = 1.5

# llama.cpp counts tokens only when a request ends, but its decoding steps as they happen.
_GENERATED = re.compile(
    rb"^(?:(?:vllm|sglang):generation_tokens_total|llamacpp:n_decode_total)(?:\{.*\})? +(\S+)", re.MULTILINE
)


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warn", "fail", "skip"]
    detail: str


class Probe(Transcript):
    """A short stream, looked at more closely than a run does."""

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


def examine(model: Model, settings: Settings, *, scored: bool = True) -> AsyncIterator[Finding]:
    """`scored` says whether runs would ask this model for logprobs."""
    return _examine_server(model.connection, settings, scored) if isinstance(model, OpenAIModel) else _try_once(model)


async def _try_once(model: Model) -> AsyncIterator[Finding]:
    """Of a model that goes through LangChain we can only see whether it answers."""
    options = CallOptions(await model.describe(CallOptions()))
    completion = await model.start(Request("grouping", [HumanMessage(_QUESTION)], _SAMPLE_TOKENS), options).completion()
    yield (
        Finding("model", "fail", str(completion.reason))
        if completion.error
        else Finding("model", "ok", options.server["model"])
    )


async def _examine_server(connection: Connection, settings: Settings, scored: bool) -> AsyncIterator[Finding]:
    body = {name: value for name, value in connection.body.items() if name != "stream_interval"}
    model = OpenAIModel(replace(connection, retries=0, body=body), concurrency=3)
    try:
        server = await model.describe(CallOptions())
    except ServerError as error:
        yield Finding("reachable", "fail", str(error))
        return
    yield Finding("reachable", "ok", f"{connection.address} ({server['kind']})")

    options, logprobs = CallOptions(server), Logprobs.of(settings) if scored else None
    fields = settings.model_dump(include={*SAMPLING_FIELDS}, exclude_none=True)
    request = Request("attempt", [HumanMessage(_QUESTION)], _SAMPLE_TOKENS, fields=fields, logprobs=logprobs)
    try:
        samples = await together(take_sample(model, request, options, _SAMPLE_SECONDS) for _ in range(3))
        yield Finding("model", "ok", server["model"])
        context = settings.context_length or server["context_length"]
        yield _context(context, settings.max_tokens or model.limit)
        if logprobs:
            yield _logprobs(samples, logprobs.listed)
            yield _thinking(samples)
        else:
            yield Finding("logprobs", "skip", "only a lone voter needs them: name this one with --model to check")
        yield _variety(samples)
        yield await _choices(model, replace(request, logprobs=None), options)
        yield (streaming := _streaming(samples))
        yield await _limit(model, replace(request, limit=_SAMPLE_TOKENS // 4), options)
    except ServerError as error:
        is_logprobs = isinstance(error, LogprobsRefused)
        yield _no_logprobs(str(error)) if is_logprobs else Finding("model", "fail", str(model.explain(error)))
        return
    long = replace(request, limit=min(_CANCELLED_LIMIT, (context or 4096) // 2))
    if TRAITS[server["kind"]].takes_ignore_eos:
        long = replace(long, fields={**fields, "ignore_eos": True})
    try:
        if streaming.verdict == "fail":
            yield Finding("cancellation", "fail", "a stream that is held back cannot be cancelled in time")
        elif server["kind"] == "sglang":
            yield Finding("cancellation", "skip", "SGLang counts tokens only when a request ends, so we cannot tell")
        else:
            yield await _cancellation(model, long, options)
    except ServerError as error:
        yield Finding("cancellation", "fail", str(model.explain(error)))


def _context(context: int | None, limit: int) -> Finding:
    if context is None:
        return Finding(
            "context length", "warn", "not published: give it as --context-length, so that reviews are made to fit"
        )
    if context < limit:
        detail = f"{context:,} tokens, so attempts get less than {limit:,}: raise --max-model-len for a reasoning model"
        return Finding("context length", "warn", detail)
    return Finding("context length", "ok", f"{context:,} tokens")


def _no_logprobs(refusal: str) -> Finding:
    remedy = f"Lower --top-logprobs, or raise vLLM's --max-logprobs. {WITHOUT_LOGPROBS}"
    return Finding("logprobs", "fail", f"refused ({refusal.rstrip('.')}). {remedy}")


def _logprobs(samples: list[Probe], wanted: int) -> Finding:
    if refusal := samples[0].logprobs_refusal:
        return _no_logprobs(refusal)
    if most := samples[0].most_logprobs:
        return Finding("logprobs", "warn", f"only {most} a token are allowed, so runs ask for that many")
    counts = [count for sample in samples for count in sample.logprob_counts]
    usual = statistics.median_low(counts or [0])
    least = min(2, wanted)
    if usual < least and any(sample.unscored_thoughts for sample in samples):
        return Finding("logprobs", "warn", "none came in the first tokens, which were thinking")
    if usual < least:
        detail = f"none usable: turn logprobs on, and speculative decoding and raw logits off. {WITHOUT_LOGPROBS}"
        return Finding("logprobs", "fail", detail)
    if usual < wanted - 1:
        detail = f"{usual} usable a token, of {wanted} asked: serve raw logprobs (vLLM's default --logprobs-mode)"
        return Finding("logprobs", "warn", detail)
    return Finding("logprobs", "ok", f"{usual} a token")


def _thinking(samples: list[Probe]) -> Finding:
    if any(sample.unscored_thoughts > 2 for sample in samples):
        return Finding("thinking", "fail", "thinking tokens carry no logprobs: serve without the reasoning parser")
    if any(split_thinking(sample.text)[0] for sample in samples):
        return Finding("thinking", "ok", "thinking tokens carry logprobs")
    return Finding("thinking", "skip", "no marked thinking in the first tokens")


def _variety(samples: list[Probe]) -> Finding:
    if len({sample.text for sample in samples}) > 1:
        return Finding("samples", "ok", "they differ")
    detail = f"{len(samples)} samples began alike: set --temperature above 0, and no fixed seed on the server"
    return Finding("samples", "warn", detail)


async def _choices(model: OpenAIModel, request: Request, options: CallOptions) -> Finding:
    """A server that copies one sample into all choices would make any answer look unanimous."""
    if model.most_together(request.fields, options) < 2:
        return Finding("shared prompts", "skip", "each attempt gets a request of its own")
    replies = await completions_within(_SAMPLE_SECONDS, model.start_together([request] * 3, options, [None] * 3))
    if len(shared := [replies[0], *(one for one in replies if one.shares_request)]) < 2 or not replies[0].text:
        return Finding("shared prompts", "skip", "it gives one choice a request, so each attempt pays for its prompt")
    if len({one.text for one in shared}) == 1:
        detail = """the choices of one request were alike: if separate samples differ, add --extra-body '{"n": 1}'"""
        return Finding("shared prompts", "warn", detail)
    return Finding("shared prompts", "ok", "one request gives several different choices")


def _streaming(samples: list[Probe]) -> Finding:
    timed = [sample.arrivals for sample in samples if len(sample.arrivals) >= _SAMPLE_TOKENS // 3]
    if not timed:
        return Finding("streaming", "skip", "too few events came to time them")
    if 2 * sum(map(_came_at_once, timed)) > len(timed):
        detail = "each reply came all at once, so cancelling saves nothing: turn off the proxy's response buffering"
        return Finding("streaming", "fail", detail)
    return Finding("streaming", "ok", "tokens arrive as they are made")


def _came_at_once(times: list[float]) -> bool:
    """No model is silent for long and then writes a token every half millisecond."""
    usual_gap = statistics.median(later - earlier for earlier, later in pairwise(times))
    return times[0] > 0.04 and usual_gap < 0.0005 and times[-1] - times[0] < times[0] / 3


async def _limit(model: OpenAIModel, short: Request, options: CallOptions) -> Finding:
    sample = await take_sample(model, short, options, _SAMPLE_SECONDS)
    if sample.tokens > short.limit:  # it was ignored, so the model has moved on to the other name
        sample = await take_sample(model, short, options, _SAMPLE_SECONDS)
    if sample.tokens > short.limit:
        return Finding(
            "token limit", "fail", "ignored under both its names, so runs have to close long streams themselves"
        )
    if sample.finish_reason != "length":
        return Finding("token limit", "skip", "the reply ended before the limit")
    return Finding("token limit", "ok", f"obeyed, as {sample.limit_name}")


async def _cancellation(model: OpenAIModel, long: Request, options: CallOptions) -> Finding:
    connection = model.connection

    async def count_later() -> int:
        await asyncio.sleep(_SETTLE_SECONDS)
        return await generated_tokens(connection) or 0

    if await generated_tokens(connection) is None:
        return Finding("cancellation", "skip", "no token counter at /metrics to check it with")
    idle, before = await count_later(), await count_later()
    if idle != before:
        return Finding("cancellation", "skip", "other requests are running: try again when the server is idle")
    sample = await take_sample(model, long, options, _SAMPLE_SECONDS, close_after=8)
    if sample.finish_reason:
        return Finding("cancellation", "skip", "the model finished before the stream could be closed")
    soon, later = await count_later(), await count_later()
    if later > soon or later - before >= long.limit:
        detail = "the server kept generating after the stream closed: remove the proxy or middleware that holds it open"
        return Finding("cancellation", "fail", detail)
    if later == before:
        return Finding("cancellation", "skip", "the token counter at /metrics did not move, so we cannot tell")
    return Finding("cancellation", "ok", f"closed after {sample.tokens} tokens; the server stopped at {later - before}")


class _SampleCall(OpenAICall):
    def new_transcript(self) -> Probe:
        return Probe()


async def take_sample(
    model: OpenAIModel, request: Request, options: CallOptions, seconds: float, close_after: float = math.inf
) -> Probe:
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
    if not isinstance(sample, Probe) or not sample.tokens:
        raise Transient(f"no token came in {seconds:g} s; it may be busy or still warming up")
    sample.limit_name = LIMIT if LIMIT in call.sent else OLD_LIMIT
    sample.most_logprobs, sample.logprobs_refusal = known("top_logprobs"), known("logprobs")
    return sample


async def generated_tokens(connection: Connection) -> int | None:
    """The server's own count of all that it has generated, if it publishes one."""
    try:
        counts = _GENERATED.findall(await fetch(connection, "/metrics"))
        return round(sum(map(float, counts))) if counts else None
    except (ServerError, ValueError):
        return None
