"""Noticing a server that answers from a cache, where one sample would otherwise count as many."""

from pacer_graph.records import Trace, without_text

CACHED = "cached"
"""The reason of an attempt that was only a copy of another."""

_COPIES_TO_GIVE_UP = 3


class CachedReplies:
    """Replies with the same response id and the same text are one reply."""

    def __init__(self) -> None:
        self._seen: set[object] = set()
        self._copies = 0

    @property
    def are_all_there_is(self) -> bool:
        """Whether more attempts would only bring more copies."""
        return self._copies >= _COPIES_TO_GIVE_UP * max(1, len(self._seen))

    def counted_once(self, trace: Trace) -> Trace:
        if trace["status"] != "finished" or _identity(trace) not in self._seen:
            return trace
        return {**without_text(trace), "status": "cancelled", "reason": CACHED, "answer": None}

    def saw(self, trace: Trace) -> None:
        self._copies += trace["reason"] == CACHED
        if trace["status"] == "finished":
            self._seen.add(_identity(trace))


def _identity(trace: Trace) -> object:
    return trace.get("model"), trace.get("response_id", trace["attempt"]), trace["digest"]
