"""From a completion to the trace that a run keeps of it."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace

from pacer_graph.answers.thinking import split_thinking, unescaped, without_markers
from pacer_graph.engine.excerpts import make_excerpt
from pacer_graph.engine.kind import likely_format
from pacer_graph.engine.run import Run
from pacer_graph.errors import ExtractFailed
from pacer_graph.method.auto import with_scores
from pacer_graph.method.stability import Profile, scored_count
from pacer_graph.models.messages import without_thinking
from pacer_graph.records import Completion, Phase, Trace, unstarted, without_text

_UNREAD_CALLS = "the reply calls a tool, though the request has no tools, or its tool_choice is none"
_HIDDEN_TOOLS = ": call bind_tools on the model that create_model gives"


def make_trace(run: Run, attempt: int, phase: Phase, said: Completion, profiles: Mapping[int, Profile]) -> Trace:
    """Read and score an ended attempt, live or recorded. This may block."""
    trace: Trace = {
        **unstarted(attempt, phase, said.status, said.reason),
        "tokens": said.lost_tokens + said.tokens,
        "length": said.tokens,
        "scored": scored_count(said.confidences),
        "requests": said.requests,
        "prompt_tokens": said.prompt_tokens,
    }
    if said.cached_tokens:
        trace["cached_tokens"] = said.cached_tokens
    if said.shares_request:
        trace["shares_request"] = True
    if said.usage_is_estimated:
        trace["usage_is_estimated"] = True
    if said.dropped_fields:
        trace["dropped_fields"] = list(said.dropped_fields)
    if said.status == "finished":
        _read_answer(run, trace, said)
        calls = (call["name"] + call["arguments"] for call in said.tool_calls)
        trace["digest"] = hashlib.sha256("".join([said.text, *calls]).encode(errors="replace")).hexdigest()[:16]
    # With no answer at all, a chat model gives back a reply that had none.
    if (run.keeps_replies and trace["answer"] is not None) or (
        run.stands_in and said.status in ("finished", "truncated")
    ):
        trace["reply"], trace["message"] = whole_reply(said.text), dict(said.message)
        if not run.asks_as_written:
            trace["message"] = without_thinking(said.message)
        trace["tool_calls"] = list(said.tool_calls) if said.status == "finished" else []
    return with_scores(trace, profiles)


def _read_answer(run: Run, trace: Trace, said: Completion) -> None:
    prompt = run.wording.solve_prompt()
    if said.refusal:
        trace["reason"], trace["cause"] = f"the model refused, saying {said.refusal[:300]!r}", "refused"
        return
    if said.tool_calls and not run.kind.reads_calls:
        may_hide_tools = any(voter.model.may_hide_tools for voter in run.voters)
        trace["reason"], trace["cause"] = _UNREAD_CALLS + (_HIDDEN_TOOLS if may_hide_tools else ""), "unusable"
        return
    try:
        trace["answer"] = said.answer if said.is_read else run.kind.answer_of(said, prompt)
    except ExtractFailed as error:
        trace["reason"] = str(error)
        return
    if said.response_id:
        trace["response_id"] = said.response_id
    if trace["answer"] is None:
        if why := run.kind.why_no_answer(said):
            trace["reason"], trace["cause"] = why.reason, why.warning_code or "unusable"
        return
    if not said.is_read and (doubt := run.kind.doubt(said, trace["answer"])):
        trace["doubt"] = {"code": doubt[0], "message": doubt[1]}
    if run.kind.is_guess(replace(said, text="") if said.is_read else said, trace["answer"], prompt):
        trace["stands_alone"] = True
    if run.kind.bare_reply(trace["answer"]) and _is_bare(said):
        trace["bare"] = True
    elif run.settings.answer_format == "math" and run.kind.guessed(said.text, prompt):
        trace["guessed"] = likely_format(split_thinking(said.text)[1])


def _is_bare(said: Completion) -> bool:
    thinking, reply = split_thinking(said.text)
    around = reply if said.tool_calls else re.sub(r"(?s)```\w*|[{\[].*[}\]]", "", reply)
    return not (without_markers(thinking) + around).strip()


async def checked(run: Run, trace: Trace, said: Completion) -> Trace:
    """The trace, but with no answer if the user's check rejects it."""
    answer = trace["answer"]
    if answer is None or (why := await run.checker.why_rejected(run.kind, answer, said)) is None:
        return trace
    return {**without_text(trace), "answer": None, "rejected": answer, "reason": why, "cause": "rejected"}


def whole_reply(text: str) -> str:
    """All that follows the thinking, and exactly as written if there was none."""
    thinking, reply = split_thinking(text)
    return reply.lstrip("\n") if thinking else unescaped(text)


def with_text(run: Run, trace: Trace, said: Completion) -> Trace:
    """Add the text that a member of the pool needs. Other traces go without, to keep checkpoints small."""
    trace = {**trace, "excerpt": make_excerpt(said.text, said.token_lengths, run.settings)}
    return {**trace, "text": unescaped(said.text)} if run.settings.keep_full_text else trace
