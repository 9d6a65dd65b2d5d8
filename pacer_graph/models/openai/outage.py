"""Waiting for a server that has answered before and is now away."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

_FORGOTTEN_AFTER = 60.0
_BLIP_SECONDS = 1.0

_log = logging.getLogger("pacer_graph")


class Outage:
    """All calls to a server wait here together, and take turns to try it."""

    def __init__(self, address: str) -> None:
        self.has_served = False
        """Whether the server has ever generated a token for us."""
        self.turned_away: set[int] = set()
        """The calls that have failed since it last did, by `id`."""
        self._address = address
        self.since: float | None = None
        self._last_failure = 0.0
        self._tries = 0
        self._told: set[object] = set()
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
        now = time.monotonic()
        if self.since is None or (now - self._last_failure > _FORGOTTEN_AFTER and not self._turn.locked()):
            self.since, self._tries = now, 0
            self._told.clear()
        self._last_failure = now
        return now - self.since >= seconds

    def notice(self, cause: str, patience: float, listener: object, *, sure: bool) -> str | None:
        """What to tell `listener`, once in each outage. The first notice is logged as well."""
        if self.since is None or listener in self._told or not (sure or self.has_lasted(_BLIP_SECONDS)):
            return None
        message = f"The server at {self._address} is away ({cause}): waiting up to {patience:g} s for it to return."
        if not self._told:
            _log.warning("%s", message)
        self._told.add(listener)
        return message

    async def wait(self, patience: float, pause: Callable[[int], float]) -> None:
        """Return when it is this caller's turn to try, when the server is back, or when patience has run out."""
        if self.since is None:
            return
        back = self._back
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.since + patience - time.monotonic()), self._turn:
                self._tries += 1
                async with asyncio.timeout(pause(self._tries)):
                    await back.wait()
        self._last_failure = time.monotonic()
