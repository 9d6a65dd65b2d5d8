"""When replies are so short beside their prompt that attempts should start in a few large steps."""

import statistics
from collections.abc import Collection

from pacer_graph.records import Trace

# A generated token usually costs about four of the prompt's.
PRICE_RATIO = 4
_LEAST_PATIENCE = 64


def patience_with_short_replies(traces: Collection[Trace]) -> int | None:
    """The tokens after which a step stops waiting for a running attempt. None if the replies are not short."""
    finished = [trace for trace in traces if trace["status"] == "finished"]
    if not finished:
        return None
    usual = statistics.median_low(trace["length"] for trace in finished)
    is_short = 0 < PRICE_RATIO * usual <= max(trace["prompt_tokens"] for trace in traces)
    return _LEAST_PATIENCE + 4 * usual if is_short or all(trace.get("bare") for trace in finished) else None
