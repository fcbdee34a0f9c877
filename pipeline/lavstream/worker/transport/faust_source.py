"""The Faust application that passes Kafka records to a handler, and commits their offsets.

An offset is committed only when `publish` has returned for it and for all before it.
"""

import asyncio
import logging
import time
from typing import Any, cast

import faust
from faust.app.base import BootStrategy as FaustBootStrategy
from faust.types import StreamT

from lavstream.kafka.cluster import REQUEST_SECONDS
from lavstream.settings import Settings
from lavstream.worker.ports import Handler
from lavstream.worker.transport.faust_driver import StepMessage, Transport, faust_log
from lavstream.worker.transport.group_member import GroupMember
from lavstream.worker.transport.lease import Step
from lavstream.worker.transport.snapshot_reader import SnapshotReader

log = logging.getLogger(__name__)

COMMIT_SECONDS = 1.0
"""About this much work is repeated after a crash."""

BUFFERED_RECORDS = 4
"""Records that wait for the agent. A backlog stays with the broker, and memory stays flat."""

HAND_OVER_SECONDS = 20.0
"""How long a rebalance waits for the records in flight. With a commit it must fit in
REBALANCE_SECONDS, or the group would evict us."""

IDLE_SECONDS = 5.0
"""With a backlog, the next record should never take this long to come."""


class FaustSource(faust.App):
    """A `RecordSource` on the snapshots topic. It publishes each partition's records in order.

    Args:
        settings: The cluster, the consumer group and its session timeout.
        handler: Works on each record, and publishes the outcome.
        room: The most records to have in flight.
    """

    logger = faust_log

    class BootStrategy(FaustBootStrategy):
        enable_kafka_producer = False  # Faust's producer only logs a refusal; see KafkaSink.

    def __init__(self, settings: Settings, handler: Handler[Any], room: int) -> None:
        cluster = settings.cluster
        super().__init__(
            "lavstream",
            loop=asyncio.get_running_loop(),
            broker_commit_interval=COMMIT_SECONDS,
            broker_request_timeout=REQUEST_SECONDS,
            broker_session_timeout=settings.session_seconds,
            key_serializer="raw",
            value_serializer="raw",
            stream_buffer_maxsize=BUFFERED_RECORDS,
            stream_recovery_delay=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
        )
        self.member = GroupMember(settings)
        self.reader = SnapshotReader(self.member, settings)
        self._group = settings.consumer_group
        self._handler, self._room = handler, asyncio.Semaphore(room)
        self._in_flight: set[asyncio.Task[None]] = set()
        self._newest: dict[int, asyncio.Task[None]] = {}
        self._worked = time.monotonic()
        self._fault: BaseException | None = None
        self._draining = False

        @self.agent(self.topic(cluster.topics.snapshots), name="snapshots")
        async def snapshots(stream: StreamT[bytes]) -> None:
            async for event in stream.events():
                await self._admit(cast(StepMessage, event.message).step)

    async def _admit(self, step: Step) -> None:
        await self._room.acquire()
        if self._fault or self._draining or not step.admit():
            self._room.release()
            return
        task = asyncio.create_task(self._process(step, after=self._newest.get(step.partition)))
        self._newest[step.partition] = task
        self._in_flight.add(task)
        task.add_done_callback(self._on_task_done)

    async def _process(self, step: Step, after: asyncio.Task[None] | None) -> None:
        record = step.record
        outcome = None if record is None else await self._handler.work(record)
        if after is not None:
            await after  # This raises if that one failed, so nothing is committed past it.
        if record is not None:
            await self._handler.publish(record, outcome)
        step.finish()

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._in_flight.remove(task)
        self._room.release()
        self._worked = time.monotonic()
        if not task.cancelled():
            self._fault = self._fault or task.exception()

    async def hand_over(self, deadline: float | None = None) -> None:
        """Close the lease. Finish the records in flight by `deadline` (loop time), or drop them."""
        if self.member.lease is not None:
            self.member.lease.closed = True
        now = asyncio.get_running_loop().time()
        seconds = HAND_OVER_SECONDS if deadline is None else max(0, deadline - now)
        if self._in_flight:
            await asyncio.wait(self._in_flight, timeout=seconds)
        if left := [task for task in self._in_flight if task.cancel()]:
            log.warning("%d snapshots are left for the next worker", len(left))
            await asyncio.wait(left)
        self._newest.clear()

    async def drain(self, deadline: float) -> None:
        """Finish the records in flight by `deadline` (loop time), commit, and leave the group."""
        self._draining = True
        await self.hand_over(deadline)
        if self.started:
            await self.stop()

    @property
    def fault(self) -> BaseException | None:
        """The error that stopped the source for good, or None."""
        return self._fault or self.crash_reason

    @property
    def not_ready_reason(self) -> str | None:
        """Why no records can arrive at present, or None if they can."""
        if self.member.lacks_leader:
            return f"a partition of {self.member.topic} has no leader"
        if self.member.is_consuming and not self.rebalancing:
            return None
        return self.member.refusal or f"joining the consumer group {self._group}"

    @property
    def stuck_reason(self) -> str | None:
        """What the source should be doing and is not, with no cause in the cluster; or None."""
        now, excused = time.monotonic(), self.member.refusal or self.member.lacks_leader
        if self._in_flight or self.not_ready_reason or not self.member.lag():
            self._worked = now
        waiting = "snapshots wait, and none arrives" if now > self._worked + IDLE_SECONDS else None
        return None if excused else self.not_ready_reason or waiting

    def lag(self) -> int:
        """Offsets in this worker's partitions that are not yet handled."""
        return self.member.lag()

    async def on_first_start(self) -> None:
        """Make no data folder: there are no tables, and the file system may be read-only."""

    def _new_transport(self) -> Transport:
        return Transport(self.conf.broker_consumer, self)
