"""What a server has taught us, so that each of its refusals is paid for once."""

from collections.abc import Hashable, Mapping
from typing import Any

from pacer_graph.background import now

Key = tuple[Hashable, ...]
"""What a lesson is about, followed by all that a request must share with the one that taught it."""

LIMIT_NAME: Key = ("limit name",)

_LIFETIME_SECONDS = 900.0
_MOST_LESSONS = 512


def context_key(*, has_tools: bool) -> Key:
    """A router may give requests with tools to a provider with a smaller context."""
    return "context", has_tools


class LearnedLimits:
    """All requests to a model share it. Lessons expire, because servers are upgraded."""

    def __init__(self) -> None:
        self.published_cap: int | None = None
        """The most tokens that the model's card lets it generate."""
        self._lessons: dict[Key, tuple[Any, float]] = {}

    def get(self, key: Key) -> Any:
        value, expires_at = self._lessons.get(key, (None, 0.0))
        return value if value is not None and now() < expires_at else None

    def keep(self, lessons: Mapping[Key, Any]) -> None:
        for key, value in lessons.items():
            self._lessons.pop(key, None)
            self._lessons[key] = value, now() + _LIFETIME_SECONDS
        while len(self._lessons) > _MOST_LESSONS:
            del self._lessons[next(iter(self._lessons))]
