"""A feed's life: take snapshots from a source, deliver them in order, and stop cleanly."""

import asyncio
import logging
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from threading import Timer
from typing import Any

from lavgrid.measurement.snapshot import Snapshot
from lavstream.errors import RunError
from lavstream.feeds.connections import Backoff, Links
from lavstream.feeds.metrics import FeedMetrics
from lavstream.feeds.sinks import KafkaOutlet, Outlet, StandardOutput, Undelivered
from lavstream.kafka.cluster import Cluster

log = logging.getLogger(__name__)

MOST_WAITING_READINGS = 1_000_000
"""What is kept while the broker is away: about 150 MB at worst."""

MOST_IN_A_BATCH = 200

STALLED_SECONDS = 5.0
"""A feed is not ready once a delivery takes this long. Kafka's client gives up far later."""

DRAIN_SECONDS = 5.0
"""After a signal, the time that waiting snapshots get. Docker kills after 10 s."""


@dataclass(frozen=True)
class FeedSettings:
    cluster: Cluster
    grid: str = "default"
    printing: bool = False
    frames: int | None = None
    http: tuple[str, int] | None = None
    timeout_seconds: float = 10.0


class Feed:
    """What a source is given: `emit` or `send` for its snapshots, `links` and `metrics`."""

    def __init__(self, settings: FeedSettings) -> None:
        self.settings = settings
        self.metrics = metrics = FeedMetrics()
        self.links = Links(metrics, settings.timeout_seconds)
        outcomes = metrics.counter("snapshots", "Snapshots, by what came of them.", "outcome")
        self._sent, self._dropped = outcomes.labels("sent"), outcomes.labels("dropped")
        self._last = metrics.gauge("last_snapshot_timestamp_seconds", "When one last went out.")
        self._waiting: deque[Snapshot] = deque()
        self._in_hand: list[Snapshot] = []
        self._in_hand_since = 0.0
        metrics.gauge("waiting_snapshots", "Snapshots not yet delivered.").set_function(self._due)
        self._taken = 0
        self._work, self._room, self._ending = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._outlet_trouble: str | None = "connecting to the broker"
        self._may_give_up = self._overflowing = False
        self.source_trouble: str | None = None
        """Why a source that is connected gives no snapshots, for /readyz."""

    def emit(self, snapshot: Snapshot) -> None:
        """Queue a live snapshot under the feed's grid. If too many wait, the oldest is dropped."""
        if len(self._waiting) > max(1, MOST_WAITING_READINGS // (len(snapshot.values) + 10)):
            self._waiting.popleft()
            self._dropped.inc()
            if not self._overflowing:
                log.warning("too many snapshots wait: dropping the oldest")
            self._overflowing = True
        self._take(replace(snapshot, grid=self.settings.grid))

    async def send(self, snapshot: Snapshot) -> None:
        """Queue a stored snapshot as it is, and wait for room. A lost broker ends such a feed."""
        self._may_give_up = True
        self._take(snapshot)
        while len(self._waiting) >= MOST_IN_A_BATCH:
            self._room.clear()
            await self._room.wait()
        await asyncio.sleep(0)

    def _take(self, snapshot: Snapshot) -> None:
        if self._ending.is_set():
            return
        self._waiting.append(snapshot)
        self._work.set()
        self._taken += 1
        if self._taken == self.settings.frames:
            self._ending.set()

    def _due(self) -> int:
        return len(self._waiting) + len(self._in_hand)

    def _trouble(self) -> str | None:
        if self._ending.is_set():
            return "stopping"
        if self._in_hand and time.monotonic() - self._in_hand_since > STALLED_SECONDS:
            return self._outlet_trouble or "snapshots are not being taken"
        return self._outlet_trouble or self.links.trouble or self.source_trouble

    async def run(self, source: "Source") -> None:
        """Until the source returns, the frames are sent, or SIGTERM or SIGINT comes."""
        settings = self.settings
        outlet = StandardOutput() if settings.printing else KafkaOutlet(settings.cluster)
        async with AsyncExitStack() as stack:
            last_resort = Timer(DRAIN_SECONDS, self._abandon)
            last_resort.daemon = True
            stack.callback(last_resort.cancel)
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, self._stop, last_resort)
            if settings.http:
                from lavstream.web import web_server

                server = web_server(settings.http, self.metrics.registry, self._trouble)
                await stack.enter_async_context(server)
            stack.push_async_callback(outlet.close)
            reading = asyncio.create_task(source(self))
            delivering = asyncio.create_task(self._deliver(outlet))
            for task in (reading, delivering):
                task.add_done_callback(lambda _: self._ending.set())
            await self._ending.wait()
            reading.cancel()
            self._work.set()
            await asyncio.wait([reading, delivering])
            failures = [task.exception() for task in (delivering, reading) if not task.cancelled()]
            if failure := next(filter(None, failures), None):
                raise failure

    async def _deliver(self, outlet: Outlet) -> None:
        await self._insist(outlet)
        while self._waiting or not self._ending.is_set():
            if not self._waiting:
                self._overflowing = False
                self._work.clear()
                await self._work.wait()
                continue
            count = min(len(self._waiting), MOST_IN_A_BATCH)
            self._in_hand = [self._waiting.popleft() for _ in range(count)]
            self._in_hand_since = time.monotonic()
            self._room.set()
            await self._insist(outlet)
            self._in_hand = []
            self._sent.inc(count)
            self._last.set_to_current_time()

    async def _insist(self, outlet: Outlet) -> None:
        """Deliver what is in hand, at least once. Only a live feed waits for ever."""
        clock, backoff = asyncio.get_running_loop().time, Backoff()
        deadline = clock() + self.settings.timeout_seconds
        while self._due() or not self._ending.is_set():
            try:
                await outlet.deliver(self._in_hand)
            except Undelivered as error:
                if (self._may_give_up or self._ending.is_set()) and clock() > deadline:
                    raise RunError(f"{error}; {self._due()} were not delivered") from None
                if self._outlet_trouble != str(error):
                    log.warning("%s; trying again", error)
                self._outlet_trouble = str(error)
                await backoff.pause()
            else:
                self._outlet_trouble = None
                return

    def _stop(self, last_resort: Timer) -> None:
        self._ending.set()
        if not last_resort.ident:
            last_resort.start()

    def _abandon(self) -> None:
        """Neither a full pipe nor a client whose broker is gone can be interrupted."""
        if due := self._due():
            log.error("stopped with %d snapshots not delivered", due)
        os._exit(1 if due else 0)


Source = Callable[[Feed], Coroutine[Any, Any, None]]


def run_feed(settings: FeedSettings, source: Source) -> None:
    """Run `source(feed)` in this process. Raises what it raises, or RunError."""
    asyncio.run(Feed(settings).run(source))
