"""What is kept of an attempt."""

import hashlib

from pacer_graph.engine.excerpts import make_excerpt
from pacer_graph.engine.run import Run
from pacer_graph.method.stability import Window
from pacer_graph.method.threshold import passes
from pacer_graph.prompts.templates import solve_template
from pacer_graph.report import Phase, Status, TraceSummary
from pacer_graph.server.call import Call
from pacer_graph.state import Trace


def unstarted(attempt: int, phase: Phase, status: Status, reason: str | None) -> Trace:
    return {
        "attempt": attempt,
        "phase": phase,
        "status": status,
        "reason": reason,
        "tokens": 0,
        "stability": None,
        "answer": None,
        "length": 0,
        "scored": 0,
        "requests": 0,
        "prompt_tokens": 0,
        "digest": "",
        "curve": [],
        "excerpt": None,
    }


def trace_of(run: Run, blank: Trace, call: Call, window: Window, threshold: float | None) -> Trace:
    """Fill in an ended attempt. Text is kept only if it can enter the pool. May block."""
    said = call.transcript
    text = said.text
    trace: Trace = {
        **blank,
        "tokens": call.tokens,
        "stability": window.stability,
        "length": said.tokens,
        "scored": len(window),
        "requests": call.accepted_tries,
        "prompt_tokens": said.prompt_tokens,
        "curve": window.curve(),
    }
    if trace["status"] == "finished":
        trace["answer"] = run.judge.trace_answer(text, solve_template(run.settings))
        trace["digest"] = hashlib.sha256(text.encode()).hexdigest()[:16]
    if passes(trace, threshold):
        trace["excerpt"] = make_excerpt(text, said.token_lengths, run.settings)
        if run.settings.keep_full_text:
            trace["text"] = text
    return trace


def without_text(trace: Trace) -> Trace:
    bare: Trace = {**trace, "excerpt": None}
    bare.pop("text", None)
    return bare


def summary(trace: TraceSummary) -> TraceSummary:
    return {
        "attempt": trace["attempt"],
        "phase": trace["phase"],
        "status": trace["status"],
        "reason": trace["reason"],
        "tokens": trace["tokens"],
        "stability": trace["stability"],
        "answer": trace["answer"],
    }
