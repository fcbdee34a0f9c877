"""Reconnection to a feed's sources, with exponential backoff and an idle timeout."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable
from typing import NoReturn, Protocol

from lavstream.errors import cause_of
from lavstream.feeds.metrics import FeedMetrics

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 0.25
LONGEST_PAUSE_SECONDS = 10.0
"""Short enough to notice soon that a source is back, long enough not to flood one that is down."""


class SourceError(ConnectionError):
    """A source is in a state that only reconnecting can clear."""


class Backoff:
    """Exponential backoff, with jitter so that feeds which failed together retry apart."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._seconds = FIRST_PAUSE_SECONDS

    async def pause(self) -> None:
        seconds, self._seconds = self._seconds, min(2 * self._seconds, LONGEST_PAUSE_SECONDS)
        await asyncio.sleep(seconds * random.uniform(0.75, 1.0))


class OnData(Protocol):
    def __call__(self, period_seconds: float = 0.0, /) -> None:
        """Restart the idle timeout, which then runs from when the source's next data is due."""


ReadSource = Callable[[OnData], Awaitable[None]]
"""Connects to a source and reads from it, calling its argument whenever data comes."""


class Connections:
    """Keeps a feed's sources connected, and tracks their state for metrics and /readyz.

    Args:
        metrics: Where the `connected` and `reconnects` series are registered.
        timeout_seconds: A connection that delivers no data for this long is closed.
    """

    def __init__(self, metrics: FeedMetrics, timeout_seconds: float) -> None:
        self._timeout_seconds = timeout_seconds
        self._connected = metrics.gauge("connected", "1 while data comes from a source.", "source")
        self._retries = metrics.counter("reconnects", "Connections lost or refused.", "source")
        self._failures: dict[str, str | None] = {}

    @property
    def not_ready_reason(self) -> str | None:
        """Why no source is delivering data, or None if at least one is."""
        if not all(self._failures.values()):
            return None
        return "; ".join(f"{source}: {why}" for source, why in self._failures.items()) or None

    async def maintain(self, source: str, session: ReadSource) -> NoReturn:
        """Run a session until cancelled, and restart it whenever its connection ends.

        A connection ends when the session returns, times out, or raises OSError or EOFError. Any
        other exception propagates.

        Args:
            source: The source's name in logs and metric labels.
            session: Connects and reads. The idle timeout cancels it, so it must close what it
                opened in a `finally`.
        """
        self._failures[source] = "connecting"
        self._connected.labels(source)
        retries, backoff = self._retries.labels(source), Backoff()
        while True:
            self._set_failure(source, await self._attempt(source, session, backoff))
            retries.inc()
            await backoff.pause()

    async def _attempt(self, source: str, session: ReadSource, backoff: Backoff) -> str:
        """Run the session once, and return why it ended."""
        clock, seconds = asyncio.get_running_loop().time, self._timeout_seconds
        began, silence = clock(), asyncio.timeout(seconds)

        def on_data(period_seconds: float = 0.0, /) -> None:
            if not silence.expired():
                silence.reschedule(clock() + period_seconds + seconds)
                self._set_failure(source, None)
                # A source that sends once and disconnects has not recovered.
                if clock() - began > FIRST_PAUSE_SECONDS:
                    backoff.reset()

        try:
            async with silence:
                await session(on_data)
        except EOFError:
            pass
        except OSError as error:
            return f"silent for {seconds:g} s" if silence.expired() else cause_of(error)
        return "the connection was closed"

    def _set_failure(self, source: str, failure: str | None) -> None:
        if failure == self._failures[source]:
            return
        self._failures[source] = failure
        self._connected.labels(source).set(failure is None)
        if failure:
            log.warning("%s: %s; trying again", source, failure)
        else:
            log.info("%s: receiving", source)
