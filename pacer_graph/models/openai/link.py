"""One server, and all that the calls to it share."""

import asyncio
from dataclasses import dataclass, field

from pacer_graph.errors import ContextFull, OutOfFiles, ServerError, Transient, Unavailable, Unreachable
from pacer_graph.models.openai.endpoint import Endpoint
from pacer_graph.models.openai.gate import Gate
from pacer_graph.models.openai.http import fetch
from pacer_graph.models.openai.lessons import Lessons
from pacer_graph.models.openai.outage import Outage
from pacer_graph.models.openai.pulse import Pulse

_PAUSE_SECONDS = 1.0
# Trying too wide a gate costs every stream its tokens when a shared context fills, and fails other work when files do.
_COSTLY_PAUSE_SECONDS = 60.0
_SPARE_FILES = 16


@dataclass(eq=False)
class Link:
    endpoint: Endpoint
    gate: Gate
    outage: Outage
    pulse: Pulse = field(default_factory=Pulse)
    lessons: Lessons = field(default_factory=Lessons)
    has_answered: bool = False
    lists_models: bool = False
    served: int = 0
    """The streams that have produced a token."""
    lookups: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(8))
    """Bounds the small requests that generate nothing, and so do not pass the gate."""
    _narrowed_by_outage: bool = False

    @classmethod
    def to(cls, endpoint: Endpoint, streams: int) -> "Link":
        return cls(endpoint, Gate(streams), Outage(endpoint.address))

    def saw_first_token(self) -> None:
        self.has_answered = self.outage.has_served = True
        self.served += 1
        if self.outage.end() and self._narrowed_by_outage:
            self.gate.reopen()
        self._narrowed_by_outage = False

    def make_room(self, error: ServerError, narrowings_before: int, *, once_more: bool) -> bool:
        """Narrow the gate if the error says that there are too many streams. Says whether our others are the cause.

        The failed stream still holds its place in the gate, but no longer one in the pulse. A request that is turned
        away `once_more` may be the cause itself, so it narrows nothing.
        """
        gate, others = self.gate, self.pulse.beats
        if isinstance(error, Unavailable):
            if not once_more:
                pause = max(_PAUSE_SECONDS, error.retry_after or 0)
                gate.narrow(gate.open - 1, pause, cheap_to_try=not error.retry_after)
                self._narrowed_by_outage = not error.rate_limited
            return any(beat.accepted for beat in others)
        if isinstance(error, OutOfFiles):
            gate.narrow(max(len(others) // 2, len(others) - _SPARE_FILES), _COSTLY_PAUSE_SECONDS, cheap_to_try=False)
            return bool(others)
        if isinstance(error, ContextFull):
            # All streams fail together, and only the first of them should halve the gate.
            generating = sum(beat.event_at > 0 for beat in others)
            if gate.narrowings == narrowings_before and others:
                gate.narrow((generating + 1) // 2, _COSTLY_PAUSE_SECONDS, cheap_to_try=False)
            return gate.narrowings != narrowings_before
        return False

    async def is_away(self, error: Transient, caller: object, *, others_served: bool, last_try: bool) -> bool:
        """Whether the server as a whole is failing, and not just the caller's request."""
        if isinstance(error, Unreachable):
            return self.has_answered
        if not self.outage.has_served or isinstance(error, OutOfFiles):
            return False
        if isinstance(error, Unavailable):
            self.outage.turned_away.add(id(caller))
            if error.rate_limited or not others_served or len(self.outage.turned_away) > 1:
                return True
        return last_try and self.lists_models and not await self._is_up()

    async def _is_up(self) -> bool:
        try:
            async with self.lookups:
                await fetch(self.endpoint, "models")
        except ServerError as error:
            return not isinstance(error, Transient)
        return True
