"""The `usage` of a reply: that of its whole run, or that of the attempt which gave it."""

from typing import Any

from pacer_graph.engine.reply import Result


def usage_of_run(result: Result) -> dict[str, Any]:
    report = result.report
    cached = sum(model["cached_prompt_tokens"] for model in report["models"].values())
    return _usage(report["tokens"]["prompt"], cached, report["tokens"]["total"])


def usage_of_reply(result: Result) -> dict[str, Any]:
    """A reply that was written afresh after the reviews counts as an attempt that finished."""
    winner = result.source or max(result.traces, key=lambda trace: trace["status"] == "finished")
    # Not every stream is told its usage, but all attempts of one model have the same prompt.
    alike = (trace for trace in (winner, *result.traces) if trace.get("model") == winner.get("model"))
    counted = max(alike, key=lambda trace: trace["prompt_tokens"])
    return _usage(counted["prompt_tokens"], counted.get("cached_tokens", 0), winner["length"])


def _usage(prompt: int, cached: int, generated: int) -> dict[str, Any]:
    return {
        "prompt_tokens": prompt,
        "completion_tokens": generated,
        "total_tokens": prompt + generated,
        "prompt_tokens_details": {"cached_tokens": cached},
    }
