"""Waiting for a server that has answered before and is now away."""

import asyncio
import contextlib
import logging
import random

from pacer_graph.background import now
from pacer_graph.models.base import CallOptions
from pacer_graph.models.errors import Transient, Unavailable

FIRST_BACKOFF = 0.5
_FORGOTTEN_AFTER = 60.0
_BLIP_SECONDS = 1.0

_log = logging.getLogger("pacer_graph")


def backoff(error: Transient, failures: int, longest: float = 30.0) -> float:
    pause = min(longest, FIRST_BACKOFF * 2.0 ** min(failures, 20)) * random.uniform(0.5, 1)
    return max(error.retry_after or 0.0, pause)


class Outage:
    """All calls to a server wait here together, and take turns to try it."""

    def __init__(self, address: str) -> None:
        self.turned_away: set[int] = set()
        """The calls that have failed since the server last generated a token, by `id`."""
        self.since: float | None = None
        self._address = address
        self._last_failure = 0.0
        self._tries = 0
        self._told: set[str] = set()
        self._back = asyncio.Event()
        self._turn = asyncio.Lock()

    def end(self) -> bool:
        """Note that the server works. Says whether it had been away."""
        was_away = self.since is not None
        self.turned_away.clear()
        if was_away:
            if self._told:
                _log.warning("The server at %s is back.", self._address)
            self._back.set()
            self.since, self._back = None, asyncio.Event()
            self._told.clear()
        return was_away

    def has_lasted(self, seconds: float) -> bool:
        """Note one more failure, and say whether the server has now been away for so long."""
        if self.since is None or (now() - self._last_failure > _FORGOTTEN_AFTER and not self._turn.locked()):
            self.since, self._tries = now(), 0
            self._told.clear()
        self._last_failure = now()
        return now() - self.since >= seconds

    async def wait(self, error: Transient, options: CallOptions) -> None:
        """Return when it is this caller's turn to try, when the server is back, or when patience has run out."""
        if self.since is None:
            return
        # A brief rate limit is no news. The notice has a timer, because the next failure may be a minute away.
        blip = _BLIP_SECONDS if isinstance(error, Unavailable) and error.rate_limited else 0.0
        notice = asyncio.get_running_loop().call_at(self.since + blip, self._tell, str(error), options)
        back = self._back
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(self.since + options.patience), self._turn:
                    self._tries += 1
                    async with asyncio.timeout(backoff(error, self._tries, longest=2.0)):
                        await back.wait()
        finally:
            notice.cancel()
        self._last_failure = now()

    def _tell(self, cause: str, options: CallOptions) -> None:
        """Each run is told once in an outage. The first notice is logged as well."""
        if self.since is None or options.run_key in self._told:
            return
        waiting = f"waiting up to {options.patience:g} s for it to return"
        message = f"The server at {self._address} is away ({cause}): {waiting}."
        if not self._told:
            _log.warning("%s", message)
        self._told.add(options.run_key)
        options.notify(message)
