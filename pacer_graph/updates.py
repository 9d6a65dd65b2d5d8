"""What the stream `updates` shows of each node: its step of the paper, without the bookkeeping that a resume needs."""

from collections.abc import Collection, Mapping
from typing import Any

from pacer_graph.engine.excerpts import write_up
from pacer_graph.records import Review, Trace, summary, was_started

SHOWN: Mapping[str, tuple[str, ...]] = {
    "prepare": ("problem", "settings"),
    "warmup": ("threshold", "warmup_traces", "online_traces"),
    "online_sampling": ("online_traces",),
    "select_top_n": ("top_answers",),
    "escalate": ("escalation",),
    "assemble_packet": ("packet", "packet_text"),
    "review": ("reviews",),
    "vote": ("answer", "parsed", "messages", "pacer"),
}
"""By node, the keys of the state. A name that is not here is that of a task, which only saves work."""

_OF_A_REVIEW = ("attempt", "model", "answer", "revised_answer", "changed", "status", "reason", "tokens", "text")


def as_shown(mode: str, chunk: Any, output_keys: Collection[str] | None) -> Any:
    """One chunk of a stream, or None if it is to be left out. `output_keys` are those that `values` may have."""
    if mode == "values" and output_keys is not None:
        return {key: value for key, value in chunk.items() if key in output_keys or key.startswith("__")}
    if mode != "updates":
        return chunk
    updates = {node: _update(node, update) for node, update in chunk.items() if node in SHOWN}
    is_for_langgraph = "__interrupt__" in chunk
    return {**chunk, **updates} if updates or is_for_langgraph else None


def _update(node: str, update: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: _value(key, update[key]) for key in SHOWN[node] if update and key in update}


def _value(key: str, value: Any) -> Any:
    if key.endswith("_traces"):
        return [_trace(trace) for trace in value if was_started(trace)]
    if key == "reviews":
        return list(map(_review, value))
    return _trace(value) if key == "escalation" and value else value


def _trace(trace: Trace) -> dict[str, Any]:
    text = write_up(trace["excerpt"]) if trace["excerpt"] else trace.get("ending", "")
    return {**summary(trace), "model": trace.get("model"), "text": text, "curve": trace["curve"]}


def _review(review: Review) -> dict[str, Any]:
    return {key: review.get(key) for key in _OF_A_REVIEW}
