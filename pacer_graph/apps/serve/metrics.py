"""What the endpoint tells Prometheus."""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from pacer_graph.records import Report, was_started

_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800)


class Metrics:
    def __init__(self, open_streams: Callable[[], int], requests: Callable[[], int]) -> None:
        self._registry = registry = CollectorRegistry()
        self.runs = Counter("pacer_runs", "Runs, by how they ended.", ["outcome"], registry=registry)
        self.refusals = Counter("pacer_refusals", "Error replies, by status.", ["status"], registry=registry)
        self.seconds = Histogram("pacer_run_seconds", "How long runs took.", buckets=_SECONDS, registry=registry)
        self._tokens = Counter("pacer_tokens", "Tokens of the runs that ended.", ["phase"], registry=registry)
        self._cancelled = Counter(
            "pacer_cancellations", "Streams that were closed early.", ["reason"], registry=registry
        )
        Gauge("pacer_open_streams", "Streams open to the model's server.", registry=registry).set_function(open_streams)
        Gauge("pacer_open_requests", "Requests that run or wait.", registry=registry).set_function(requests)
        for outcome in ("answered", "failed", "abandoned"):
            self.runs.labels(outcome)

    def count(self, report: Report) -> None:
        for phase in ("warmup", "online", "review", "packet", "prompt"):
            self._tokens.labels(phase).inc(report["tokens"][phase])
        for trace in filter(was_started, report["traces"]):
            for ended in (trace, trace["review"]):
                if ended and ended["status"] == "cancelled":
                    self._cancelled.labels(ended["reason"] or "callback").inc()

    def text(self) -> bytes:
        return generate_latest(self._registry)
