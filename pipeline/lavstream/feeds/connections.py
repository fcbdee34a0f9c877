"""Connections to a feed's sources: kept up with backoff, and ended when they fall silent."""

import asyncio
import logging
import os
import random
from collections.abc import Awaitable, Callable
from typing import NoReturn

from lavstream.feeds.metrics import FeedMetrics

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 0.25
LONGEST_PAUSE_SECONDS = 10.0
"""A source that is back is heard this soon, and one that is down is not flooded."""


class LinkError(ConnectionError):
    """A source said something after which only a new connection can help."""


class Backoff:
    """Pauses that double. They vary a little, so that feeds which failed together spread out."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._seconds = FIRST_PAUSE_SECONDS

    async def pause(self) -> None:
        seconds, self._seconds = self._seconds, min(2 * self._seconds, LONGEST_PAUSE_SECONDS)
        await asyncio.sleep(seconds * random.uniform(0.75, 1.0))


Heard = Callable[[], None]
Session = Callable[[Heard], Awaitable[None]]
"""Connects to a source and reads from it, calling its argument whenever data comes."""


class Links:
    def __init__(self, metrics: FeedMetrics, timeout_seconds: float) -> None:
        self._timeout_seconds = timeout_seconds
        self._connected = metrics.gauge("connected", "1 while data comes from a source.", "source")
        self._retries = metrics.counter("reconnects", "Connections lost or refused.", "source")
        self._troubles: dict[str, str | None] = {}

    @property
    def trouble(self) -> str | None:
        """Why no source is heard; None if one is."""
        if not all(self._troubles.values()):
            return None
        return "; ".join(f"{source}: {why}" for source, why in self._troubles.items()) or None

    async def keep(self, source: str, session: Session) -> NoReturn:
        """Run the session again whenever it returns, falls silent, or raises OSError or EOFError.

        Silence cancels the session, so it closes what it opened in a `finally`.
        """
        self._troubles[source] = "connecting"
        self._connected.labels(source)
        retries, backoff = self._retries.labels(source), Backoff()
        while True:
            self._tell(source, await self._attempt(source, session, backoff))
            retries.inc()
            await backoff.pause()

    async def _attempt(self, source: str, session: Session, backoff: Backoff) -> str:
        """Why the session ended."""
        clock, seconds = asyncio.get_running_loop().time, self._timeout_seconds
        began, silence = clock(), asyncio.timeout(seconds)

        def heard() -> None:
            if not silence.expired():
                silence.reschedule(clock() + seconds)
                self._tell(source, None)
                # A source that speaks once and hangs up has not recovered.
                if clock() - began > FIRST_PAUSE_SECONDS:
                    backoff.reset()

        try:
            async with silence:
                await session(heard)
        except EOFError:
            pass
        except OSError as error:
            return f"silent for {seconds:g} s" if silence.expired() else _cause(error)
        return "the connection was closed"

    def _tell(self, source: str, trouble: str | None) -> None:
        if trouble == self._troubles[source]:
            return
        self._troubles[source] = trouble
        self._connected.labels(source).set(trouble is None)
        if trouble:
            log.warning("%s: %s; trying again", source, trouble)
        else:
            log.info("%s: receiving", source)


def _cause(error: OSError) -> str:
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or "the connection failed"
