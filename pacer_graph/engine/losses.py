"""Why an attempt or a review came to nothing, and what would cure that.

Checkpoints and evaluations keep a failure only as its words, so those are what is read here.
"""

import re
from typing import NamedTuple

from pacer_graph.engine.run import Participant, Run
from pacer_graph.models import errors
from pacer_graph.records import FILTERED_ENDINGS, TOO_LATE, Review, ReviewPlan, Trace, digest_of

MORE_BUDGET = "raise token_budget"
LONGER_CONTEXT = "serve a longer context, or shorten the question"
STEADIER_STREAMS = "check the server's log, and the time limits of the server and of any proxy"

_NOTHING_WRITTEN = digest_of("")
_NEARLY = 0.9
_STATUS = re.compile(r"(?:HTTP|Error code:|status code:?) (\d{3})\b")
# In these two, the first entry that fits applies.
_BY_ERROR: dict[type[errors.ServerError], str] = {
    errors.ContextFull: "lower concurrency, or serve a longer context",
    errors.ContextOverflow: LONGER_CONTEXT,
    errors.LogprobsRefused: "set method to majority, which needs no logprobs",
    errors.Denied: "check the account's quota",
    errors.Refused: "asking again cannot help, so change what the server objects to, or use another model",
    errors.Unavailable: "the server is overloaded or away, so try again later",
    errors.Transient: "the fault is the server's, so check its log, or try again later",
}
_BY_WORDS = {
    TOO_LATE: "raise deadline",
    "token_budget was spent": MORE_BUDGET,
    "it fell back to": "give it a fallback that does not vote",
    "file descriptors": "",  # the words say what to do
    "context size has been exceeded": _BY_ERROR[errors.ContextFull],
    "does not fit the server|silently cut|context holds|ContextOverflow": LONGER_CONTEXT,
    "Cannot reach|connection (refused|timed out)|^.(Errno|SSL)": "check that the server runs, and its address",
    # An SDK has one error for a server that is down and for a stream that broke.
    "Connect(ion)?Error": "check that the server runs, its log, and the time limits of any proxy",
    "stalled|timeout|timed out": "raise the model's timeout, or lower concurrency if the server is only busy",
    "connection broke|ended the stream|stream ended|ProtocolError|ReadError": STEADIER_STREAMS,
}


class Loss(NamedTuple):
    code: str
    """Of the warning that it leads to."""
    label: str
    """What became of the attempt, as in "3 cut off"."""
    why: str = ""
    remedy: str = ""
    """Empty if none is known, or if `why` says it."""


def loss_of(run: Run, trace: Trace, asked: Participant) -> Loss | None:
    """None if the attempt has an answer, or was cancelled because it was not needed."""
    reason, cause = trace["reason"] or "", trace.get("cause")
    if trace["answer"] is not None:
        return None
    if trace["status"] == "cancelled":
        return Loss("budget", "cancelled", remedy=MORE_BUDGET) if reason == "budget" else None
    if trace["status"] == "failed":
        return Loss("failed_attempts", "failed", *_of_failure(reason))
    if reason in FILTERED_ENDINGS or cause == "refused":
        return Loss("refused", "refused", *_of_refusal(reason))
    if trace["status"] == "truncated":
        return Loss("truncated_traces", "cut off", *_of_cut_attempt(run, trace, asked))
    if "rejected" in trace:
        return Loss("mostly_rejected", "rejected", reason)
    if cause == "extract_failed":
        return Loss(cause, "stated none", reason, "return None for no answer")
    if cause == "call_left_as_text":
        return Loss(cause, "stated none", reason)
    return Loss("no_answer_found", "stated none", *_of_silence(run, trace, asked))


def loss_of_review(run: Run, review: Review, plan: ReviewPlan) -> Loss | None:
    reason = review["reason"] or ""
    if review["status"] == "failed":
        return Loss("failed_reviews", "failed", *_of_failure(reason))
    if review.get("cause") == "extract_failed":
        return Loss("extract_failed", "stated none", reason, "return None for no answer")
    if review["status"] != "truncated":
        return None
    if reason != "length":
        return Loss("truncated_reviews", "cut off", *_of_early_end(reason))
    if review["tokens"] < _NEARLY * plan["review_tokens"]:
        return Loss("truncated_reviews", "cut off", *_of_servers_limit(run.reviewer_of(review["attempt"]), review))
    is_rationed = plan["review_tokens"] < run.settings.review_tokens
    return Loss("truncated_reviews", "cut off", remedy=MORE_BUDGET if is_rationed else "raise review_tokens")


def _of_failure(reason: str) -> tuple[str, str]:
    words = errors.without_remedy(reason).rstrip(".")
    if status := _STATUS.search(words):
        error = errors.classified(int(status[1]), words)
        if own_remedy := str(error).removeprefix(words).lstrip("; "):
            return words, own_remedy
        if isinstance(error, errors.Unavailable) and error.rate_limited:
            return words, "lower concurrency, or ask the provider for a higher rate limit"
        return words, next(remedy for kind, remedy in _BY_ERROR.items() if isinstance(error, kind))
    fitting = (remedy for cue, remedy in _BY_WORDS.items() if re.search(cue, words, re.IGNORECASE))
    return words, next(fitting, "check the server's log, or run `pacer doctor`")


def _of_refusal(reason: str) -> tuple[str, str]:
    why = "the provider's content filter stopped it" if reason in FILTERED_ENDINGS else reason
    return why, "reword the question, or use another model"


def _of_early_end(reason: str) -> tuple[str, str]:
    if reason in FILTERED_ENDINGS:
        return _of_refusal(reason)
    return f"the server gave the finish reason {reason!r:.80}", "see what the server's manual says of that reason"


def _of_cut_attempt(run: Run, trace: Trace, asked: Participant) -> tuple[str, str]:
    if trace["reason"] not in ("length", None):
        return _of_early_end(str(trace["reason"]))
    if trace["length"] >= _NEARLY * run.attempt_limit(asked):
        return "", "raise max_tokens"
    if _fills_context(asked, trace):
        return _of_servers_limit(asked, trace)
    if run.budget is not None:
        return "", MORE_BUDGET
    if run.settings.max_tokens is None:  # the model may have a default of its own, which the setting would replace
        return "", "set a higher max_tokens, or serve a longer context if that was the limit"
    return _of_servers_limit(asked, trace)


def _fills_context(asked: Participant, reply: Trace | Review) -> bool:
    context = asked.context_length
    return context is not None and reply["prompt_tokens"] + reply["tokens"] >= _NEARLY * context


def _of_servers_limit(asked: Participant, reply: Trace | Review) -> tuple[str, str]:
    if _fills_context(asked, reply):
        return "the context was full", LONGER_CONTEXT
    return "the server stopped short of our limit", "raise the server's context, or its own limit on a reply"


def _of_silence(run: Run, trace: Trace, asked: Participant) -> tuple[str, str]:
    """A finished reply from which no answer was read."""
    is_empty = trace["digest"] == _NOTHING_WRITTEN
    if is_empty and run.fields.get("tools"):
        # Some of vLLM's parsers lose calls only when one request has several choices.
        cure = "give the model n=1, or update" if asked.model.most_together(run.fields, asked.options) > 1 else "update"
        return "the reply was empty, so the server may have lost its call", f"{cure} the server's tool parser"
    if is_empty:
        return "the reply was empty", "check the server's chat template and stop words"
    if trace["reason"]:
        return trace["reason"], ""
    if run.own.extract:
        return "your `extract` function returned None", "check that it reads the form that the prompt asks for"
    if run.settings.answer_format in ("free", "auto") and not run.settings.labels:
        parsers = "reasoning and tool parsers" if run.fields.get("tools") else "reasoning parser"
        return "nothing followed the thinking", f"check the server's {parsers}"
    if run.kind.instruction not in run.wording.solve_prompt():
        return "", "put {{format}} into solve_prompt, so that it asks for the answer in a form that is read"
    if run.settings.labels:
        return "", "check that labels has every answer that the question can have"
    return "", f"check that answer_format, which is {run.settings.answer_format}, fits the question"
