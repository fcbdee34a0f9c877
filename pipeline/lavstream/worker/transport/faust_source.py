"""The Faust application that passes Kafka records to a handler, and commits their offsets.

An offset is committed only when `publish` has returned for it and for all before it.
"""

import asyncio
import logging
from contextlib import suppress
from typing import Any

import faust
from aiokafka.errors import KafkaError
from faust.app.base import BootStrategy as FaustBootStrategy
from faust.types import TP, Message, StreamT

from lavstream.kafka.cluster import REQUEST_SECONDS
from lavstream.messages import KafkaSource
from lavstream.settings import Settings
from lavstream.worker.ports import Handler, Record
from lavstream.worker.transport.faust_driver import Transport, faust_log

log = logging.getLogger(__name__)

COMMIT_SECONDS = 1.0
"""About this much work is repeated after a crash."""

BUFFERED_RECORDS = 32
"""Records that wait for the agent. A backlog stays with the broker, and memory stays flat."""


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
        self.consumer_options = cluster.consumer_options() | {
            "group_id": settings.consumer_group,
            "max_poll_records": BUFFERED_RECORDS,
            "session_timeout_ms": round(settings.session_seconds * 1000),
        }
        self.uncommitted: dict[TP, int] = {}
        """For a partition, the offset after the last record that was published."""
        self.expected: dict[TP, int] = {}
        """For a partition, the offset that should come next."""
        self.ends: dict[TP, int] = {}
        self.group_refusal: str | None = None
        self._handler, self._room = handler, asyncio.Semaphore(room)
        self._reached: dict[TP, int] = {}
        self._in_flight: set[asyncio.Task[None]] = set()
        self._newest: dict[TP, asyncio.Task[None]] = {}
        self._fault: BaseException | None = None
        self._draining = False

        @self.agent(self.topic(cluster.topics.snapshots), name="snapshots")
        async def snapshots(stream: StreamT[bytes]) -> None:
            async for event in stream.events():
                await self._admit(event.message)

    async def _admit(self, message: Message) -> None:
        await self._log_deleted_records(message)
        await self._room.acquire()
        if self._fault or self._draining:
            self._room.release()
            return
        self._reached.setdefault(message.tp, message.offset)
        task = asyncio.create_task(self._process(message, after=self._newest.get(message.tp)))
        self._newest[message.tp] = task
        self._in_flight.add(task)
        task.add_done_callback(self._on_task_done)

    async def _log_deleted_records(self, message: Message) -> None:
        """Log records that retention has deleted, which aiokafka skips in silence."""
        expected = self.expected.get(message.tp, message.offset)
        self.expected[message.tp] = message.offset + 1
        if message.offset > expected + 1:  # The end of a transaction takes one offset.
            with suppress(KafkaError):
                (first,) = (await self.consumer.earliest_offsets(message.tp)).values()
                if (lost := min(first, message.offset) - expected) > 0:
                    text = "the broker deleted %d snapshots of partition %d before their turn"
                    log.error(text, lost, message.partition)

    async def _process(self, message: Message, after: asyncio.Task[None] | None) -> None:
        source = KafkaSource(message.topic, message.partition, message.offset)
        record = Record(source, message.key or b"", message.value or b"", message.timestamp)
        outcome = await self._handler.work(record)
        if after is not None:
            await after  # This raises if that one failed, so nothing is committed past it.
        await self._handler.publish(record, outcome)
        self.uncommitted[message.tp] = self._reached[message.tp] = message.offset + 1

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._in_flight.remove(task)
        self._room.release()
        if not task.cancelled():
            self._fault = self._fault or task.exception()

    async def settle(self) -> None:
        """Wait until no record is in flight."""
        while self._in_flight:
            await asyncio.wait(self._in_flight)

    async def drain(self, deadline: float) -> None:
        """Finish the records in flight by `deadline` (loop time), commit, and leave the group."""
        self._draining = True
        try:
            async with asyncio.timeout_at(deadline):
                await self.settle()
        except TimeoutError:
            log.warning("%d snapshots are left for the next worker", len(self._in_flight))
            for task in self._in_flight:
                task.cancel()
        if self.started:
            await self.stop()

    @property
    def fault(self) -> BaseException | None:
        """The error that stopped the source for good, or None."""
        return self._fault or self.crash_reason

    @property
    def not_ready_reason(self) -> str | None:
        """Why no records can arrive at present, or None if they can."""
        group = self.consumer_options["group_id"]
        if self.group_refusal:
            return f"cannot join the consumer group {group}: {self.group_refusal}"
        return None if self._joined else f"joining the consumer group {group}"

    @property
    def _joined(self) -> bool:
        """Whether the group has given this worker its share, which may be no partition at all."""
        return self.rebalancing_count > 0 and not self.rebalancing and not self.should_stop

    def lag(self) -> int:
        """Records in this worker's partitions that are not yet handled."""
        if not self._joined:
            return 0
        ours = self.consumer.assignment() & self._reached.keys()
        fetched = {tp: self.consumer.highwater(tp) or 0 for tp in ours}
        # Some brokers misreport their ends, so a partition counts only if a fetch shows a backlog.
        return sum(
            max(end, self.ends.get(tp, 0)) - self._reached[tp]
            for tp, end in fetched.items()
            if end > self._reached[tp]
        )

    def on_rebalance_start(self) -> None:
        super().on_rebalance_start()
        self._reached = {}

    async def on_first_start(self) -> None:
        """Make no data folder: there are no tables, and the file system may be read-only."""

    def _new_transport(self) -> Transport:
        return Transport(self.conf.broker_consumer, self)
