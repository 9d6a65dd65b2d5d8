"""From a completion to the trace that a run keeps of it."""

import asyncio
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from pacer_graph.answers.choosing import likely_format
from pacer_graph.answers.kind import Answer, Unusable
from pacer_graph.answers.thinking import split_thinking, unescaped, without_markers
from pacer_graph.engine.excerpts import make_excerpt
from pacer_graph.engine.run import Run
from pacer_graph.method.screening import Profile, scored_count, with_scores
from pacer_graph.models.messages import without_thinking
from pacer_graph.records import Completion, Phase, ToolCall, Trace, digest_of, unstarted, without_text

_UNSCORED = {0: Profile()}
_UNREAD_CALLS = "the reply calls a tool, though the request has no tools, or its tool_choice is none"
_HIDDEN_TOOLS = ": call bind_tools on the model that create_model gives"


def make_trace(
    run: Run, attempt: int, phase: Phase, completion: Completion, profiles: Mapping[int, Profile] = _UNSCORED
) -> tuple[Trace, Answer | None]:
    """Read and score an ended attempt, live or recorded. This may block."""
    trace: Trace = {
        **unstarted(attempt, phase, completion.status, completion.reason),
        "tokens": completion.lost_tokens + completion.tokens,
        "length": completion.tokens,
        "scored": scored_count(completion.confidences),
        "requests": completion.requests,
        "prompt_tokens": completion.prompt_tokens,
    }
    if completion.cached_tokens:
        trace["cached_tokens"] = completion.cached_tokens
    if completion.cache_write_tokens:
        trace["cache_write_tokens"] = completion.cache_write_tokens
    if completion.shares_request:
        trace["shares_request"] = True
    if completion.usage_is_estimated:
        trace["usage_is_estimated"] = True
    if completion.dropped_fields:
        trace["dropped_fields"] = list(completion.dropped_fields)
    answer = None
    if completion.status == "finished":
        if completion.response_id:
            trace["response_id"] = completion.response_id
        try:
            if answer := _read_answer(run, completion):
                _note_answer(trace, answer, completion)
        except Unusable as why:
            trace["reason"], trace["cause"] = why.reason, why.cause
        calls = (call["name"] + call["arguments"] for call in completion.tool_calls)
        trace["digest"] = digest_of("".join([completion.text, *calls]))
    # If no attempt has an answer, a whole reply is one that had none.
    is_fallback = run.question.wants == "whole_reply" and completion.status in ("finished", "truncated")
    if is_fallback or (answer and run.keeps_replies):
        trace["reply"], trace["message"] = whole_reply(completion.text), dict(completion.message)
        if not run.asks_as_written:
            trace["message"] = without_thinking(completion.message)
        trace["tool_calls"] = list(completion.tool_calls) if completion.status == "finished" else []
    return with_scores(trace, profiles), answer


def _read_answer(run: Run, completion: Completion) -> Answer | None:
    if completion.refusal:
        raise Unusable(f"the model refused, saying {completion.refusal[:300]!r}", "refused")
    if completion.tool_calls and not run.kind.reads_calls:
        raise Unusable(_UNREAD_CALLS + (_HIDDEN_TOOLS if any(one.model.may_hide_tools for one in run.voters) else ""))
    return run.kind.read(completion, run.wording.solve_prompt())


def _note_answer(trace: Trace, answer: Answer, completion: Completion) -> None:
    trace["answer"] = answer.text
    if answer.doubt:
        trace["doubt"] = {"code": "several_answers", "message": answer.doubt}
    if answer.stands_alone:
        trace["stands_alone"] = True
    if answer.shape in ("object", "calls") and _is_bare(completion):
        trace["bare"] = True
    if answer.is_last_number:
        trace["guessed"] = likely_format(split_thinking(completion.text)[1])


def _is_bare(completion: Completion) -> bool:
    thinking, reply = split_thinking(completion.text)
    around = reply if completion.tool_calls else re.sub(r"(?s)```\w*|[{\[].*[}\]]", "", reply)
    return not (without_markers(thinking) + around).strip()


def stored_answer(run: Run, trace: Trace, calls: Sequence[ToolCall] = ()) -> Answer:
    """The answer of a trace that has one. Its calls are in the order in which they would run."""
    if calls := calls or trace.get("tool_calls", ()):
        with suppress(Unusable):
            read = run.kind.read(Completion("finished", tool_calls=calls))
            if read and read.text == trace["answer"]:
                return read
    return run.kind.answer(trace["answer"] or "")


async def checked(run: Run, trace: Trace, answer: Answer | None) -> Trace:
    """The trace, but with no answer if the user's check rejects it."""
    if answer is None or (why := await run.checker.why_rejected(answer)) is None:
        return trace
    return {**without_text(trace), "answer": None, "rejected": answer.text, "reason": why, "cause": "rejected"}


async def lone_trace(run: Run, attempt: int, phase: Phase, completion: Completion, model: str) -> Trace:
    """The checked trace of an attempt that no `Sampler` made, and that is not screened."""

    def read() -> tuple[Trace, Answer | None]:
        trace, answer = make_trace(run, attempt, phase, completion)
        return with_text(run, trace, completion) if answer else trace, answer

    return {**await checked(run, *await asyncio.to_thread(read)), "model": model}


def whole_reply(text: str) -> str:
    """All that follows the thinking, and exactly as written if there was none."""
    thinking, reply = split_thinking(text)
    return reply.lstrip("\n") if thinking else unescaped(text)


def with_text(run: Run, trace: Trace, completion: Completion) -> Trace:
    """Add the text that a member of the pool needs. Other traces go without, to keep checkpoints small."""
    trace = {**trace, "excerpt": make_excerpt(completion.text, completion.token_lengths, run.settings)}
    return {**trace, "text": unescaped(completion.text)} if run.settings.keep_full_text else trace
