"""The main loop of a feed: queue a source's snapshots, deliver them in order, stop cleanly."""

import asyncio
import logging
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Timer
from typing import Any

from lavgrid import Snapshot
from lavstream.errors import RunError, Undelivered
from lavstream.feeds.binary_output import BinaryOutput
from lavstream.feeds.connections import Backoff, Connections
from lavstream.feeds.metrics import FeedMetrics
from lavstream.feeds.overrides import Overrides
from lavstream.feeds.sinks import SnapshotSink, StandardOutput
from lavstream.feeds.warning_log import WarningLog
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.publisher import SnapshotPublisher

log = logging.getLogger(__name__)

MOST_WAITING_READINGS = 1_000_000
"""The queue's limit while the broker is unreachable: about 150 MB at worst."""

MOST_IN_A_BATCH = 200

STALLED_SECONDS = 5.0
"""A feed is not ready once a delivery takes this long. Kafka's client gives up far later."""

DRAIN_SECONDS = 5.0
"""The time allowed after a signal to deliver queued snapshots. Docker kills after 10 s."""


@dataclass(frozen=True)
class FeedSettings:
    """The settings that all kinds of feed share.

    Attributes:
        cluster: The Kafka brokers and topics.
        grid: The grid name given to live snapshots.
        printing: Write to standard output instead of Kafka.
        frames: Stop after this many snapshots. None sets no limit.
        http: The host and port for /metrics, /healthz and /readyz, if any.
        timeout_seconds: The idle timeout of sources, and how long a feed that is replaying a file
            or stopping retries a delivery.
        overrides: The operator's file of positions and of meters out of use, if any.
        state: The file that keeps positions over a restart, if any.
        binary: The meters file in whose order snapshots are sent in the binary form, if any.
        replayed: Whether the snapshots come from a file, which the page then says.
    """

    cluster: Cluster
    grid: str = "default"
    printing: bool = False
    frames: int | None = None
    http: tuple[str, int] | None = None
    timeout_seconds: float = 10.0
    overrides: Path | None = None
    state: Path | None = None
    binary: Path | None = None
    replayed: bool = False


class Feed:
    """The queue between a source of snapshots and a sink.

    A source calls `emit` or `send` with its snapshots, and uses `connections`, `metrics`,
    `overrides` and `warnings`.

    Args:
        settings: Where the snapshots go, and when to stop.
    Raises:
        InputError: The overrides or the meters file cannot be read.
    """

    def __init__(self, settings: FeedSettings) -> None:
        self.settings = settings
        self.overrides, self.warnings = Overrides(settings.overrides), WarningLog()
        self._binary = BinaryOutput(settings.binary, self.warnings) if settings.binary else None
        self.metrics = metrics = FeedMetrics()
        self.connections = Connections(metrics, settings.timeout_seconds)
        outcomes = metrics.counter("snapshots", "Snapshots, by what came of them.", "outcome")
        self._sent, self._dropped = outcomes.labels("sent"), outcomes.labels("dropped")
        self._last = metrics.gauge("last_snapshot_timestamp_seconds", "When one last went out.")
        self._waiting: deque[Snapshot] = deque()
        self._in_flight: list[Snapshot] = []
        self._in_flight_since = 0.0
        metrics.gauge("waiting_snapshots", "Snapshots not yet delivered.").set_function(
            self._undelivered_count
        )
        self._enqueued = 0
        self._work, self._room, self._ending = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._sink_failure: str | None = "connecting to the broker"
        self._may_give_up = self._overflowing = False
        self.source_not_ready_reason: str | None = None
        """Why a source that is connected gives no snapshots, for /readyz."""

    def emit(self, snapshot: Snapshot) -> None:
        """Queue a live snapshot under the feed's grid. If too many wait, the oldest is dropped."""
        if len(self._waiting) > max(1, MOST_WAITING_READINGS // (len(snapshot.values) + 10)):
            self._waiting.popleft()
            self._dropped.inc()
            if not self._overflowing:
                log.warning("too many snapshots wait: dropping the oldest")
            self._overflowing = True
        self._enqueue(replace(self.without_unused(snapshot), grid=self.settings.grid))

    def without_unused(self, snapshot: Snapshot) -> Snapshot:
        """Mark the meters that the operator has taken out of use as invalid."""
        invalid = dict.fromkeys(snapshot.invalid)
        for meter in self.overrides.meters_out_of_use:
            if meter in snapshot.values:
                invalid[meter] = None
                self.warnings.clear(("out of use", meter))
            else:
                text = f"{self.overrides.path} has the meter {meter!r:.60}, which has no reading"
                self.warnings.warn(("out of use", meter), text, once=True)
        return replace(snapshot, invalid=tuple(invalid))

    async def send(self, snapshot: Snapshot) -> None:
        """Queue a stored snapshot unchanged, and wait while the queue is full.

        After the first call, the feed fails if the broker stays unreachable for the timeout.
        """
        self._may_give_up = True
        self._enqueue(snapshot)
        while len(self._waiting) >= MOST_IN_A_BATCH:
            self._room.clear()
            await self._room.wait()
        await asyncio.sleep(0)

    def _enqueue(self, snapshot: Snapshot) -> None:
        if self._ending.is_set():
            return
        self._waiting.append(snapshot)
        self._work.set()
        self._enqueued += 1
        if self._enqueued == self.settings.frames:
            self._ending.set()

    def _undelivered_count(self) -> int:
        return len(self._waiting) + len(self._in_flight)

    def not_ready_reason(self) -> str | None:
        """Why no snapshots come through at present, or None if they do."""
        if self._ending.is_set():
            return "stopping"
        if self._in_flight and time.monotonic() - self._in_flight_since > STALLED_SECONDS:
            return self._sink_failure or "snapshots are not being taken"
        return (
            self._sink_failure or self.connections.not_ready_reason or self.source_not_ready_reason
        )

    async def run(self, source: "Source") -> None:
        """Run until the source returns, the frame limit is reached, or SIGTERM or SIGINT comes.

        Args:
            source: Called once with this feed. Its exceptions propagate.
        Raises:
            RunError: Snapshots could not be delivered.
        """
        settings, binary = self.settings, self._binary.encode if self._binary else None
        sink = (
            StandardOutput(binary)
            if settings.printing
            else SnapshotPublisher(settings.cluster, binary, settings.replayed)
        )
        async with AsyncExitStack() as stack:
            exit_timer = Timer(DRAIN_SECONDS, self._force_exit)
            exit_timer.daemon = True
            stack.callback(exit_timer.cancel)
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, self._stop, exit_timer)
            if settings.overrides or settings.binary:
                asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reload)
            if settings.http:
                from lavstream.web import web_server

                server = web_server(settings.http, self.metrics.registry, self.not_ready_reason)
                await stack.enter_async_context(server)
            stack.push_async_callback(sink.close)
            await self.pump(source, sink)

    async def pump(self, source: "Source", sink: SnapshotSink) -> None:
        """Pass a source's snapshots to a sink, as `run` does, but leave signals and HTTP alone.

        Raises:
            RunError: Snapshots could not be delivered.
        """
        reading = asyncio.create_task(source(self))
        delivering = asyncio.create_task(self._deliver(sink))
        for task in (reading, delivering):
            task.add_done_callback(lambda _: self._ending.set())
        try:
            await self._ending.wait()
        finally:
            self._ending.set()
            reading.cancel()
            self._work.set()
            await asyncio.wait([reading, delivering])
        failures = [task.exception() for task in (delivering, reading) if not task.cancelled()]
        if failure := next(filter(None, failures), None):
            raise failure

    async def _deliver(self, sink: SnapshotSink) -> None:
        await self._deliver_with_retries(sink)
        while self._waiting or not self._ending.is_set():
            if not self._waiting:
                self._overflowing = False
                self._work.clear()
                await self._work.wait()
                continue
            count = min(len(self._waiting), MOST_IN_A_BATCH)
            self._in_flight = [self._waiting.popleft() for _ in range(count)]
            self._in_flight_since = time.monotonic()
            self._room.set()
            await self._deliver_with_retries(sink)
            self._in_flight = []
            self._sent.inc(count)
            self._last.set_to_current_time()

    async def _deliver_with_retries(self, sink: SnapshotSink) -> None:
        """Deliver the current batch at least once. Only a live feed retries without limit."""
        clock, backoff = asyncio.get_running_loop().time, Backoff()
        deadline = clock() + self.settings.timeout_seconds
        while self._undelivered_count() or not self._ending.is_set():
            try:
                await sink.deliver(self._in_flight)
            except Undelivered as error:
                if (self._may_give_up or self._ending.is_set()) and clock() > deadline:
                    raise RunError(
                        f"{error}; {self._undelivered_count()} were not delivered"
                    ) from None
                if self._sink_failure != str(error):
                    log.warning("%s; trying again", error)
                self._sink_failure = str(error)
                await backoff.pause()
            else:
                self._sink_failure = None
                return

    def _reload(self) -> None:
        if self.settings.overrides:
            self.overrides.reload()
        if self._binary:
            self._binary.reload()

    def _stop(self, exit_timer: Timer) -> None:
        self._ending.set()
        if not exit_timer.ident:
            exit_timer.start()

    def _force_exit(self) -> None:
        """Exit now. A write to a full pipe or to a lost broker cannot be cancelled."""
        if undelivered := self._undelivered_count():
            log.error("stopped with %d snapshots not delivered", undelivered)
        os._exit(1 if undelivered else 0)


Source = Callable[[Feed], Coroutine[Any, Any, None]]


def run_feed(settings: FeedSettings, source: Source) -> None:
    """Run a feed in a new event loop, and block until it ends.

    Args:
        settings: Where the snapshots go, and when to stop.
        source: Called once with the feed. Its exceptions propagate.
    Raises:
        RunError: Snapshots could not be delivered.
    """
    asyncio.run(Feed(settings).run(source))
