"""The `usage` of a reply: that of its whole run, or that of the attempt which gave it."""

from collections.abc import Mapping
from typing import Any

from langchain_core.messages import AIMessage

from pacer_graph.records import Trace

TRACE_KEYS = ("warmup_traces", "online_traces", "escalation")
"""The keys of the state that `usage_of_reply` reads, beside the graph's output."""


def usage_of_run(out: Mapping[str, Any]) -> dict[str, Any]:
    report = out["pacer"]
    cached = sum(model["cached_prompt_tokens"] for model in report["models"].values())
    return _usage(report["tokens"]["prompt"], cached, report["tokens"]["total"])


def usage_of_reply(out: Mapping[str, Any]) -> dict[str, Any]:
    """A reply that was written afresh after the reviews counts as the attempt that is most like it."""
    reply: AIMessage = out["messages"][-1]
    traces: list[Trace] = [*filter(None, [out.get("escalation")]), *out["warmup_traces"], *out["online_traces"]]

    def likeness(trace: Trace) -> tuple[bool, ...]:
        own = trace.get("message", {})
        return (
            bool({call["id"] for call in trace.get("tool_calls", ())} & {call["id"] for call in reply.tool_calls}),
            trace["answer"] == out["answer"] and trace["status"] in ("finished", "truncated"),
            own.get("response_metadata", {}).get("id") == reply.response_metadata.get("id"),
            own.get("additional_kwargs", {}).items() <= reply.additional_kwargs.items(),
            trace.get("reply") == reply.text,
            trace["status"] == "finished",
        )

    winner = max(traces, key=likeness)
    # Not every stream is told its usage, but all attempts of one model have the same prompt.
    counted = max(
        (t for t in (winner, *traces) if t.get("model") == winner.get("model")), key=lambda t: t["prompt_tokens"]
    )
    return _usage(counted["prompt_tokens"], counted.get("cached_tokens", 0), winner["length"])


def _usage(prompt: int, cached: int, generated: int) -> dict[str, Any]:
    return {
        "prompt_tokens": prompt,
        "completion_tokens": generated,
        "total_tokens": prompt + generated,
        "prompt_tokens_details": {"cached_tokens": cached},
    }
